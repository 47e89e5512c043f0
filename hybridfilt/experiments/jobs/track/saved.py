"""``model=PATH``: start from a saved model, in place of the tuned physics and a new network."""

import copy
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.track.leading import Leading
from hybridfilt.experiments.jobs.track.online import OUTLIER_CONFIDENCE, choose
from hybridfilt.experiments.jobs.track.plan import Plan
from hybridfilt.experiments.users import make
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.low_rank import LowRankAPBM
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.adaptation import Huber
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning.tuning import first_positions
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor
from hybridfilt.storage import load, load_metadata

_MOST_DENSE_WEIGHTS = 120
_VARIANCES = ((0.0,), (1e-4,), (1e-2,))


def plan(config: DictConfig, context: Context, leading: Leading, tracks: Tracks) -> Plan:
    path = Path(str(config.model)).expanduser()
    if config.parts is not None and not isinstance(config.parts, DictConfig):
        raise InputError("parts names your own parts of the model, as parts='{NAME: {_target_: my_file.MyClass}}'.")
    parts = {str(name): make(f"parts.{name!s}", node, config.code) for name, node in (config.parts or {}).items()}
    saved = load(path, parts=parts).to(context.device, torch.float64)
    _check(saved, path, tracks)
    note = f"The run started from {path.name}."
    if isinstance(saved, Filter):
        return Plan(lambda measurements: _restarted(saved, measurements), notes=[note])  # type: ignore[arg-type, return-value]
    assert isinstance(saved, Model)
    frozen = Plan(lambda measurements: CubatureFilter(_restarted(saved, measurements)), lambda *_: saved, notes=[note])  # type: ignore[arg-type]
    if (
        not isinstance(saved.dynamics, HybridDynamics)
        or "history" not in config.method
        or not isinstance(saved.sensor, PositionSensor)
    ):
        return frozen
    kind = APBM if len(saved.dynamics._weights()) <= _MOST_DENSE_WEIGHTS else LowRankAPBM

    def build(candidates: Sequence[tuple[float]], measurements: Tensor) -> APBM:
        variance = measurements.new_tensor(candidates).repeat_interleave(len(measurements) // len(candidates), 0)
        return kind(
            _restarted(saved, measurements),  # type: ignore[arg-type]
            history=config.method.history,
            pull=config.method.pull,
            anchor="start",
            weight_variance=variance,
            weight_noise=1e-5 * variance,
            adaptation=Huber(OUTLIER_CONFIDENCE),
        )

    online = choose(context, leading, _VARIANCES, ["Variance of the saved weights"], build, trusted=True)
    return Plan(online.build, online.model, online.guarded, [note, *online.notes])


def _check(saved: nn.Module, path: Path, tracks: Tracks) -> None:
    models = [module for module in saved.modules() if isinstance(module, Model)]
    if not models or not isinstance(saved, Model | Filter):
        raise InputError(f"{path} holds a {type(saved).__name__}; give the model.safetensors of a track or train run.")
    if models[0].sensor.size != len(tracks.axes):
        raise InputError(f"{path} measures {models[0].sensor.size} coordinates, but the file has {len(tracks.axes)}.")
    metadata = load_metadata(path)
    for key in ("position_unit", "time_unit"):
        theirs, ours = metadata.get(key), getattr(tracks, key)
        if theirs and ours and theirs != ours:
            raise InputError(f"{path} was learned in {theirs}, but the file is in {ours}; convert one of them.")
    if not 0.8 < metadata.get("dt", tracks.typical_step) / tracks.typical_step < 1.25:
        warnings.warn(
            f"{path.name} was learned on steps of {metadata['dt']:g}, but the file's are {tracks.typical_step:g}.",
            stacklevel=2,
        )


def _restarted(saved: nn.Module, measurements: Tensor) -> nn.Module:
    """A copy whose priors sit at each track's first position."""
    module = copy.deepcopy(saved)
    first = first_positions(measurements)
    for model in module.modules():
        if isinstance(model, Model) and isinstance(model.sensor, PositionSensor):
            mean = model.prior_mean.expand(len(first), -1).clone()
            mean.unflatten(-1, (-1, model.dynamics.size))[..., : first.shape[-1]] = first[:, None]
            model.prior_mean = mean
    return module
