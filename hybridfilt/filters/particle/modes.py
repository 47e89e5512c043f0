"""The model of a particle filter: one `Model` for each mode, the switching between them, and what is unknown."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core import linalg
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_last
from hybridfilt.core.part import select_tracks
from hybridfilt.filters.gaussian.parts import dynamics_mapping
from hybridfilt.filters.particle.cloud import added
from hybridfilt.filters.particle.unknowns import Path, Unknown, find_unknowns, with_settings
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps
from hybridfilt.models.transitions import Transitions, switching


class Motion:
    """One step of a mode's dynamics."""

    def __init__(self, dynamics: Dynamics, steps: Steps) -> None:
        self.mapping, self._size = dynamics_mapping(dynamics, steps), dynamics.size
        self._factor: Tensor | None = None

    def draw(self, points: Tensor, normal: Tensor) -> Tensor:
        """The next states, for one ``normal`` draw for each component but the lags."""
        if self._factor is None or self.mapping.noise_of is not None:
            factor = linalg.cholesky(self.mapping.noise_at(points)[: self._size, : self._size])
            self._factor = linalg.pad(factor, len(points), self._size)
        return added(self.mapping(points), self._factor, normal)


class ParticleStepModel(NamedTuple):
    """What a step needs. The batch axes end in particles and tracks. A part with unknowns starts as None."""

    steps: Steps
    transitions: Tensor  # (to, ..., from, 1, tracks)
    motions: tuple[Any, ...]
    sensors: tuple[Any, ...]


class Modes:
    """Makes step models. It holds no tensor, so that it serves any view of the models, on any device.

    ``sensing(sensor, steps)`` prepares a sensor in the way that the filter's proposal needs it.
    """

    def __init__(
        self, models: Sequence[Model], names: Sequence[str], learn: Mapping[str, Any], sensing: Callable[..., Any]
    ) -> None:
        if len({(part.names, part.angles, part.lags) for part in (model.dynamics for model in models)}) > 1:
            raise InputError("the modes' states differ in names, angles or lags; give all the same, or use an IMM")
        if len({(model.sensor.size, _angle_flags(model)) for model in models}) > 1:
            raise InputError("the modes' sensors differ in size or in angles, but all must take the same measurements")
        self.unknowns = find_unknowns(models, names, learn)
        self.numbers = self.unknowns[-1].rows.stop if self.unknowns else 0
        self._makers = {"dynamics": Motion, "sensor": sensing}
        self._first = {}  # for each mode, the first mode with the same part
        for role in self._makers:
            parts = [getattr(model, role) for model in models]
            self._first[role] = [parts.index(part) for part in parts]

    def ownership(self, count: int) -> Tensor:
        """``(numbers, modes)``: whether each unknown number belongs to each mode."""
        rows = [
            [mode in {place[0] for place in unknown.places} for mode in range(count)]
            for unknown in self.unknowns
            for _ in range(unknown.transform.size)
        ]
        return torch.tensor(rows, dtype=torch.bool).view(self.numbers, count)

    def step_model(self, models: Any, transitions: Transitions, steps: Steps) -> ParticleStepModel:
        steps = steps.with_axis()
        matrix = batch_last(switching(transitions, steps), 2, steps.batch_rank).movedim(0, -3)
        motions, sensors = (self._parts(models, role, steps, [None] * len(models), None) for role in self._makers)
        return ParticleStepModel(steps, matrix, motions, sensors)

    def motions(self, models: Any, step_model: ParticleStepModel, standardised: Tensor | None) -> tuple[Motion, ...]:
        """The step model's dynamics under the unknowns ``(numbers, ..., particles, tracks)``."""
        return self._parts(models, "dynamics", step_model.steps, step_model.motions, standardised)

    def completed(self, models: Any, step_model: ParticleStepModel, standardised: Tensor | None) -> ParticleStepModel:
        """The whole step model under the unknowns."""
        if standardised is None:
            return step_model
        sensors = self._parts(models, "sensor", step_model.steps, step_model.sensors, standardised)
        return ParticleStepModel(
            step_model.steps, step_model.transitions, self.motions(models, step_model, standardised), sensors
        )

    def _parts(self, models: Any, role: str, steps: Steps, made: Sequence[Any], standardised: Tensor | None) -> Any:
        parts = list(made)
        for mode, first in enumerate(self._first[role]):
            is_due = standardised is not None if self._own(mode, role) else parts[mode] is None
            if first < mode:
                parts[mode] = parts[first]
            elif is_due:
                parts[mode] = self._makers[role](self.part(models, mode, role, standardised), steps)
        return tuple(parts)

    def _own(self, mode: int, role: str) -> list[tuple[Unknown, Path]]:
        """The unknowns of a mode's dynamics or sensor, and the path to each within that part."""
        places = [(unknown, place) for unknown in self.unknowns for place in unknown.places]
        return [(unknown, path[1:]) for unknown, (owner, path) in places if owner == mode and path[0] == role]

    def part(self, models: Any, mode: int, role: str, standardised: Tensor | None) -> Any:
        """A mode's dynamics or sensor under the unknowns."""
        part = getattr(models[mode], role)
        if standardised is None:
            return part
        return with_settings(
            part, [(path, unknown.values(models, standardised)) for unknown, path in self._own(mode, role)]
        )

    def fixed(self, models: nn.ModuleList, standardised: Tensor | None, track: int) -> list[Model]:
        """Copies of the models for one track, with the unknowns at ``standardised`` ``(numbers,)``."""
        views = select_tracks(models, slice(track, track + 1))
        copies: Any = copy.deepcopy(views, {id(buffer): buffer.detach().clone() for buffer in views.buffers()})
        for unknown in self.unknowns:
            assert standardised is not None
            mode, path = unknown.places[0]
            owner = copies[mode].get_submodule(".".join(path[:-1]))
            value = unknown.values(copies, standardised).detach()
            value = value.reshape(unknown.transform.shape)
            setattr(owner, path[-1], nn.Parameter(value) if path[-1] in owner._parameters else value)
        return list(copies)


def each(function: Callable[[Any], Any], parts: Sequence[Any]) -> list[Any]:
    """``function`` of each mode's part. Modes that share a part share the result."""
    results: list[Any] = []
    for mode, part in enumerate(parts):
        earlier = [results[other] for other in range(mode) if parts[other] is part]
        results.append(earlier[0] if earlier else function(part))
    return results


def _angle_flags(model: Model) -> tuple[bool, ...]:
    return tuple(name in model.sensor.angles for name in model.sensor.names)
