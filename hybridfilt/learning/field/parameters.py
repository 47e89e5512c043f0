"""What is learned, what is held, and the IMM that both make up."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_map
from hybridfilt.filters.gaussian.kalman import ExtendedKalmanFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.results import ModeEstimate
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.models.dynamics.field import EulerMotion, FieldDynamics
from hybridfilt.models.field import SplineField
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import PositionSensor
from hybridfilt.models.transitions import Transitions

LEVELS = ("damping", "noise", "sensor_noise")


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


@dataclass(frozen=True)
class Structure:
    """All that stays fixed while the parameters are learned.

    Attributes:
        field: The grid of splines.
        responsive: For each mode, whether the field acts in it.
        pools: For each axis, the number of its pool.
        ranges: For each of `LEVELS`.
        frozen: Which of ``coefficients``, ``transitions`` and ``initial`` are held.
        scheme: That of `EulerMotion`. The explicit one's damping cannot be learned by EM, because it moves the state
            out of the span of the noise.
        total: Sums a tensor over the processes among which the tracks are shared out.
    """

    field: SplineField
    responsive: tuple[bool, ...]
    pools: tuple[int, ...]
    ranges: dict[str, Range]
    frozen: frozenset[str] = frozenset()
    scheme: str = "semi_implicit"
    total: Callable[[Tensor], Tensor] = alone

    def field_of(self, coefficients: Tensor) -> SplineField:
        field = self.field
        shaped = coefficients.unflatten(-1, field.grid)
        return SplineField(shaped, field.origin, field.spacing, outside=field.outside).to(coefficients.device)

    def bank(self, own: Parameters, pieces: Pieces) -> IMM:
        """The filter whose prior is the state at each piece's first row. ``own`` has one group, or one a piece."""
        first, pools = pieces.measurements[:, 0], list(self.pools)
        variances = own.sensor_noise[:, pools]
        prior = (
            torch.cat([first, torch.zeros_like(first)], 1),
            torch.cat([variances, torch.ones_like(variances)], 1).diag_embed(),
        )
        sensor, field, members = PositionSensor(len(pools), variances.diag_embed()), self.field_of(own.coefficients), []
        for mode, responsive in enumerate(self.responsive):
            noise = own.noise[:, mode, pools].diag_embed()
            motion = EulerMotion(len(pools), noise, own.damping[:, mode], scheme=self.scheme).to(first.device)
            members.append(
                ExtendedKalmanFilter(Model(FieldDynamics(motion, field) if responsive else motion, sensor, prior))
            )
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
