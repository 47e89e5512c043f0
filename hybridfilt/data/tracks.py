"""Tracks of unequal length, stored flat, and their padded form for the filters."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, NamedTuple

import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.data.geography import LocalProjection
from hybridfilt.data.reading import Reading
from hybridfilt.models.dynamics.state_space import state_space_in

AXES = ("x", "y", "z")
_BY_ROW = ("time", "position", "control", "station", "accuracy")


class Batch(NamedTuple):
    """Tracks padded to one length.

    Attributes:
        measurements: ``(batch, time, dims)``, NaN in the padding.
        dt: ``(batch, time)``, the time from row ``t - 1`` to row ``t``; 0 at the first row and in the padding.
        control: ``(batch, time, inputs)``, the input that acts during that step: the one recorded on row ``t - 1``.
            The first row repeats its own, and the padding is 0. Row ``t``'s own station and accuracy follow the inputs.
        lengths: ``(batch,)``, the rows of each track.
    """

    measurements: Tensor
    dt: Tensor
    control: Tensor | None
    lengths: Tensor

    def flatten(self, values: Tensor) -> Tensor:
        """Drop the padding: ``(batch, time, ...)`` to ``(rows, ...)``, in the row order of the tracks."""
        return values[_filled(self.lengths.to(values.device), values.shape[1])]


@dataclass(frozen=True, eq=False, repr=False)
class Tracks:
    """Tracks laid end to end, with their rows sorted by track and time.

    Attributes:
        names: One name a track.
        lengths: ``(tracks,)`` int64, the rows of each track.
        time: ``(rows,)`` float64, measured from the earliest time in the source.
        position: ``(rows, dims)`` float64 in the source's units; NaN where a cell was blank.
        control: ``(rows, inputs)``, the inputs as recorded on each row, or None.
        position_unit: Empty if unknown.
        time_unit: Empty if unknown.
        reading: How the source was read.
        stamps: ``(rows,)``, each row's time exactly as the source had it (integers, floats or text), or None.
        projection: How latitude and longitude became x and y, or None if the source was not geographic.
        measurement_names: Of the columns of ``position``, if they hold other measurements, such as ranges.
        station: ``(rows, dims)``, where the sensor stood for each row, or None.
        accuracy: ``(rows, 1)`` or ``(rows, dims)``, the standard deviation of each row's measurement, or None.
        start_ns: If the source's times are dates, the nanoseconds since 1970 at which ``time`` is 0.
        feedthrough: Whether a row's input acts on the way to that same row, and not until the next. See `timed_for`.
    """

    names: tuple[str, ...]
    lengths: Tensor
    time: Tensor
    position: Tensor
    control: Tensor | None = None
    position_unit: str = ""
    time_unit: str = ""
    reading: Reading = field(default_factory=Reading)
    stamps: NDArray[Any] | None = None
    projection: LocalProjection | None = None
    _: KW_ONLY
    measurement_names: tuple[str, ...] = ()
    station: Tensor | None = None
    accuracy: Tensor | None = None
    start_ns: int | None = None
    feedthrough: bool = False

    def __post_init__(self) -> None:
        if self.lengths.shape != (len(self.names),) or bool((self.lengths < 1).any()):
            raise InputError(f"Give one length of at least 1 for each of the {len(self.names)} track names.")
        if self.position.ndim != 2 or not 1 <= self.position.shape[1] == len(self.axes):
            raise InputError(
                f"position has shape {tuple(self.position.shape)}; "
                "give (rows, dims) with 1 to 3 dims, or with one of measurement_names for each."
            )
        rows = int(self.lengths.sum())
        for name in (*_BY_ROW, "stamps"):
            if (values := getattr(self, name)) is not None and len(values) != rows:
                raise InputError(f"{name} has {len(values)} rows but the lengths add up to {rows}; make them agree.")
        if self.accuracy is not None:
            if self.accuracy.shape[1:] not in ((1,), self.position.shape[1:]):
                raise InputError("Give one column of accuracy, or one for each measured column.")
            if not bool((self.accuracy > 0).all()):
                raise InputError(f"An accuracy is a standard deviation above 0; one is {self.accuracy.min():g}.")

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Tracks(tracks={len(self)}, rows={len(self.time)}, axes={self.axes})"

    @classmethod
    def from_padded(
        cls,
        position: Tensor,
        dt: float | Tensor = 1.0,
        control: Tensor | None = None,
        lengths: Tensor | Sequence[int] | None = None,
        *,
        names: Sequence[str] | None = None,
        position_unit: str = "",
        time_unit: str = "",
    ) -> "Tracks":
        """Tracks from simulated data: the inverse of :meth:`padded`.

        Args:
            position: ``(batch, time, dims)``.
            dt: A number, or ``(batch, time)`` as in :class:`Batch`.
            control: ``(batch, time, inputs)`` as in :class:`Batch`: ``control[:, t]`` acts on the way to row ``t``.
            lengths: ``(batch,)``; by default every track is full.
            names: By default "0", "1", ...
            position_unit: The unit of ``position``.
            time_unit: The unit of ``dt``.
        """
        position = torch.as_tensor(position, dtype=torch.float64).detach().cpu()
        if position.ndim != 3:
            raise InputError(f"position has shape {tuple(position.shape)}; give (batch, time, dims).")
        batch, steps, dims = position.shape
        if dims > len(AXES):
            raise InputError(
                f"A position has 1 to 3 dims, not {dims}; for other columns use read_tracks(measurement=)."
            )
        lengths = torch.full((batch,), steps) if lengths is None else torch.as_tensor(lengths).long().cpu()
        if lengths.shape != (batch,) or bool((lengths > steps).any()):
            raise InputError(f"Give {batch} lengths of at most {steps}, one for each track.")
        filled = _filled(lengths, steps)
        step = torch.as_tensor(dt, dtype=torch.float64).detach().cpu()
        if step.shape not in ((), (batch, steps)) or not bool((step >= 0).all()):
            raise InputError(f"Give dt as a number or with shape ({batch}, {steps}), and never negative.")
        if step.ndim == 0:
            time = (torch.arange(steps) * step).expand(batch, steps)
        else:
            time = torch.nn.functional.pad(step[:, 1:].cumsum(1), (1, 0))
        if control is not None:
            control = torch.as_tensor(control, dtype=torch.float64).detach().cpu()
            if control.ndim != 3 or control.shape[:2] != (batch, steps):
                raise InputError(f"control has shape {tuple(control.shape)}; give ({batch}, {steps}, inputs).")
            following = torch.minimum(torch.arange(1, steps + 1), lengths[:, None] - 1)
            control = control[torch.arange(batch)[:, None], following][filled]
        names = tuple(map(str, range(batch) if names is None else names))
        return cls(names, lengths, time[filled], position[filled], control, position_unit, time_unit)

    @property
    def axes(self) -> tuple[str, ...]:
        """The names of the position's components: x, then y and z if present; or else ``measurement_names``."""
        return self.measurement_names or AXES[: self.position.shape[1]]

    @property
    def typical_step(self) -> float:
        """The median of the positive time steps, or 1 if there are none."""
        steps = self._steps()
        steps = steps[steps > 0]
        return float(steps.median()) if len(steps) else 1.0

    def select(self, indices: Tensor | Sequence[int] | slice) -> "Tracks":
        """The tracks at ``indices`` (or under a boolean mask), in that order."""
        chosen = torch.arange(len(self))[indices if isinstance(indices, Tensor | slice) else list(indices)].reshape(-1)
        names = tuple(self.names[index] for index in chosen.tolist())
        return self._taking(self.rows(chosen), names, self.lengths[chosen])

    def where(self, kept: Tensor) -> "Tracks":
        """The rows in the mask ``kept`` ``(rows,)``. A track that keeps none is left out."""
        kept = torch.as_tensor(kept)
        if kept.dtype != torch.bool or kept.shape != self.time.shape:
            raise InputError(
                f"where takes a boolean for each of the {len(self.time)} rows; to pick tracks, use select."
            )
        lengths = torch.arange(len(self)).repeat_interleave(self.lengths)[kept].bincount(minlength=len(self))
        names = tuple(name for name, length in zip(self.names, lengths.tolist(), strict=True) if length)
        return self._taking(kept.nonzero()[:, 0], names, lengths[lengths > 0])

    def _taking(self, rows: Tensor, names: tuple[str, ...], lengths: Tensor) -> "Tracks":
        columns: Any = {name: values[rows] for name in _BY_ROW if (values := getattr(self, name)) is not None}
        stamps = None if self.stamps is None else self.stamps[rows.numpy()]
        return replace(self, names=names, lengths=lengths, stamps=stamps, **columns)

    def rows(self, indices: Tensor) -> Tensor:
        """Where the rows of ``select(indices)`` lie in these tracks: ``result[tracks.rows(bucket)] = flat``."""
        lengths = self.lengths[indices]
        shift = _starts(self.lengths)[indices] - _starts(lengths)
        return torch.arange(int(lengths.sum())) + shift.repeat_interleave(lengths)

    def timed_for(self, model: nn.Module) -> "Tracks":
        """With the ``feedthrough`` of the `StateSpace` in ``model`` (or in a filter), if it has one."""
        space = state_space_in(model)
        return self if space is None else replace(self, feedthrough=space.feedthrough)

    def padded(self) -> Batch:
        """All the tracks as one batch, as long as the longest. See :meth:`buckets` where lengths differ widely."""
        filled = _filled(self.lengths, int(self.lengths.max()) if len(self) else 0)

        def pad(values: Tensor, fill: float) -> Tensor:
            result = values.new_full((*filled.shape, *values.shape[1:]), fill)
            result[filled] = values
            return result

        dt, control = self.steps()
        return Batch(
            pad(self.position, torch.nan), pad(dt, 0.0), None if control is None else pad(control, 0.0), self.lengths
        )

    def steps(self) -> tuple[Tensor, Tensor | None]:
        """The ``dt`` ``(rows,)`` and the ``control`` ``(rows, ...)`` of the step into each row, as in `Batch`."""
        return self._steps(), self._controls(previous_rows(self), slice(None))

    def continued(self) -> tuple[Tensor, Tensor | None]:
        """The ``dt`` and ``control`` of `padded` with one more column. After its end a track takes the typical step,
        with the input, the station and the accuracy of its last row."""
        columns, starts = torch.arange(int(self.lengths.max()) + 1), _starts(self.lengths)[:, None]
        last = self.lengths[:, None] - 1
        rows, before = (starts + own.clamp_min(0).minimum(last) for own in (columns, columns - 1))
        return self._steps()[rows].masked_fill(columns > last, self.typical_step), self._controls(before, rows)

    def _controls(self, before: Tensor, rows: Tensor | slice) -> Tensor | None:
        sources = ((self.control, rows if self.feedthrough else before), (self.station, rows), (self.accuracy, rows))
        parts = [values[chosen] for values, chosen in sources if values is not None]
        return torch.cat(parts, -1) if parts else None

    def buckets(self, max_cells: int = 2_000_000, *, filled: float = 0.25) -> list[Tensor]:
        """Indices of groups of tracks of similar length, longest first; each track is in exactly one group.

        A padded group has at most ``max_cells`` cells (tracks times rows), unless it is one track longer than that,
        and at least the share ``filled`` of its cells are filled. Groups are otherwise as large as possible, because
        a filter pays for every step of every group.
        """
        lengths, order = self.lengths.sort(descending=True, stable=True)
        groups, start = [], 0
        while start < len(self):
            longest = int(lengths[start])
            rows = lengths[start : start + max(1, max_cells // longest)].cumsum(0)
            size = int((rows >= filled * longest * torch.arange(1, len(rows) + 1).double()).sum())
            groups.append(order[start : start + size].sort().values)
            start += size
        return groups

    def _steps(self) -> Tensor:
        return self.time - self.time[previous_rows(self)]


def previous_rows(tracks: Tracks) -> Tensor:
    """The row before each row in its track; a first row stands for itself."""
    previous = torch.arange(len(tracks.time)) - 1
    previous[_starts(tracks.lengths)] += 1
    return previous


def _starts(lengths: Tensor) -> Tensor:
    return lengths.cumsum(0) - lengths


def _filled(lengths: Tensor, steps: int) -> Tensor:
    return torch.arange(steps, device=lengths.device) < lengths[:, None]
