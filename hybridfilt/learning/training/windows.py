"""Truncated backpropagation with time as a batch: tracks cut into windows, and the losses of some of them.

All windows are filtered side by side. Each starts from the belief at which the one before it ended when it was last
run, so a gradient reaches back to the start of its window and no further.
"""

import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt import native
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import places, tree_leaves, tree_map, with_leaves
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.base import Filter, choose
from hybridfilt.filters.engine.series import Series, observe
from hybridfilt.filters.gaussian.filter import GaussianFilter
from hybridfilt.filters.gaussian.mappings import public_steps
from hybridfilt.models.model import model_of
from hybridfilt.models.steps import Steps, lay_out
from hybridfilt.models.traits import angle_mask_of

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
        belief: any belief of the filter, for its shapes.
    """

    measurements: Tensor
    dt: Tensor
    control: Tensor | None
    first: Tensor  # each window's first row
    end: Tensor  # the row after the last of its track
    place: Tensor  # its number within its track

    def __init__(self, rows: Rows, length: int, horizon: int, warm_up: int, belief: Any) -> None:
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
        leaves = tree_leaves(belief)
        self._names = ["means", "covariances", *(f"more{index}" for index in range(len(leaves) - 2))]
        for name, leaf in zip(self._names, leaves, strict=True):
            self.register_buffer(name, rows.dt.new_zeros(*leaf.shape[:-1], len(place)))

    @property
    def starts(self) -> list[Tensor]:
        """Each tensor of the belief at the start of each window, with the windows last."""
        return [getattr(self, name) for name in self._names]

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

    def hand_on(self, windows: Tensor, ends: list[Tensor]) -> None:
        """Make the ``ends`` of ``windows`` the starts of those that follow. After a failure the old start stays."""
        goes_on = self.first[windows] + self.length < self.end[windows]
        for end in ends:
            goes_on &= end.flatten(0, -2).sum(0).isfinite()
        for start, end in zip(self.starts, ends, strict=True):
            start[..., windows[goes_on] + 1] = end[..., goes_on]

    @parametrize.cached()  # a learnable setting is then computed once, and not at every step
    def forward(self, estimator: Filter, windows: Tensor, scored: Tensor | None) -> tuple[Sums, list[Tensor]]:
        """The sums of ``windows`` over the rows in the mask ``scored``, if any, and the beliefs at their ends."""
        offsets = torch.arange(self.length + self.horizon, device=windows.device)
        rows = self.first[windows, None] + offsets
        inside, rows = rows < self.end[windows, None], torch.minimum(rows, self.end[windows, None] - 1)
        measured = self.measurements[rows].masked_fill(~inside.unsqueeze(-1), torch.nan)
        dt, control = self.dt[rows] * inside, None if self.control is None else self.control[rows]

        own = slice(self.length)
        values = measured[:, own].permute(2, 1, 0)  # always with a mask, so that one kernel serves every batch
        steps = lay_out(dt[:, own], None if control is None else control[:, own], (len(windows), self.length), values)
        series = Series(observe(values), steps)
        initial = estimator.initial_belief(len(windows))
        start = choose(
            self.place[windows] == 0, initial, with_leaves(initial, (table[..., windows] for table in self.starts))
        )
        last, record = estimator.run_steps(start, series, lambda belief: {"origin": estimator.forecast_origin(belief)})
        ends = [leaf.expand(*leaf.shape[:-1], len(windows)) for leaf in tree_leaves(last)]
        zero = dt.new_zeros(())
        if scored is None:
            return Sums(zero, zero, zero, zero), ends

        started = (self.place[windows, None] * self.length + offsets[own]) >= self.warm_up
        targets = measured.masked_fill(~scored[rows].unsqueeze(-1), torch.nan)
        counts = targets[:, own].isfinite().sum(-1) * started
        log_likelihood = record["log_likelihood"].T.masked_fill(counts == 0, 0.0).sum()
        errors = (zero, zero)
        if self.horizon:
            errors = self._forecast(estimator, record["origin"], started, targets, dt, control)
        return Sums(*errors, log_likelihood, counts.sum().to(dt.dtype)), ends

    def _forecast(
        self,
        estimator: Filter,
        origin_states: Any,
        started: Tensor,
        targets: Tensor,
        dt: Tensor,
        control: Tensor | None,
    ) -> tuple[Tensor, Tensor]:
        """Run the model on from the recorded ``origin_states``, all at once, and sum its squared errors."""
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
        starts = tree_map(
            lambda leaf: leaf.expand(*leaf.shape[:-1], len(needed))[..., origins, :].mT[..., needed], origin_states
        )
        expected = native.scan("forecast", functools.partial(_run_on, estimator), starts, steps, self.horizon)[1]
        errors = wrap(expected - by_origin(targets).nan_to_num(0.0), angle_mask_of(model_of(estimator).sensor))
        return errors.masked_fill(~by_origin(counted), 0.0).square().sum(), counted.sum().to(dt.dtype)


def _run_on(estimator: Filter, origin: Any, steps: Steps) -> tuple[Any, Tensor]:
    """The origin one step on, and what the sensor would read. Batch last. A single model needs no noise for that."""
    (dt, control), model = public_steps(steps), model_of(estimator)
    if isinstance(estimator, GaussianFilter) and not isinstance(estimator, APBM):
        origin = model.dynamics.advance(origin.T, dt, control).T
    else:
        origin = estimator.forecast_step(origin, estimator.discretize(steps))
    return origin, model.sensor(estimator.forecast_mean(origin).T, control).T
