"""Truncated backpropagation with time as a batch: tracks cut into windows, and the losses of some of them.

All windows are filtered side by side. Each starts from the belief at which the one before it ended when it was last
run, so a gradient reaches back to the start of its window and no further.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt import native
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import places
from hybridfilt.filters.base import choose
from hybridfilt.filters.engine.series import Series, read
from hybridfilt.filters.gaussian.filter import Belief, GaussianFilter
from hybridfilt.filters.gaussian.mappings import public_steps
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps, lay_out

CHAIN = 8  # how many windows of a track are run one after another, to renew their starts
_ORIGINS = 8  # about how many forecasts start within one horizon


class Rows(NamedTuple):
    """Tracks laid end to end. ``dt`` and ``control`` belong to the move into each row."""

    measurements: Tensor  # (rows, m)
    dt: Tensor  # (rows,)
    control: Tensor | None  # (rows, inputs)
    lengths: Tensor  # (tracks,)


class Sums(NamedTuple):
    """Totals over some windows. Each pair is a sum and the number of measured components in it."""

    squared_error: Tensor  # of the forecasts 1 to ``horizon`` rows ahead
    forecasts: Tensor
    log_likelihood: Tensor
    measurements: Tensor


class Windows(nn.Module):
    """The windows of some tracks, and the belief at the start of each.

    Args:
        length: the rows of a window.
        horizon: the most rows to forecast ahead; 0 for the likelihood alone.
        warm_up: the rows of a track that only start the filter.
        size: the components of the filter's belief.
    """

    measurements: Tensor
    dt: Tensor
    control: Tensor | None
    first: Tensor  # each window's first row
    end: Tensor  # the row after the last of its track
    place: Tensor  # its number within its track
    means: Tensor
    covariances: Tensor

    def __init__(self, rows: Rows, length: int, horizon: int, warm_up: int, size: int) -> None:
        super().__init__()
        longest = int(rows.lengths.max())
        most_windows = math.ceil(longest / length)
        length = math.ceil(longest / most_windows)  # as many windows, but with the least padding
        self.length, self.horizon, self.warm_up = length, horizon, warm_up
        counts = (rows.lengths + length - 1) // length
        place = places(counts)
        end = rows.lengths.cumsum(0).repeat_interleave(counts)
        first = end - rows.lengths.repeat_interleave(counts) + place * length
        data = {"measurements": rows.measurements, "dt": rows.dt, "control": rows.control}
        for name, value in (data | {"first": first, "end": end, "place": place}).items():
            self.register_buffer(name, value, persistent=False)
        self.register_buffer("means", rows.dt.new_zeros(size, len(place)))
        self.register_buffer("covariances", rows.dt.new_zeros(size, size, len(place)))

    def holding(self, wanted: Tensor) -> Tensor:
        """The windows that hold any of the ``wanted`` rows, which is a mask ``(rows,)``."""
        before = nn.functional.pad(wanted.cumsum(0), (1, 0))
        return (before[torch.minimum(self.first + self.length, self.end)] > before[self.first]).nonzero()[:, 0]

    def chains(self, windows: Tensor) -> list[Tensor]:
        """``windows`` in runs of at most `CHAIN` that follow one another in a track."""
        _, counts = (windows - self.place[windows] % CHAIN).unique_consecutive(return_counts=True)
        return list(windows.split(counts.tolist()))

    def in_turns(self, windows: Tensor, exact: bool = False) -> Iterator[Tensor]:
        """``windows`` in batches, each after the one that it follows: within its chain, or if ``exact``, its track."""
        turn = self.place[windows] if exact else self.place[windows] % CHAIN
        return iter(windows[turn.argsort(stable=True)].split(turn.unique(return_counts=True)[1].tolist()))

    def leading_to(self, windows: Tensor) -> Tensor:
        """``windows``, and the one before each in its track."""
        return torch.cat([windows, windows[self.place[windows] > 0] - 1]).unique()

    def hand_on(self, windows: Tensor, ends: Belief) -> None:
        """Make the ``ends`` of ``windows`` the starts of those that follow. After a failure the old start stays."""
        goes_on = self.first[windows] + self.length < self.end[windows]
        goes_on &= (ends.mean.sum(0) + ends.covariance.sum((0, 1))).isfinite()
        self.means[:, windows[goes_on] + 1] = ends.mean[:, goes_on]
        self.covariances[:, :, windows[goes_on] + 1] = ends.covariance[:, :, goes_on]

    @parametrize.cached()  # a learnable setting is then computed once, and not at every step
    def forward(self, estimator: GaussianFilter, windows: Tensor, scored: Tensor | None) -> tuple[Sums, Belief]:
        """The sums of ``windows`` over the rows in the mask ``scored``, if any, and the beliefs at their ends."""
        offsets = torch.arange(self.length + self.horizon, device=windows.device)
        rows = self.first[windows, None] + offsets
        inside, rows = rows < self.end[windows, None], torch.minimum(rows, self.end[windows, None] - 1)
        measured = self.measurements[rows].masked_fill(~inside.unsqueeze(-1), torch.nan)
        dt, control = self.dt[rows] * inside, None if self.control is None else self.control[rows]

        own = slice(self.length)
        values = measured[:, own].permute(2, 1, 0)  # always with a mask, so that one kernel serves every batch
        steps = lay_out(dt[:, own], None if control is None else control[:, own], (len(windows), self.length), values)
        series = Series(read(values), steps)
        carried = Belief(self.means[:, windows], self.covariances[:, :, windows])
        start = choose(self.place[windows] == 0, estimator._initial(len(windows)), carried)
        ends, record = estimator._loop(start, series, lambda belief: {"mean": belief.mean})
        zero = dt.new_zeros(())
        if scored is None:
            return Sums(zero, zero, zero, zero), ends

        started = (self.place[windows, None] * self.length + offsets[own]) >= self.warm_up
        targets = measured.masked_fill(~scored[rows].unsqueeze(-1), torch.nan)
        counts = targets[:, own].isfinite().sum(-1) * started
        log_likelihood = record["log_likelihood"].T.masked_fill(counts == 0, 0.0).sum()
        errors = (zero, zero)
        if self.horizon:
            errors = self._forecast(estimator, record["mean"].permute(2, 1, 0), started, targets, dt, control)
        return Sums(*errors, log_likelihood, counts.sum().to(dt.dtype)), ends

    def _forecast(
        self,
        estimator: GaussianFilter,
        means: Tensor,
        started: Tensor,
        targets: Tensor,
        dt: Tensor,
        control: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Run the model on from ``means`` ``(windows, length, n)``, all at once, and sum its squared errors."""
        stride = min(max(1, self.horizon // _ORIGINS), self.length)
        origins = torch.arange((self.length - 1) % stride, self.length, stride, device=dt.device)
        later = origins + torch.arange(1, self.horizon + 1, device=dt.device).unsqueeze(-1)
        targets = targets[:, later].transpose(0, 1)
        counted = targets.isfinite() & started[:, origins, None]
        needed = counted.any(-1).any(0)  # only the origins with something to forecast
        if not needed.any():
            return dt.new_zeros(()), dt.new_zeros(())

        def by_origin(values: Tensor) -> Tensor:
            """``(horizon, windows, origins, n)`` as ``(n, horizon, needed origins)``."""
            return values[:, needed].permute(2, 0, 1)

        controls = None if control is None else by_origin(control[:, later].transpose(0, 1))
        steps = Steps(by_origin(dt[:, later, None].transpose(0, 1)), controls)
        step, starts = functools.partial(_run_on, estimator.model), means[:, origins][needed].T
        expected = native.scan("forecast", step, starts, steps, self.horizon)[1]
        errors = wrap(expected - by_origin(targets).nan_to_num(0.0), estimator.model.sensor._angle_mask)
        return errors.masked_fill(~by_origin(counted), 0.0).square().sum(), counted.sum().to(dt.dtype)


def _run_on(model: Model, state: Tensor, steps: Steps) -> tuple[Tensor, Tensor]:
    """The next state without noise, and what the sensor reads of it. Batch last."""
    dt, control = public_steps(steps)
    moved = model.dynamics.advance(state.T, dt, control)
    return moved.T, model.sensor(moved[..., : model.dynamics.size], control).T
