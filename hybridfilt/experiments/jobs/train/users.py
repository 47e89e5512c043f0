"""The user's own physics, sensor and network, made from ``_target_``."""

from typing import Any

from omegaconf import DictConfig
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.users import make
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.sensors.gaussian import Sensor

_KINDS: dict[str, tuple[type, str]] = {
    "physics": (Dynamics, "subclass hybridfilt.Dynamics, or wrap a function in hybridfilt.FunctionDynamics"),
    "sensor": (Sensor, "subclass hybridfilt.Sensor, or wrap a function in hybridfilt.FunctionSensor"),
    "network": (nn.Module, "give a torch.nn.Module"),
    "encoder": (nn.Module, "give a torch.nn.Module"),
    "decoder": (nn.Module, "give a torch.nn.Module"),
}


def users_parts(config: DictConfig) -> dict[str, Any]:
    """Each part that the config names, by its key."""
    return {key: _made(key, config[key], config.code) for key in _KINDS if config[key] is not None}


def _made(key: str, node: Any, code: Any) -> nn.Module:
    part = make(key, node, code)
    kind, cure = _KINDS[key]
    if not isinstance(part, kind):
        raise InputError(f"The {key} {node._target_} gives a {type(part).__name__}; {cure}.")
    return part.double()  # type: ignore[attr-defined]
