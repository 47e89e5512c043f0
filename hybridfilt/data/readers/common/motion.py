"""Measures of the motion that a reading gives. A wrong reading shows as long steps, or as two places at one time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hybridfilt.data.readers.common.table import Floats, Integers, Mask

_EARTH_RADIUS = 6.371e6
MANY_CLASHES = 0.3  # as a share of the rows


@dataclass(frozen=True)
class Motion:
    """Rows with a position, track after track. A step leads from one row to the next of the same track.

    A *clash* is a row with the same track and time as the row before it, but another position.

    Attributes:
        rows: ``(n,)``, each row's index in its table.
        track: ``(n,)``.
        time: ``(n,)``.
        points: ``(n, dims)``.
    """

    rows: Integers
    track: Integers
    time: Floats
    points: Floats

    @classmethod
    def of(cls, track: Integers, time: Floats, points: Floats, order: Integers | None = None) -> "Motion":
        """The motion of a table's rows, by default in the order of track and time."""
        order = np.lexsort((time, track)) if order is None else order
        if np.isnan(points).any():
            order = order[~np.isnan(points[order]).any(axis=1)]
        return cls(order, track[order], time[order], points[order])

    def __len__(self) -> int:
        return len(self.rows)

    def taking(self, chosen: Integers | Mask | slice) -> "Motion":
        """Some of the rows, or all in another order."""
        return Motion(self.rows[chosen], self.track[chosen], self.time[chosen], self.points[chosen])

    def regrouped(self, track: Integers) -> "Motion":
        """The same rows in other tracks ``(n,)``, in the order of time."""
        return Motion(self.rows, track, self.time, self.points).taking(np.lexsort((self.rows, self.time, track)))

    def divided(self, groups: Integers) -> "Motion":
        """Each track divided into ``groups`` ``(n,)``."""
        return self.regrouped(self.track * (groups.max(initial=0) + 1) + groups)

    def in_file_order(self) -> "Motion":
        """Each track's rows as the file has them."""
        return self.taking(np.lexsort((self.rows, self.track)))

    def sample(self, stretches: int = 4, length: int = 5_000) -> "Motion":
        """Evenly spread stretches of a long motion, as tracks of their own; all of a short one."""
        if len(self) <= stretches * length:
            return self
        starts = np.linspace(0, len(self) - length, stretches).astype(np.int64)
        part = self.taking((starts[:, None] + np.arange(length)).ravel())
        return Motion(part.rows, part.track * stretches + np.arange(len(part)) // length, part.time, part.points)

    @cached_property
    def joined(self) -> Mask:
        """``(n - 1,)``: whether a row and the next are of one track."""
        return np.diff(self.track) == 0

    @cached_property
    def distances(self) -> Floats:
        """``(n - 1,)``: from each row to the next."""
        moves = np.diff(self.points, axis=0)
        return np.sqrt(np.einsum("ij,ij->i", moves, moves))

    @cached_property
    def steps(self) -> Floats:
        """The lengths of all steps."""
        return self.distances[self.joined]

    @property
    def mean_step(self) -> float:
        """The mean length of a step, or infinity if there is none."""
        return float(self.steps.mean()) if len(self.steps) else np.inf

    @property
    def typical_step(self) -> float:
        """The median length of the steps that move, or 0 if none does."""
        return median(self.steps[self.steps > 0])

    @cached_property
    def time_steps(self) -> Floats:
        """The durations of all steps."""
        return np.diff(self.time)[self.joined]

    @property
    def typical_time_step(self) -> float:
        """The median duration of the steps that take time, or 0 if none does."""
        return median(self.time_steps[self.time_steps > 0])

    @cached_property
    def clashing(self) -> Mask:
        """``(n - 1,)``: whether the next row has the same track and time, but another position."""
        repeated = self.joined & (np.diff(self.time) == 0)
        return repeated & (self.distances > 0) if repeated.any() else repeated

    @property
    def clashes(self) -> int:
        """The number of rows that repeat their track's time at another position."""
        return int(self.clashing.sum())

    @property
    def has_many_clashes(self) -> bool:
        """Whether clashes are the rule, and no accident of a few rows."""
        return self.clashes >= max(3, MANY_CLASHES * len(self))

    @property
    def persistence(self) -> float:
        """The autocorrelation of successive steps: near 1 for smooth motion, below 0 for motion to and fro."""
        moves = np.diff(self.points, axis=0) * self.joined[:, None]
        total = float((moves**2).sum())
        return float((moves[1:] * moves[:-1]).sum()) / total if total else 0.0


def median(values: Floats) -> float:
    """The median, or 0 if there are no values."""
    return float(np.median(values)) if len(values) else 0.0


def on_globe(degrees: Floats) -> Floats:
    """Points ``(n, 3)`` in metres for latitudes and longitudes, so that the date line and the poles are no edges."""
    latitude, longitude = np.radians(degrees[:, 0]), np.radians(degrees[:, 1])
    ring = np.cos(latitude)
    return _EARTH_RADIUS * np.column_stack([ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)])


def track_and_time(values: Floats) -> tuple[int, int] | None:
    """Which of the first two columns of numbers is the track and which the time, if the next two show it.

    The track column has whole numbers that repeat. Within a track no time repeats, and steps are short.
    """
    found: dict[tuple[int, int], float] = {}
    for track, time in ((0, 1), (1, 0)):
        tracked = values[values[:, track] != -1]  # trackers give that id to detections that are in no track
        names, codes = np.unique(tracked[:, track], return_inverse=True)
        if not (names % 1).any() and 2 <= len(names) <= len(tracked) / 2:
            motion = Motion.of(codes, tracked[:, time], tracked[:, 2:4])
            if motion.clashes <= 0.02 * len(values):
                found[track, time] = motion.mean_step
    if len(found) == 2 and 2 * min(found.values()) >= max(found.values()):  # neither is clearly the better
        return None
    return min(found, key=found.__getitem__, default=None)
