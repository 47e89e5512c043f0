"""Cut lineages into tracks that do not branch."""

from collections import Counter
from itertools import pairwise

import numpy as np

from hybridfilt.data.readers.common import limits
from hybridfilt.data.readers.common.table import Floats, Integers

_LONGEST_GAP = 3  # frames for which a branch without a spot may still go on
_MOST_BRANCHES = 3_000


def split(names: list[str], lineage: Integers, time: Floats, links: Integers) -> tuple[list[str], Integers]:
    """Tracks that end wherever a cell divides or two merge, so that every spot is in exactly one.

    Args:
        names: The lineages' names.
        lineage: ``(spots,)``, each spot's index among them.
        time: ``(spots,)``.
        links: ``(links, 2)``, pairs of spots in either order.

    Returns:
        The tracks' names and each spot's index among them. The parts of ``A`` are ``A.1``, ``A.2``, ... by their start.
    """
    links = np.where((time[links[:, 0]] > time[links[:, 1]])[:, None], links[:, ::-1], links)
    earlier, later = links[time[links[:, 0]] < time[links[:, 1]]].T
    spots = len(lineage)
    successors, predecessors = np.bincount(earlier, minlength=spots), np.bincount(later, minlength=spots)
    unbranched = (successors[earlier] == 1) & (predecessors[later] == 1)

    # Follow the unbranched links back to each track's first spot. Every round doubles the distance covered.
    start = np.arange(spots)
    start[later[unbranched]] = earlier[unbranched]
    while not np.array_equal(start[start], start):
        start = start[start]
    unlinked = np.bincount(lineage[earlier], minlength=len(names)) == 0  # such a lineage stays one track
    representative = np.zeros(len(names), dtype=np.int64)
    representative[lineage] = np.arange(spots)
    starts, codes = np.unique(np.where(unlinked[lineage], representative[lineage], start), return_inverse=True)
    return _part_names(names, lineage[starts].tolist(), time[starts]), codes


def _part_names(names: list[str], owners: list[int], start_times: Floats) -> list[str]:
    """A name for each track of the lineages ``owners``. A number that would give another lineage's name is skipped."""
    parts, numbered, taken = Counter(owners), Counter[int](), set(names)
    result = [""] * len(owners)
    for track in np.argsort(start_times, kind="stable").tolist():
        owner = owners[track]
        result[track] = names[owner]
        while parts[owner] > 1 and result[track] in taken:
            numbered[owner] += 1
            result[track] = f"{names[owner]}.{numbered[owner]}"
    return result


def infer_links(lineage: Integers, time: Floats, position: Floats) -> Integers:
    """Links ``(links, 2)`` within each lineage that has several spots at one time, nearest pairs first."""
    order = np.lexsort((time, lineage))
    same_frame = (np.diff(lineage[order]) == 0) & (np.diff(time[order]) == 0)
    elsewhere = np.diff(position[order], axis=0).any(axis=1)
    branched = np.isin(lineage[order], lineage[order][1:][same_frame & elsewhere])
    order = order[branched]
    bounds = np.flatnonzero((np.diff(lineage[order]) != 0) | (np.diff(time[order]) != 0)) + 1
    position = np.nan_to_num(position)
    links: list[tuple[int, int]] = []
    waiting: dict[int, int] = {}  # spots without a successor, and the frames since
    for before, after in pairwise(np.split(order, bounds)):
        if lineage[before[0]] != lineage[after[0]]:
            waiting = {}
            continue
        limits.check(len(after), _MOST_BRANCHES, "spots of one track in a frame", "give data.divisions=false")
        ends = [*before.tolist(), *waiting]
        distance = np.linalg.norm(position[ends][:, None] - position[after], axis=2)
        found = _nearest_pairs(distance, len(before))
        links += [(ends[end], after[spot]) for spot, end in found.items()]
        taken = {ends[end] for end in found.values()}
        ages = {end: waiting.get(end, 0) + 1 for end in ends if end not in taken}
        waiting = {end: age for end, age in ages.items() if age < _LONGEST_GAP}
    return np.array(links, dtype=np.int64).reshape(-1, 2)


def _nearest_pairs(distance: Floats, recent: int) -> dict[int, int]:
    """A row of ``distance`` for every column.

    The first ``recent`` rows are matched one to one, greedily: each round takes the mutual nearest neighbours. A column
    that is left over takes its nearest row of all.
    """
    found: dict[int, int] = {}
    open_pairs = distance[:recent].copy()
    while len(found) < min(open_pairs.shape):
        rows = open_pairs.argmin(axis=0)
        for column in np.flatnonzero(open_pairs.argmin(axis=1)[rows] == np.arange(len(rows))).tolist():
            if column not in found:
                found[column] = int(rows[column])
        open_pairs[list(found.values())] = np.inf
        open_pairs[:, list(found)] = np.inf
    return {column: found.get(column, int(distance[:, column].argmin())) for column in range(distance.shape[1])}
