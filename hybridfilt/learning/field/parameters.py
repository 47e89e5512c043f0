"""What is learned, what is held, and the IMM that both make up."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_map
from hybridfilt.filters.gaussian.kalman import ExtendedKalmanFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.results import ModeEstimate
from hybridfilt.learning.field.motions import Rescaled, Units
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.field import EulerMotion, FieldDynamics
from hybridfilt.models.field import SplineField
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor
from hybridfilt.models.transitions import Transitions

LEVELS = ("damping", "noise", "sensor_noise")
_SAME_UNITS = Units(torch.zeros((), dtype=torch.float64), 1.0, 1.0)


class Parameters(NamedTuple):
    """The parameters of several independent problems, or *groups*. Axes of one *pool* share their noise levels.

    Attributes:
        coefficients: ``(groups, splines)``.
        transitions: ``(groups, modes, modes)``.
        initial: ``(groups, modes)``, the modes' probabilities at a piece's first row.
        damping: ``(groups, modes)``.
        noise: ``(groups, modes, pools)``.
        sensor_noise: ``(groups, pools)``.
    """

    coefficients: Tensor
    transitions: Tensor
    initial: Tensor
    damping: Tensor
    noise: Tensor
    sensor_noise: Tensor

    def select(self, groups: Tensor) -> "Parameters":
        return tree_map(lambda leaf: leaf[groups], self)


class Range(NamedTuple):
    """The values that a level may take, shaped like it without the group axis. It is frozen where both are equal."""

    low: Tensor
    high: Tensor


def alone(value: Tensor) -> Tensor:
    return value


@dataclasses.dataclass(frozen=True)
class Structure:
    """All that stays fixed while the parameters are learned.

    Attributes:
        field: The grid of splines.
        responsive: For each mode, whether the field acts in it.
        pools: For each axis, the number of its pool.
        ranges: For each of `LEVELS`.
        frozen: Which of ``coefficients``, ``transitions`` and ``initial`` are held.
        motions: The caller's own, by the number of their mode. They are in the caller's ``units``.
        total: Sums a tensor over the processes among which the tracks are shared out.
    """

    field: SplineField
    responsive: tuple[bool, ...]
    pools: tuple[int, ...]
    ranges: dict[str, Range]
    frozen: frozenset[str] = frozenset()
    motions: dict[int, Dynamics] = dataclasses.field(default_factory=dict)
    units: Units = _SAME_UNITS
    total: Callable[[Tensor], Tensor] = alone

    def field_of(self, coefficients: Tensor) -> SplineField:
        field = self.field
        shaped = coefficients.unflatten(-1, field.grid)
        return SplineField(shaped, field.origin, field.spacing, outside=field.outside).to(coefficients.device)

    def dynamics(self, mode: int, own: Parameters) -> Dynamics:
        """Those of one mode, under the field if it is responsive. ``own`` has one group, or one a piece."""
        field = self.field_of(own.coefficients) if self.responsive[mode] else None
        if (motion := self.motions.get(mode)) is not None:
            return Rescaled(motion if field is None else FieldDynamics(motion, self.units.theirs(field)), self.units)
        noise = own.noise[:, mode, list(self.pools)].diag_embed()
        motion = EulerMotion(len(self.pools), noise, own.damping[:, mode]).to(noise.device)
        return motion if field is None else FieldDynamics(motion, field)

    def bank(self, own: Parameters, pieces: Pieces) -> IMM:
        """The filter whose prior is the state at each piece's first row. ``own`` has one group, or one a piece."""
        first, pools = pieces.measurements[:, 0], list(self.pools)
        variances = own.sensor_noise[:, pools]
        prior = (
            torch.cat([first, torch.zeros_like(first)], 1),
            torch.cat([variances, torch.ones_like(variances)], 1).diag_embed(),
        )
        sensor, modes = PositionSensor(len(pools), variances.diag_embed()), range(len(self.responsive))
        members = [ExtendedKalmanFilter(Model(self.dynamics(mode, own), sensor, prior)) for mode in modes]
        return IMM(members, Transitions(own.transitions, own.initial))


def of_pieces(parameters: Parameters, pieces: Pieces) -> Parameters:
    """Each piece's parameters, or the one group that all of them share."""
    return parameters if len(parameters.coefficients) == 1 else parameters.select(pieces.group)


def smoothed_rows(
    structure: Structure, parameters: Parameters, pieces: Pieces
) -> Iterator[tuple[Tensor, ModeEstimate]]:
    """Batch by batch, the indices of some pieces and the smoother's estimate of all their rows."""
    for chosen, batch in pieces.batches(64 * len(structure.responsive) * len(structure.pools) ** 2):
        measurements, dt = batch.measurements.clone(), batch.dt.clone()
        measurements[:, 0], dt[:, 0] = torch.nan, 0.0  # the first row is the prior
        bank = structure.bank(of_pieces(parameters, batch), batch)
        yield chosen, bank.smooth(measurements, dt=dt, lengths=batch.lengths)


def scatter_of(scores: Tensor, pieces: Pieces, groups: int) -> Tensor:
    """``Σ s sᵀ`` over the tracks of each group, ``(groups, size, size)``, for ``scores`` ``(pieces, size)``."""
    units, unit = (pieces.track * groups + pieces.group).unique(return_inverse=True)
    sums = scores.new_zeros(len(units), scores.shape[1]).index_add_(0, unit, scores)
    return torch.stack([(own := sums[units % groups == group]).T @ own for group in range(groups)])
