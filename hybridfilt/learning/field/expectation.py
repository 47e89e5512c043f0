"""The E-step: sufficient statistics from the IMM smoother.

In every mode the change of velocity is a regression, ``(v' - v) / dt = -damping v + ∇U(x) + w``, with ``∇U`` linear
in the coefficients. The statistics are those of its residual ``w`` under the current parameters, so that nothing
large cancels. A motion of the caller's own is a regression too: that of its whole next state on the force.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.layout import batch_first, batch_last, join, tree_map
from hybridfilt.filters.engine.series import during, prepare
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.imm.mixing import merge
from hybridfilt.filters.imm.smoother import BackwardStep, backward_pass
from hybridfilt.learning.field.motions import Rescaled
from hybridfilt.learning.field.parameters import Parameters, Structure, of_pieces, scatter_of
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.models.dynamics.base import linearized_step
from hybridfilt.models.field import basis_at, force_at

Sampler = Callable[[Pieces], Tensor]  # standard normal draws (dimensions, samples, time - 1, pieces)


class Statistics(NamedTuple):
    """Sums over the moves of each group. ``Φ`` is the splines' gradients, and ``W`` the precision of ``w``.

    Attributes:
        log_likelihood: ``(groups,)``.
        pairs: ``(groups, modes, modes)``, the expected number of each switch.
        motion: ``(groups, 3, dimensions, modes)``: ``dt w²``, ``dt w v`` and ``dt v²``.
        sensor: ``(groups, dimensions)``, the squared errors of the measurements.
        measured: ``(groups,)``, their number.
        information: ``(groups, splines, splines)``, ``Φᵀ W Φ``.
        score: ``(groups, splines)``, ``Φᵀ W w``.
        coupling: ``(groups, splines, modes)``, ``Φᵀ W v``.
        scatter: ``(groups, splines, splines)``, the sum of the outer products of each track's score.
    """

    log_likelihood: Tensor
    pairs: Tensor
    motion: Tensor
    sensor: Tensor
    measured: Tensor
    information: Tensor
    score: Tensor
    coupling: Tensor
    scatter: Tensor


class _Moves(NamedTuple):
    """The smoothed moves given their mode. Batch last: the event's axes, then ``(modes, time, pieces)``."""

    pairs: Tensor  # with the earlier mode as its event
    start: Tensor
    start_covariance: Tensor
    end: Tensor
    end_variance: Tensor
    cross: Tensor  # between the start and the end


def seeded_sampler(seeds: Sequence[int], samples: int) -> Sampler:
    """``samples`` draws for the start of each move."""
    return lambda batch: batch.draws(seeds, samples)[:, :, :-1]


def expect(structure: Structure, parameters: Parameters, pieces: Pieces, sampler: Sampler | None = None) -> Statistics:
    """The statistics of all processes' pieces: by mean field, or with a ``sampler`` by importance sampling."""
    (groups, splines), modes, size = parameters.coefficients.shape, len(structure.responsive), len(structure.pools)
    zeros = parameters.coefficients.new_zeros
    shapes = [(), (modes, modes), (3, size, modes), (size,), ()]
    sums, information = [zeros(groups, *shape) for shape in shapes], zeros(groups, splines, splines)
    scores, coupling = zeros(len(pieces.lengths), splines), zeros(groups, splines, modes)
    for chosen, batch in pieces.batches(64 * modes * size**2 + 12 * size * 4**size):
        own = of_pieces(parameters, batch)
        log_likelihood, moves = _smoothed_moves(structure, own, batch)
        regression = _Regression(structure, own, batch, moves)
        parts = (log_likelihood, moves.pairs.sum(-2), regression.moments(), *_sensor_errors(batch, moves))
        for total, part in zip(sums, parts, strict=True):
            total.index_add_(0, batch.group, part.movedim(-1, 0))
        for mode, terms in regression.field_terms(None if sampler is None else sampler(batch)):
            score, velocity = _accumulate(structure, batch, information, *terms)
            scores[chosen] += score
            coupling[..., mode].index_add_(0, batch.group, velocity)
    score = zeros(groups, splines).index_add_(0, pieces.group, scores)
    statistics = Statistics(*sums, information, score, coupling, scatter_of(scores, pieces, groups))  # type: ignore[call-arg]
    return tree_map(structure.total, statistics)


def _smoothed_moves(structure: Structure, own: Parameters, batch: Pieces) -> tuple[Tensor, _Moves]:
    bank = structure.bank(own, batch)
    prior = bank.initial_belief(len(batch.lengths))
    later = prepare(batch.measurements[:, 1:], batch.dt[:, 1:], None, batch.lengths - 1)
    record = bank.run_steps(prior, later, lambda belief: {"belief": belief})[1]
    filtered = tree_map(lambda first, rest: join([first.unsqueeze(-2), rest], -2), prior, record.pop("belief"))
    series = prepare(batch.measurements, batch.dt, None, batch.lengths)
    return record["log_likelihood"].sum(0), during(backward_pass(bank, filtered, series, _move)[1], slice(-1))


def _move(bank: IMM, nothing: tuple, step: BackwardStep) -> tuple[tuple, _Moves]:
    end, covariance = step.later.modes
    cross = linalg.matmul(step.reversal.gain, covariance)
    return nothing, _Moves(step.log_pairs.exp() * step.goes_on, *step.starts, end, linalg.diagonal(covariance), cross)


def _sensor_errors(batch: Pieces, moves: _Moves) -> tuple[Tensor, Tensor]:
    measured = batch.measurements[:, 1:].permute(2, 1, 0).unsqueeze(1)
    size, seen = len(measured), measured[0, 0].isfinite()
    squares = (measured.nan_to_num() - moves.end[:size]).square() + moves.end_variance[:size]
    return (squares * (moves.pairs.sum(0) * seen)).sum((1, 2)), seen.sum(0).to(squares.dtype)


class _Drive(NamedTuple):
    """What one mode's moves say of the force, ``(dimensions, time, pieces)``: the force plus ``w``, and its precision.
    ``together`` is the covariance of the start's position with it, ``(dimensions, dimensions, time, pieces)``."""

    mean: Tensor
    precision: Tensor
    together: Tensor


class _Regression:
    """The moments of each move's residual and velocity, ``(dimensions, modes, time, pieces)``."""

    def __init__(self, structure: Structure, own: Parameters, batch: Pieces, moves: _Moves) -> None:
        size = self.size = len(structure.pools)
        self.responsive = [mode for mode, responsive in enumerate(structure.responsive) if responsive]
        self.structure, self.own = structure, own
        self.field, self.moves = structure.field_of(own.coefficients), moves
        self.dt, self.probability = batch.dt[:, 1:].T, moves.pairs.sum(0)
        self.noise = own.noise[..., list(structure.pools)].permute(2, 1, 0).unsqueeze(2)
        self.kept = 1 - own.damping.T.unsqueeze(1) * self.dt
        self.position, self.velocity = moves.start[:size], moves.start[size:]
        self.drive = (moves.end[size:] - self.kept * self.velocity) / self.dt
        self.force = torch.zeros_like(self.drive)
        for mode in self.responsive:
            self.force[:, mode] = self._force(self.position[:, mode])
        self.residual = self.drive - self.force

    def _force(self, points: Tensor) -> Tensor:
        return force_at(self.field, points)

    def moments(self) -> Tensor:
        moves, size, kept, dt = self.moves, self.size, self.kept, self.dt
        variance, cross = linalg.diagonal(moves.start_covariance)[size:], linalg.diagonal(moves.cross[size:, size:])
        spread = (moves.end_variance[size:] - 2 * kept * cross + kept * kept * variance) / (dt * dt)
        terms = [
            self.residual.square() + spread,
            self.residual * self.velocity + (cross - kept * variance) / dt,
            self.velocity.square() + variance,
        ]
        return (torch.stack(terms) * (self.probability * dt)).sum(-2)

    def field_terms(self, draws: Tensor | None) -> Iterator[tuple[int, tuple[Tensor, Tensor, Tensor, Tensor]]]:
        """For each responsive mode: points, weights, residuals and velocities, ``(dimensions, time, pieces)``."""
        for mode in self.responsive:
            drive = self._own_drive(mode) if mode in self.structure.motions else self._drive(mode)
            weights, velocity = self.probability[mode] * drive.precision, self.velocity[:, mode]
            if draws is None:
                yield mode, (self.position[:, mode], weights, drive.mean - self.force[:, mode], velocity)
                continue
            for point, share, mean in zip(*self._sample(mode, drive, draws), strict=True):
                yield mode, (point, weights * share, mean - self._force(point), velocity)

    def _drive(self, mode: int) -> _Drive:
        size, moves = self.size, self.moves
        together = moves.cross[:size, size:, mode] - self.kept[mode] * moves.start_covariance[:size, size:, mode]
        return _Drive(self.drive[:, mode], self.dt / self.noise[:, mode], together / self.dt)

    def _own_drive(self, mode: int) -> _Drive:
        """By weighted least squares on ``x' = f(x) + gain force + w``. Where the noise couples the axes, the precision
        is a diagonal bound on the true one, which shortens EM's steps and leaves their end as it is."""
        size, moves, dt = self.size, self.moves, self.dt.unsqueeze(-1)
        dynamics, start = self.structure.dynamics(mode, self.own), batch_first(moves.start[:, mode], 1)
        assert isinstance(dynamics, Rescaled)
        moved, jacobian = linearized_step(Rescaled(self.structure.motions[mode], self.structure.units), start, dt, None)
        gain, jacobian, noise = (
            batch_last(matrix, 2, 2)
            for matrix in (dynamics.gain(dt), jacobian, dynamics.covariance_at(start, dt, None))
        )
        weighted = linalg.whiten(noise).divide(linalg.transpose(gain))
        precision = linalg.matmul(weighted, gain).abs().sum(1)
        reading = weighted / precision.clamp_min(1e-300).unsqueeze(1)
        residual = moves.end[:, mode] - batch_last(moved, 1) - linalg.matvec(gain, self.force[:, mode])
        predicted = linalg.matmul(moves.start_covariance[:size, :, mode], linalg.transpose(jacobian))
        together = linalg.matmul(moves.cross[:size, :, mode] - predicted, linalg.transpose(reading))
        return _Drive(self.force[:, mode] + linalg.matvec(reading, residual), precision, together)

    def _sample(self, mode: int, drive: _Drive, draws: Tensor) -> tuple[tuple[Tensor, ...], ...]:
        """Draw starts from the merged Gaussian, and weigh them by the mode's own. The drive is linear in the start,
        so its mean given each start is exact; centring on the weighted mean removes the weights' bias from it."""
        size, moves = self.size, self.moves
        covariances = moves.start_covariance[:size, :size]
        shares = (self.probability + 1e-300) / (self.probability + 1e-300).sum(0)
        mean, covariance = merge(shares, self.position, covariances, -3)
        points = mean.unsqueeze(1) + linalg.matmul(linalg.cholesky(covariance), draws)
        whitening = linalg.whiten(covariances[:, :, mode]).matrix
        white = linalg.matmul(whitening, points - self.position[:, mode].unsqueeze(1))
        weights = ((draws.square() - white.square()).sum(0) / 2).softmax(0)
        slope = linalg.transpose(linalg.matmul(whitening, drive.together))
        drives = linalg.matmul(slope, white - (weights * white).sum(1, keepdim=True), drive.mean.unsqueeze(1))
        return points.unbind(1), weights.unbind(0), drives.unbind(1)


def _accumulate(
    structure: Structure, batch: Pieces, information: Tensor, points: Tensor, weights: Tensor, *targets: Tensor
) -> list[Tensor]:
    """Add ``Φᵀ W Φ`` to ``information``, and return each piece's ``Φᵀ W target`` as ``(pieces, splines)``."""
    count, splines = len(batch.lengths), information.shape[-1]
    basis = basis_at(structure.field, points)
    weighted = basis.gradients * weights.unsqueeze(1)
    places = (basis.indices + torch.arange(count, device=points.device) * splines).flatten()
    sums = [
        points.new_zeros(count * splines).index_add_(0, places, (weighted * target.unsqueeze(1)).sum(0).flatten())
        for target in targets
    ]
    # Points of one cell share their splines. Sorted by cell and padded into blocks, their outer products are one bmm.
    cells = math.prod(size + 5 for size in structure.field.grid)
    keys, order = (basis.cells + batch.group * cells).flatten().sort(stable=True)
    keys, counts = keys.unique_consecutive(return_counts=True)
    width = max(1, min(64, len(order) // len(keys)))
    blocks, firsts = (counts + width - 1) // width, counts.cumsum(0) - counts
    owner = torch.arange(len(keys), device=keys.device).repeat_interleave(blocks)
    within = (torch.arange(len(owner), device=keys.device) - (blocks.cumsum(0) - blocks)[owner])[:, None] * width
    within = within + torch.arange(width, device=keys.device)
    rows = order[(firsts[owner, None] + within).clamp_max(len(order) - 1)]
    factors = (basis.gradients * weights.sqrt().unsqueeze(1)).flatten(2).permute(2, 0, 1).contiguous()[rows]
    factors = factors.mul_((within < counts[owner, None])[..., None, None]).flatten(1, 2)
    indices = basis.indices.flatten(1).T[rows[:, 0]]
    places = ((keys[owner] // cells)[:, None, None] * splines + indices[:, :, None]) * splines + indices[:, None]
    information.view(-1).index_add_(0, places.flatten(), (factors.mT @ factors).flatten())
    return [total.view(count, splines) for total in sums]
