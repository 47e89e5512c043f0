"""Smoothing a stream over its latest rows, among which a late measurement can still take its place."""

import functools
from collections.abc import Sequence
from dataclasses import fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.part import Part
from hybridfilt.core.settings import Values, as_tensor, check_count
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.rows import with_sensor_rows
from hybridfilt.filters.results import Estimate, State
from hybridfilt.models.dynamics.base import next_state
from hybridfilt.models.model import Model
from hybridfilt.models.steps import arranged, lay_out, validated_step
from hybridfilt.models.traits import rests_at_zero_dt


class Rows(NamedTuple):
    """Batch last, with the row on axis -2. A row with no measurement and a ``dt`` of 0 changes nothing."""

    values: Tensor
    dt: Tensor
    regular: Tensor  # False for a late row, which is not reported and does not count towards the lag
    control: Tensor | None
    sensor_matrix: Tensor | None
    sensor_noise: Tensor | None

    def emptied(self, where: Tensor) -> "Rows":
        return self._replace(
            values=self.values.masked_fill(where, torch.nan), dt=self.dt * ~where, regular=self.regular & ~where
        )

    def taken(self, places: Tensor) -> "Rows":
        """For each track, the rows numbered in ``places`` ``(rows, tracks)``."""
        return tree_map(lambda leaf: leaf.gather(-2, places.expand(*leaf.shape[:-2], -1, -1)), self)

    def between(self, start: int, stop: int | None) -> "Rows":
        return tree_map(lambda leaf: leaf[..., start:stop, :], self)

    def followed_by(self, later: "Rows") -> "Rows":
        for name, own, other in zip(self._fields, self, later, strict=True):
            if len({None if leaf is None else leaf.shape[:-2] for leaf in (own, other)}) > 1:
                raise InputError(f"give {name} with every measurement of a stream, and in one size, or with none")
        return tree_map(lambda own, other: join([own, other], -2), self, later)

    def padded(self, count: int) -> "Rows":
        """With ``count`` empty rows in front."""
        first = self.dt.new_zeros(count, self.dt.shape[-1], dtype=torch.int64)
        return self.taken(first).emptied(first == 0).followed_by(self) if count else self

    def arguments(self) -> dict[str, Any]:
        """As a filter takes them."""
        given = tree_map(lambda leaf: leaf.movedim((-1, -2), (0, 1)), self)._asdict()
        del given["regular"]
        return {"measurements": given.pop("values"), **given}


class Window(NamedTuple):
    """What the smoother carries: the latest rows, and the filter's belief before them."""

    before: Any
    rows: Rows

    @staticmethod
    def aligned(windows: Sequence["Window"]) -> list["Window"]:
        """With equally many rows, for `State.join`."""
        width = max(len(window.rows.dt) for window in windows)
        return [window._replace(rows=window.rows.padded(width - len(window.rows.dt))) for window in windows]


class FixedLagSmoother(Part):
    """Estimates the latest rows of a stream from all measurements so far, in constant memory.

    Each result is an `Estimate` with a time axis of ``lag + 1`` rows, oldest first: ``mean[..., 0, :]`` is the state
    ``lag`` steps ago, and ``mean[..., -1, :]`` the present one. Until there are that many, the leading rows stand for
    the time of the prior. A call costs as much as smoothing those rows, which it does by the filter's own `smooth`.

    Args:
        filter: any filter but a `Tracker`.
        lag: how many later rows the oldest estimate has seen.
    """

    def __init__(self, filter: Filter, lag: int) -> None:
        super().__init__()
        if not isinstance(filter, Filter) or filter.counts_rows:
            raise InputError(
                f"FixedLagSmoother takes a filter such as KalmanFilter(model); got a {type(filter).__name__}"
            )
        self.filter, self.lag = filter, check_count(lag, "lag")

    def step(
        self,
        measurement: Values,
        state: State | None = None,
        *,
        dt: Values = 1.0,
        control: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
    ) -> Estimate:
        """Take in the next measurement.

        Args:
            measurement: ``(tracks, m)`` or ``(m,)``. NaN means missing.
            state: that of this smoother's last result; at the start None, or any state of its filter.
            dt: a number or ``(tracks,)``.
            control: ``(inputs,)`` or ``(tracks, inputs)``.
            sensor_matrix: as for `Filter.step`.
            sensor_noise: as for `Filter.step`.

        Returns:
            An `Estimate` with the smoothed ``mean`` ``(tracks, lag + 1, n)``, and the ``state`` for the next call.
        """
        row, tracks = self._row(measurement, dt, control, sensor_matrix, sensor_noise)
        if state is None or not _is_ours(state):
            belief, rows = self.filter.belief_of(state, tracks), row.padded(self.lag)
            return self._smoothed(Window(belief, rows._replace(regular=torch.ones_like(rows.regular))), tracks)
        before, rows = _window_of(state, tracks)
        rows = rows.followed_by(row)
        done = rows.regular.cumsum(0) - rows.regular.long() == 0  # the oldest regular row, and all before it
        fewest, most = map(int, done.sum(0).aminmax())
        oldest = rows.emptied(~done).between(0, most)
        before = self.filter(**oldest.arguments(), state=State(before, tracks or 1), keep="last").state.belief
        return self._smoothed(Window(before, rows.emptied(done).between(fewest, None)), tracks)

    def insert(
        self,
        measurement: Values,
        state: State,
        *,
        age: Values,
        control: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
    ) -> Estimate:
        """Take in a late ``measurement``, with the result that it would have had if it had come in time.

        Args:
            measurement: ``(tracks, m)`` or ``(m,)``, with NaN for the tracks that have none.
            state: that of this smoother's last result.
            age: how long before the newest row it was taken, in the unit of ``dt``: a number or ``(tracks,)``. It may
                reach back to the start of the step into the oldest row.
            control: for the time up to the measurement; by default that of the step in which it falls.
            sensor_matrix: as for `step`.
            sensor_noise: as for `step`.

        Returns:
            As from `step`, for the same rows as before.
        """
        row, tracks = self._row(measurement, 0.0, control, sensor_matrix, sensor_noise)
        before, rows = _window_of(state, tracks)
        ages = arranged(as_tensor(age, "age", row.dt), "age", (), (tracks or 1,))
        place, gap = _place_of(torch.where(row.values.isnan().all(0)[0], 0.0, ages), rows.dt)
        numbers = torch.arange(len(rows.dt) + 1, device=gap.device).unsqueeze(-1)
        split = rows.taken(place.clamp_max(len(rows.dt) - 1).unsqueeze(0))
        row = row._replace(
            dt=gap.unsqueeze(0), regular=~row.regular, control=split.control if control is None else row.control
        )
        if gap.any():
            self._check_divisible(split)
        rows = rows._replace(dt=rows.dt - gap * (numbers[:-1] == place)).followed_by(row)
        order = torch.where(numbers == place, numbers[-1], numbers - (numbers > place).long())
        return self._smoothed(Window(before, rows.taken(order)), tracks)

    def _row(
        self, measurement: Values, dt: Values, control: Values, matrix: Values, noise: Values
    ) -> tuple[Rows, int | None]:
        values, tracks = self.filter._measurements(measurement, 1)
        steps = validated_step(lay_out(dt, control, (len(values),), values))
        steps = with_sensor_rows(self.filter, steps, values, matrix, noise)
        row = Rows(values.T, steps.dt[0], torch.ones_like(steps.dt[0], dtype=torch.bool), *steps[1:4])
        return tree_map(lambda leaf: leaf.expand(*leaf.shape[:-1], len(values)).unsqueeze(-2), row), tracks

    def _smoothed(self, window: Window, tracks: int | None) -> Estimate:
        whole = self.filter.smooth(**window.rows.arguments(), state=State(window.before, tracks or 1))
        shown = window.rows.regular.T
        found = {field.name: getattr(whole, field.name) for field in fields(Estimate)}
        for name, value in found.items():
            if isinstance(value, Tensor):
                value = value[shown].unflatten(0, (-1, self.lag + 1))
                found[name] = value[0] if tracks is None else value
        found["state"] = State(window, tracks)
        return Estimate(**found)

    @torch.no_grad()
    def _check_divisible(self, split: Rows) -> None:
        """Dynamics that ignore ``dt`` would take a whole step for each part of a divided one."""
        dt, control = split.dt.T, None if split.control is None else split.control[:, 0].T
        for model in (part for part in self.modules() if isinstance(part, Model)):
            dynamics, state = model.dynamics, (model.prior.mean + 1).expand(len(dt), -1)
            methods = (functools.partial(next_state, dynamics), dynamics.covariance_at)
            if not rests_at_zero_dt(dynamics) and all(
                torch.equal(method(state, dt, control), method(state, dt / 2, control)) for method in methods
            ):
                raise InputError(
                    f"{type(dynamics).__name__} moves in whole steps, "
                    "so a late measurement must be as old as one of the rows"
                )


def _is_ours(state: State) -> bool:
    return isinstance(getattr(state, "belief", None), Window)


def _window_of(state: State, tracks: int | None) -> Window:
    if not _is_ours(state):
        raise InputError("state must be the .state of this smoother's last result")
    if (count := state._count()) != (tracks or 1):
        raise InputError(f"the state has {count} tracks, but the measurements have {tracks or 1}")
    before, rows = state.detach().belief
    return Window(before, tree_map(lambda leaf: leaf.expand(*leaf.shape[:-1], count), rows))


def _place_of(ages: Tensor, dt: Tensor) -> tuple[Tensor, Tensor]:
    """For each track: how many rows a late measurement comes after, and the time since the last of those."""
    ends = torch.nn.functional.pad(dt.cumsum(0), (0, 0, 1, 0))
    slack = ends[-1] * torch.finfo(dt.dtype).eps ** 0.5  # an age is often a difference of large time stamps
    outside = ~((ages >= 0) & (ages <= ends[-1] + slack))
    if outside.any():
        track = int(outside.nonzero()[0])
        raise InputError(
            f"age must lie from 0 to {float(ends[-1, track]):g}, the time that the smoother still holds; "
            f"got {float(ages[track]):g}. A longer lag holds more"
        )
    time = ends[-1] - ages
    place = (ends[1:] <= time + slack).sum(0)
    gap = time - ends.gather(0, place.unsqueeze(0))[0]
    return place, gap * (gap > slack)
