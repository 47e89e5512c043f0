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
    plain = (np.bincount(earlier, minlength=spots)[earlier] == 1) & (np.bincount(later, minlength=spots)[later] == 1)
    start = np.arange(spots)
    start[later[plain]] = earlier[plain]
    while not np.array_equal(start[start], start):
        start = start[start]
    whole = np.bincount(lineage[earlier], minlength=len(names)) == 0  # lineages without links stay as they are
    first = np.zeros(len(names), dtype=np.int64)
    first[lineage] = np.arange(spots)
    starts, codes = np.unique(np.where(whole[lineage], first[lineage], start), return_inverse=True)

    owners = lineage[starts].tolist()
    parts, seen, result = Counter(owners), Counter[int](), [""] * len(starts)
    taken = set(names)
    for track in np.argsort(time[starts], kind="stable").tolist():
        owner = owners[track]
        result[track] = names[owner]
        while parts[owner] > 1 and result[track] in taken:
            seen[owner] += 1
            result[track] = f"{names[owner]}.{seen[owner]}"
    return result, codes


def infer_links(lineage: Integers, time: Floats, position: Floats) -> Integers:
    """Links ``(links, 2)`` within each lineage that has several spots at one time, nearest pairs first."""
    order = np.lexsort((time, lineage))
    same = (np.diff(lineage[order]) == 0) & (np.diff(time[order]) == 0)
    branched = np.isin(lineage[order], lineage[order][1:][same & np.diff(position[order], axis=0).any(axis=1)])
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
        waiting = {end: age for end in ends if end not in taken and (age := waiting.get(end, 0) + 1) < _LONGEST_GAP}
    return np.array(links, dtype=np.int64).reshape(-1, 2)


def _nearest_pairs(distance: Floats, recent: int) -> dict[int, int]:
    """A row for every column: one to one among the ``recent`` first rows, then the nearest row for what is left."""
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
