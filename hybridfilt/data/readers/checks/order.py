"""Refuse a time that does not put the rows in their order."""

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.checks.outcomes import SeveralTracksError
from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.clocks import kind_of_time
from hybridfilt.data.readers.common.motion import Motion
from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.values.draft import Draft

_ORDER_SAMPLE = 50_000  # rows
_FEWEST_ROWS = 6  # of a track whose order says anything
_NUMBER_THE_ROWS = "data.columns.time=none, with the time between rows as data.dt"


def check_resolution(draft: Draft, options: Options) -> None:
    """Notice times that stand still while the position moves on: a clock that is coarse, or was never set."""
    roles, motion, header = draft.roles, draft.motion, draft.table.header
    if not motion.has_many_clashes:
        return
    head = draft.head_motion(_ORDER_SAMPLE)
    as_written = head.in_file_order()
    moves_on = as_written.persistence > 0.2
    ticks = int((head.time_steps > 0).sum())
    is_unset = len(head) >= 5 and ticks <= len(np.unique(head.track)) and head.clashes >= 0.6 * len(head)
    is_coarse = (as_written.time_steps >= 0).all()
    if not moves_on or not (is_unset or is_coarse):
        return
    _refuse_if_partial(draft, "repeats while the position moves on")
    defect = "hardly changes" if is_unset else "is too coarse"
    fault = f"{header.listing(roles.time)} {defect}: {motion.clashes:,} rows move on at a repeated time"
    is_callers_choice = options.track == () or (options.time and roles.track)
    if not is_callers_choice and (is_unset or not roles.track):
        raise InputError(f"the times are unusable, as {fault}; give {_NUMBER_THE_ROWS}, or name a finer time.")
    draft.table.notes.append(f"{fault}. If the rows are equal steps, give {_NUMBER_THE_ROWS}.")


def check_order(draft: Draft, options: Options) -> None:
    """Refuse a time that shuffles rows which form a smooth path as they stand. If the caller named it, only say so."""
    motion, rows = draft.motion, len(draft.track)
    if not (np.diff(motion.rows)[motion.joined] < 0).any():
        return
    samples = [np.arange(min(rows, _ORDER_SAMPLE))]
    if rows > _ORDER_SAMPLE:  # the time may start again only after the first rows
        samples.append(np.arange(0, rows, rows // _ORDER_SAMPLE + 1))
    if not any(_is_shuffled(draft.motion_of(sample)) for sample in samples):
        return
    _refuse_if_partial(draft, "starts again, and would shuffle rows that are in order")
    table, roles, header = draft.table, draft.roles, draft.table.header
    fault = (
        f"{header.listing(roles.time)} starts again within a track, and sorting by it shuffles rows that were in order"
    )
    cures = ["if it is only a part of the time, give all parts in data.columns.time"]
    spare = (index for index in table.columns if index not in roles.used and cells.distinct(table.columns[index]) > 1)
    if dates := [index for index in spare if kind_of_time(table, index) == "date"]:
        cures[0] += f", as in {header.as_value(dates[:1] + roles.time)}"
    if "time_zone" in table.keys and options.time_zone is None:
        cures.append("if the clocks went back, give data.time_zone")
    cures.append(f"if the rows are equal steps, give {_NUMBER_THE_ROWS}")
    cures.append("if each start is a new track, name their column with data.columns.track")
    if options.time is None and options.track != ():
        raise SeveralTracksError(f"{fault}; {'; '.join(cures)}.")
    if draft.roles.track or options.track is not None or not motion.clashes:
        table.notes.append(f"{fault}; {'; '.join(cures)}.")


def _refuse_if_partial(draft: Draft, fault: str) -> None:
    header, roles = draft.table.header, draft.roles
    if roles.fuller_time:
        raise InputError(
            f"{header.listing(roles.time)} is only a part of the time: it {fault}; "
            f"give data.columns.time={header.as_value(roles.fuller_time)}."
        )


def _is_shuffled(motion: Motion) -> bool:
    """Whether sorting by the time puts long steps into a path that has none in file order."""
    motion = motion.taking(np.bincount(motion.track)[motion.track] >= _FEWEST_ROWS)
    as_written = motion.in_file_order()
    ticks = as_written.time_steps
    if not len(ticks):
        return False
    if (ticks > 0).sum() < 1.5 * (ticks < 0).sum():  # it goes up and down, so it may be no time at all
        is_smooth = motion.points.shape[1] > 1 and as_written.persistence > 0.7
        return is_smooth and motion.mean_step > 4 * as_written.mean_step
    usual = np.quantile(as_written.steps, 0.9)
    if (motion.steps > 1.9 * usual).sum() >= 4 and motion.mean_step > 1.9 * as_written.mean_step:
        return True
    is_torn = motion.steps.max() > 3 * usual > 0 and motion.mean_step > as_written.mean_step
    return bool(is_torn) and _wraps(as_written, usual)


def _wraps(as_written: Motion, usual_step: float) -> bool:
    """Whether an even clock jumps back, as a counter does that overflows, while the path goes on without a jump."""
    ticks = np.where(as_written.joined, np.diff(as_written.time), np.nan)
    for fall in np.flatnonzero((ticks < 0) & (as_written.distances <= 2 * usual_step))[:100].tolist():
        around = np.concatenate([ticks[max(0, fall - 2) : fall], ticks[fall + 1 : fall + 3]])
        if len(around) == 4 and (around > 0).all() and around.sum() < -ticks[fall]:
            return True
    return False
