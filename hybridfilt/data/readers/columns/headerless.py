"""Give roles to columns without names, from the structure of their values."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.roles import Roles
from hybridfilt.data.readers.common.table import Floats, Table
from hybridfilt.data.readers.common.units import FRAME, PIXEL

MOT = "MOTChallenge boxes"
_SAMPLE = 20_000


def guess_roles(table: Table, roles: Roles, options: Options) -> None:
    """Complete ``roles``, and note what was assumed."""
    loaded = [index for index in sorted(table.columns) if not cells.absent(table.columns[index]).all()]
    head = Table("", table.header, {i: table.columns[i][:_SAMPLE] for i in loaded}, table.rows[:_SAMPLE])
    head.separator, head.place = table.separator, table.place
    numbers = Numbers(head, loaded, options.decimal)
    values = {index: numbers.floats(index) for index in loaded if _kind(head, index) == "number"}
    if not roles.used and options.time is None and list(values) == list(range(len(loaded))) and len(loaded) >= 6:
        matrix = np.column_stack(list(values.values()))
        if _known_format(table, roles, matrix[~np.isnan(matrix).any(axis=1)]):
            return

    given = bool(roles.position) and options.time is not None
    spare = [index for index in loaded if index not in roles.used]
    if options.track is None and spare and _kind(head, spare[0]) == "text":
        roles.track = [spare.pop(0)]
    if options.time is None and spare and (len(spare) > 1 or roles.position):
        first = spare[0]
        if _kind(head, first) == "date" or (first in values and _is_time(values[first], roles, spare, options)):
            roles.time = [spare.pop(0)]
    if not roles.position:
        timed = bool(roles.time) or options.time is not None or options.dt is not None
        if not 1 <= len(spare) <= (3 if timed else 2) or not set(spare) <= values.keys():
            raise InputError(
                f"it has {len(loaded)} columns and no header, and its layout is not clear from the values; give "
                "indices from 0, as in data.columns.track=0 data.columns.time=1 data.columns.position=[2,3]."
            )
        roles.position = spare
    if not given:
        meaning = dict(zip(roles.position, "xyz", strict=False))
        meaning |= dict.fromkeys(roles.track, "track") | dict.fromkeys(roles.time, "time")
        layout = ", ".join(f"{index} = {meaning[index]}" for index in sorted(meaning))
        table.notes.append(f"There is no header; the columns are assumed to be {layout} (data.columns chooses).")


def _kind(table: Table, index: int) -> str:
    sample = cells.sample(table.columns[index], 12)
    if 2 * sum(map(cells.is_value, sample)) <= len(sample):
        return "text"
    return "date" if any(":" in cell or "/" in cell or cell[1:].count("-") > 1 for cell in sample) else "number"


def _is_time(values: Floats, roles: Roles, spare: list[int], options: Options) -> bool:
    """Time rises with few repeats, or would rise in equal steps if the rows were in order."""
    values = values[~np.isnan(values)]
    steps = np.diff(np.unique(values))
    if not len(steps):
        return len(values) == 1
    typical = np.median(steps)
    even = bool((np.abs(steps / typical - 1) < 0.1).mean() > 0.8)
    if options.dt is not None and (values % 1).any() and not (even and abs(typical / options.dt - 1) < 0.05):
        return False
    rising = bool((np.diff(values) >= 0).mean() > 0.98)
    if roles.track:
        return even or bool((np.diff(values) >= 0).mean() > 0.8)
    if len(steps) + 1 < 0.6 * len(values):
        return False
    if len(spare) == 2 and not roles.position:  # time and x, or x and y
        return rising and even
    return rising or (even and len(steps) > 5)


def _known_format(table: Table, roles: Roles, values: Floats) -> bool:
    rows, width = values.shape
    if not rows:
        return False
    if width in (12, 13, 16):
        start = width % 4
        rotation = values[:, start : start + 12].reshape(rows, 3, 4)[:, :, :3]
        if np.median(np.abs(rotation @ rotation.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))) < 0.02:
            table.format = "KITTI poses"
            roles.time, roles.position = [0][:start], [start + 3, start + 7, start + 11]
            roles.position_units = ("m",) * 3
            table.notes.append("The position is each pose matrix's translation. KITTI itself is at 10 Hz: data.dt=0.1.")
            return True
    norms = np.linalg.norm(values[:, 4:8], axis=1)  # of the quaternion, which is 0 where only positions are known
    if (width >= 8 and np.median(np.abs(norms - 1)) < 0.02) or (width == 8 and not norms.any()):
        nanoseconds = values[0, 0] > 1e15
        table.format = "EuRoC poses" if nanoseconds else "TUM poses"
        roles.time, roles.position, roles.position_units = [0], [1, 2, 3], ("m",) * 3
        roles.time_unit = "s" if values[0, 0] < 1e10 and (values[:, 0] % 1).any() else ""
        table.notes.append("There is no header; the columns are assumed to be time, x, y, z and a quaternion.")
        return True
    if width <= 10 and _are_boxes(values):
        table.format = MOT
        roles.time, roles.track, roles.position, roles.size = [0], [1], [2, 3], [4, 5]
        roles.position_units, roles.time_unit = (PIXEL, PIXEL), FRAME
        table.notes.append("There is no header; the columns are assumed to be frame, id, left, top, width, height.")
        if width == 9 and (values[:, 6] == 0).any():
            table.notes.append("Boxes that the ground truth flags to be ignored in scoring are kept like the rest.")
        return True
    return False


def _are_boxes(values: Floats) -> bool:
    """Whole frames and ids, then boxes with a size, then (if there is one) a confidence or a flag."""
    if (values[:, :2] % 1).any() or values[:, 0].min() < 0 or values[:, 1].min() < -1:
        return False
    tracked = values[values[:, 1] >= 0]
    if len(tracked) > 3 and len(np.unique(tracked[:, 1])) == len(tracked):
        return False
    return bool((values[:, 4:6] > 0).mean() > 0.98) and values.shape[1] >= 7
