"""Multiple shooting: records cut into windows, each simulated freely from a start of its own.

The cost is ``Σ weight · ρ(error)`` over all measurements, with the prior's term for a window that opens a track. ``ρ``
is the square for small errors and a logarithm for large ones (Cauchy's loss), so outliers have little pull.
"""

import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import places
from hybridfilt.learning.identification.records import Records
from hybridfilt.learning.identification.rollout import Inputs, Sensitivities, roll_out
from hybridfilt.models.model import Model
from hybridfilt.models.traits import angle_mask_of

LENGTHS = (32, 256, 2048, 16384)  # of windows. In the last, free starts take up next to nothing of the data
_MOST_GROWTH = 100.0  # of an error in the start, within a window
_USUAL_SHARE, _OUTLYING = 0.9, 5.0  # an outlier is 5 times as far off as 90% of the errors are
_BLOCK = 64  # rows over which the correlation of the errors is measured
_CHUNK = 2_000_000  # numbers of a Jacobian that are held at once
_SIDE_BY_SIDE = 64  # windows in such a chunk
_IN_CACHE = 512  # rows of it that a processor multiplies without waiting for memory
_DIVERGED = 1e30  # stands for an error that is not finite

Selection = Tensor | slice
ALL = slice(None)


class ErrorScale(NamedTuple):
    """What the errors say of each output. All are ``(m, 1, 1)``."""

    threshold: Tensor  # beyond which an error is an outlier
    variance: Tensor  # of the errors, with outliers cut back to the threshold
    correlation: Tensor  # how many rows are worth one independent error

    def cost(self, errors: Tensor) -> Tensor:
        squares = self.threshold.square() * (errors / self.threshold).square().log1p()
        return squares / (self.variance * self.correlation)

    def weights(self, errors: Tensor) -> Tensor:
        """The weights of the sum of squares that has the same gradient as `cost`."""
        return 1 / ((1 + (errors / self.threshold).square()) * self.variance * self.correlation)

    @property
    def loss(self) -> float:
        """The mean logarithm of the RMS errors. A difference of 0.01 is 1% of the error, whatever the units."""
        return float(self.variance.log().mean() / 2)


class Normal(NamedTuple):
    """The normal equations: blocks of ``JᵀWJ`` and of ``JᵀWe``, for the starts ``x`` and the values ``θ``."""

    xx: Tensor  # (windows, n, n)
    xθ: Tensor  # (windows, n, values)
    θθ: Tensor  # (values, values)
    x: Tensor  # (windows, n)
    θ: Tensor  # (values,)


class Shooting(nn.Module):
    """Windows of at most ``length`` rows. Each takes its start from the guessed ``states`` ``(rows, n)``."""

    starts: Tensor  # (n, windows)
    rows: Tensor  # (time, windows)
    inside: Tensor  # the same shape: False in the padding
    measured: Tensor  # (m, time, windows)
    dt: Tensor
    control: Tensor | None
    opens_track: Tensor  # (windows,)

    def __init__(self, records: Records, length: int, states: Tensor) -> None:
        super().__init__()
        counts = (records.lengths + length - 1) // length
        place = places(counts)
        run_rows, run_windows = (item.repeat_interleave(counts) for item in (records.lengths, counts))
        run_first = records.lengths.cumsum(0).repeat_interleave(counts) - run_rows
        first, end = (run_first + edge * run_rows // run_windows for edge in (place, place + 1))
        self.length = int((end - first).max())
        rows = first + torch.arange(self.length).unsqueeze(-1)
        inside, rows = rows < end, rows.minimum(end - 1)
        data = {
            "rows": rows,
            "inside": inside,
            "measured": records.measurements.T[:, rows].masked_fill(~inside, torch.nan),
            "dt": (records.dt[rows] * (inside & (rows > first))).unsqueeze(0),
            "control": None if records.control is None else records.control.T[:, rows],
            "opens_track": records.opens_track.repeat_interleave(counts) & (place == 0),
        }
        for name, value in data.items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("starts", states[first].T.contiguous())

    @property
    def count(self) -> int:
        return self.starts.shape[-1]

    def _inputs(self, windows: Selection, time: slice = ALL) -> Inputs:
        return self.dt[:, time, windows], None if self.control is None else self.control[:, time, windows]

    def states(self, model: Model) -> Tensor:
        """``(rows, n)``: the simulated state at each row."""
        return roll_out(model, self.starts, self._inputs(ALL))[0].permute(2, 1, 0)[self.inside.T]

    def errors(self, model: Model, starts: Tensor | None = None, windows: Selection = ALL) -> Tensor:
        """``(m, time, windows)``: simulated minus measured, and 0 where nothing was measured."""
        outputs = roll_out(model, (self.starts if starts is None else starts)[:, windows], self._inputs(windows))[1]
        measured = self.measured[..., windows]
        errors = wrap(outputs - measured.nan_to_num(0.0), angle_mask_of(model.sensor))
        return errors.nan_to_num(_DIVERGED).clamp(-_DIVERGED, _DIVERGED).masked_fill(measured.isnan(), 0.0)

    def scale(self, errors: Tensor) -> ErrorScale:
        """Of the `errors` of all windows."""
        found = [_scale_of(own, measured) for own, measured in zip(errors, self.measured, strict=True)]
        return ErrorScale(*torch.stack(found, -1)[..., None, None])

    def costs(self, model: Model, starts: Tensor, errors: Tensor, scale: ErrorScale) -> Tensor:
        """``(windows,)``, for the ``errors`` that follow from ``starts``."""
        precision, away = self._prior(model, starts)
        return scale.cost(errors).sum((0, 1)) + (away * (precision @ away.unsqueeze(-1))[..., 0]).sum(-1)

    def _prior(self, model: Model, starts: Tensor) -> tuple[Tensor, Tensor]:
        """Its precision for each window, and how far each start is from its mean. A known start has a tight prior."""
        mean, covariance = model.prior
        floor = 1e-12 * covariance.diagonal() + 1e-20 * (1 + mean.square())
        precision = torch.linalg.inv(covariance + floor.diag()) * self.opens_track[:, None, None]
        return precision, wrap(starts - mean.unsqueeze(-1), angle_mask_of(model.dynamics)).T

    def jacobians(
        self, model: Model, values: Mapping[str, Tensor], weights: Tensor, windows: Tensor
    ) -> Iterator[tuple[slice, slice, Tensor]]:
        """In chunks: some rows of some of the consecutive ``windows``, and ``√weights · J`` for them.

        That is ``(windows, time · m, n + values)``. It is 0 where the simulation has no finite derivative.
        """
        columns = len(self.measured) * (len(self.starts) + sum(value.numel() for value in values.values()))
        side_by_side = max(_SIDE_BY_SIDE, _CHUNK // (columns * self.length))
        roots = (weights * self.measured.isfinite()).sqrt()
        for group in windows.tensor_split(math.ceil(len(windows) / side_by_side)) if len(windows) else ():
            chosen = slice(int(group[0]), int(group[-1]) + 1)
            sensitivities = Sensitivities(model, values, self.starts[:, chosen])
            chunks = min(math.ceil(columns * len(group) * self.length / _CHUNK), math.ceil(self.length / 4))
            for rows in torch.arange(self.length).tensor_split(chunks):
                time = slice(int(rows[0]), int(rows[-1]) + 1)
                jacobian = sensitivities.advance(self._inputs(chosen, time)).mul_(roots[:, None, time, chosen])
                yield time, chosen, jacobian.permute(3, 2, 0, 1).flatten(1, 2).contiguous().nan_to_num_(0.0, 0.0, 0.0)

    def normal(
        self, model: Model, values: Mapping[str, Tensor], errors: Tensor, scale: ErrorScale, windows: Tensor
    ) -> Normal:
        """The part of the normal equations that the consecutive ``windows`` give. Those of all windows add up."""
        size, count, weights = len(self.starts), sum(value.numel() for value in values.values()), scale.weights(errors)
        by_start, by_value = errors.new_zeros(self.count, size, size + count), errors.new_zeros(count, count)
        gradient, weighted = errors.new_zeros(self.count, size + count), errors * weights.sqrt()
        for time, chosen, jacobian in self.jacobians(model, values, weights, windows):
            by_start[chosen] += jacobian[..., :size].mT @ jacobian
            gradient[chosen] += (weighted[:, time, chosen].permute(2, 1, 0).flatten(1).unsqueeze(1) @ jacobian)[:, 0]
            _add_upper_gram(by_value, jacobian.flatten(0, 1)[:, size:])
        precision, away = (item[windows] for item in self._prior(model, self.starts))
        by_start[windows, :, :size] += precision
        gradient[windows, :size] += (precision @ away.unsqueeze(-1))[..., 0]
        whole = by_value.triu() + by_value.triu(1).T
        return Normal(by_start[..., :size], by_start[..., size:], whole, gradient[:, :size], gradient[:, size:].sum(0))

    def growth(self, model: Model) -> float:
        """The factor by which an error in the start grows from row to row, in a typical window."""
        chosen = self.inside.sum(0).argsort(descending=True, stable=True)[:_SIDE_BY_SIDE]
        sensitivities = Sensitivities(model, {}, self.starts[:, chosen])
        sensitivities.advance(self._inputs(chosen))
        transitions = sensitivities.transitions.nan_to_num(_DIVERGED, _DIVERGED, -_DIVERGED)
        return float(torch.linalg.eigvals(transitions).abs().amax(-1).median()) ** (1 / self.length)


def stable_length(growth: float) -> int:
    """The longest of `LENGTHS` in which an error stays in bounds, if it grows by this factor in each row."""
    return max(length for length in LENGTHS if length == LENGTHS[0] or growth <= _MOST_GROWTH ** (1 / length))


def _scale_of(errors: Tensor, measured: Tensor) -> Tensor:
    """The three numbers of `ErrorScale` for one output, from ``(time, windows)``."""
    seen = measured.isfinite()
    if not seen.any():
        return errors.new_ones(3)
    sizes, values = errors[seen].abs(), measured[seen]
    rounding = 1e-9 * float(values.abs().mean()) or 1e-30
    threshold = _OUTLYING * sizes.kthvalue(math.ceil(_USUAL_SHARE * len(sizes))).values.clamp_min(rounding)
    clipped = errors.clamp(-threshold, threshold)
    variance = (clipped.square().sum() / len(sizes)).clamp_min(rounding**2)
    block_sums = torch.stack([block.sum(0) for block in clipped.split(_BLOCK)])
    correlation = (block_sums.square().sum() / len(sizes) / variance).clamp_min(1)
    return torch.stack([threshold, variance, correlation])


def _add_upper_gram(total: Tensor, matrix: Tensor, width: int = 96) -> None:
    """Add the upper triangle of ``matrixᵀ matrix``, in bands: that is little more than half the work."""
    for rows in matrix.split(_IN_CACHE) if matrix.is_cpu else [matrix]:
        for first in range(0, matrix.shape[-1], width):
            total[first : first + width, first:].addmm_(rows[:, first : first + width].T, rows[:, first:])
