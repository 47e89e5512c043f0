"""Helpers for reading a run's settings."""

import math
from collections.abc import Collection, Mapping
from typing import Any

from omegaconf import DictConfig, OmegaConf

from hybridfilt.core.errors import InputError, unknown


def plain(node: Any) -> Any:
    """A config node as ordinary dicts and lists, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


def flatten(tree: Any, prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one dict with dotted keys."""
    flat = {}
    for key, value in tree.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


def is_within(key: str, other: str) -> bool:
    """Whether the dotted ``key`` is ``other``, or a key below it."""
    return f"{key}.".startswith(f"{other}.")


def one_of(config: DictConfig, key: str, options: Collection[Any]) -> Any:
    """The value of the dotted ``key``, which must be among ``options``."""
    value = OmegaConf.select(config, key)
    if value not in list(options):
        raise InputError(unknown(key, value, options))
    return value


def in_range(config: DictConfig, key: str, low: float, high: float = math.inf, *, whole: bool = False) -> Any:
    """The value of the dotted ``key``, which must be a finite number from ``low`` to ``high``."""
    value = OmegaConf.select(config, key)
    kinds, noun = ((int,), "a whole number") if whole else ((int, float), "a number")
    if type(value) not in kinds or not low <= value <= high or value == math.inf:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{key}={value} is not allowed; give {noun} {span}.")
    return value
