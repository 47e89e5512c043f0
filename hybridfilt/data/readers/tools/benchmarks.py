"""The formats of benchmarks for pose estimation and multi-object tracking. Most have no header."""

import numpy as np

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.motion import Motion, track_and_time
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.common.units import FRAME, PIXEL
from hybridfilt.data.readers.tools.entry import Tool

_METRES = ("m",) * 3
_LONGEST_SECONDS = 1e10  # a larger stamp since 1970 is in a finer unit than seconds


def _kitti(table: Table, values: Floats) -> Roles | None:
    """A 3 × 4 or 4 × 4 pose matrix, row by row, perhaps after a time. Its rotation must be orthogonal."""
    rows, width = values.shape
    if width not in (12, 13, 16):
        return None
    time = [0] if width == 13 else []
    start = len(time)
    rotation = values[:, start : start + 12].reshape(rows, 3, 4)[:, :, :3]
    errors = np.abs(rotation @ rotation.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    if not np.median(errors) < 0.02:
        return None
    table.notes.append("The position is each pose matrix's translation. KITTI itself is at 10 Hz: data.dt=0.1.")
    return Roles(time=time, position=[start + 3, start + 7, start + 11], position_units=_METRES)


def _tum(table: Table, values: Floats) -> Roles | None:
    """Time, position and a quaternion, which is 0 where only positions are known."""
    width, norms = values.shape[1], np.linalg.norm(values[:, 4:8], axis=1)
    if not ((width >= 8 and np.median(np.abs(norms - 1)) < 0.02) or (width == 8 and not norms.any())):
        return None
    table.notes.append("There is no header; the columns are assumed to be time, x, y, z and a quaternion.")
    in_seconds = values[0, 0] < _LONGEST_SECONDS and (values[:, 0] % 1).any()
    return Roles(time=[0], position=[1, 2, 3], position_units=_METRES, time_unit="s" if in_seconds else "")


def _euroc(table: Table, values: Floats) -> Roles | None:
    """As TUM, in nanoseconds."""
    return _tum(table, values) if values[0, 0] > 1e15 else None


def _tum_seconds(table: Table, roles: Roles) -> None:
    """The time is in seconds, unless it is whole numbers too large for that."""
    stamps = [cell for index in roles.time for cell in cells.sample(table.columns[index])]
    if not any(cell.removesuffix(".0").isdecimal() and float(cell) > _LONGEST_SECONDS for cell in stamps):
        roles.time_unit = "s"


def _mot(table: Table, values: Floats) -> Roles | None:
    if not are_boxes(values):
        return None
    table.notes.append(
        "There is no header; the columns are assumed to be frame, id, left, top, width, height (data.columns chooses)."
    )
    if values.shape[1] == 9 and (values[:, 6] == 0).any():
        table.notes.append("Boxes that the ground truth flags to be ignored in scoring are kept like the rest.")
    return Roles(track=[1], time=[0], position=[2, 3], size=[4, 5], position_units=(PIXEL, PIXEL), time_unit=FRAME)


def are_boxes(values: Floats) -> bool:
    """Whether rows of numbers are whole frames and ids, boxes with a size, and perhaps a confidence or a flag."""
    width = values.shape[1]
    if not 6 <= width <= 10:
        return False
    frames, ids, tops, sizes = values[:, 0], values[:, 1], values[:, 3], values[:, 4:6]
    if (values[:, :2] % 1).any() or frames.min() < 0 or ids.min() < -1:
        return False
    tracked = values[ids >= 0]
    if len(tracked) > 3 and len(np.unique(tracked[:, 1])) == len(tracked):  # no id repeats
        return False
    track_comes_first = track_and_time(tracked) == (0, 1)
    if track_comes_first or (len(values) > 6 and not tops.any()) or (sizes > 0).mean() <= 0.98:
        return False
    if width > 6:
        # Ground truth and results have further columns, which end in -1 or a visibility.
        return bool(np.median(values[:, 6]) <= 100 and (values[:, 6].max() <= 1 or values[:, -1].max() <= 1))
    # Six columns might be anything. A box is some pixels wide, and moves by less than its size in a frame.
    size = float(np.median(sizes, axis=0).min())
    motion = Motion.of(tracked[:, 1].astype(np.int64), tracked[:, 0], tracked[:, 2:4])
    return not motion.clashes and size >= 5 and motion.mean_step < size / 2


TOOLS = (
    Tool("KITTI poses", by_values=_kitti),
    Tool("EuRoC poses", ("timestamp prsrx",), position_unit="m", by_values=_euroc),
    Tool("TUM poses", ("timestamp tx qw",), position_unit="m", by_values=_tum, adjust=_tum_seconds),
    Tool("MOTChallenge boxes", ("bbleft bbtop",), by_values=_mot),
)
