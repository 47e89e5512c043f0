"""Decides where in the loop over time each node is computed, and where in the scratch memory it is kept.

This is loop-invariant code motion. A node's *level* says what it changes with, and so in which loop it is computed:
once for a call, for each track, for each step, or for each track at each step.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.lowering.program import Program

ONCE, BY_TRACK, BY_TIME = 0, 1, 2  # a level is the bitwise "or" of these
LEVELS = (ONCE, BY_TRACK, BY_TIME, BY_TRACK | BY_TIME)
_ALIGNMENT = 16  # numbers


class Signature(NamedTuple):
    """What a kernel is specialised to: how its inputs vary, and how they lie in memory.

    Attributes:
        levels: what each input changes with.
        dense: for each input, whether neighbouring tracks are neighbours in memory.
    """

    levels: tuple[int, ...]
    dense: tuple[bool, ...]

    @property
    def uses_lanes(self) -> bool:
        """Whether any input differs between tracks, so that the tracks go in the vector lanes."""
        return any(level & BY_TRACK for level in self.levels)

    def one_at_a_time(self) -> "Signature":
        """The signature in which a kernel runs each track by itself."""
        return Signature(tuple(level & BY_TIME for level in self.levels), (False,) * len(self.dense))


class Schedule:
    """The order of a program's nodes at each level. Tracks run in the vector lanes at the levels that have them.

    Attributes:
        levels: of each node.
        inputs, results: the level of each.
        order: the nodes of each level.
    """

    def __init__(self, program: Program, signature: Signature) -> None:
        self.program = program
        self.inputs = [
            level | BY_TIME if index < program.carried else level for index, level in enumerate(signature.levels)
        ]
        while True:  # to a fixed point: a carried value that starts as shared may come to differ between tracks
            self.levels = self._propagate_levels()
            self.results = [BY_TIME | self._level_of(value) for value in program.values]
            carried = [old | new for old, new in zip(self.inputs, self.results[: program.carried], strict=False)]
            if carried == self.inputs[: program.carried]:
                break
            self.inputs[: program.carried] = carried
        self.results[: program.carried] = carried
        self.order = {level: [node for node in program.live if self.levels[node] == level] for level in LEVELS}
        for level in (ONCE, BY_TIME):
            self.order[level] = self._calls_together(self.order[level])

    @property
    def fits_lanes(self) -> bool:
        """Whether tracks can go in the vector lanes. They cannot if a buffer differs between tracks, since the loop
        that fills it uses the lanes for its elements."""
        program = self.program
        levels = [self.levels.get(buffer, ONCE) for buffer in program.graph.sizes]
        levels += [level for level, value in zip(self.results, program.values, strict=True) if isinstance(value, int)]
        return not any(level & BY_TRACK for level in levels)

    def _level_of(self, value: Sequence[int] | int) -> int:
        level = ONCE
        for node in [value] if isinstance(value, int) else value:
            level |= self.levels[node]
        return level

    def _propagate_levels(self) -> dict[int, int]:
        levels, nodes = dict[int, int](), self.program.graph.nodes
        for node in self.program.live:
            operation, arguments, detail = nodes[node]
            level = self.inputs[detail[0]] if operation in ("input", "read") else ONCE
            for argument in arguments:
                level |= levels[argument]
            levels[node] = level
        return levels

    def _calls_together(self, order: list[int]) -> list[int]:
        """Put calls of one function side by side where none waits for another, so that they can share a vector."""
        nodes, depth = self.program.graph.nodes, dict[int, int]()  # the longest chain of calls up to each node
        for node in order:
            operation, arguments, _ = nodes[node]
            depth[node] = max((depth.get(argument, 0) for argument in arguments), default=0) + (operation in FUNCTIONS)

        def rank(node: int) -> tuple[int, bool, str]:
            operation = nodes[node].operation
            return (depth[node], False, operation) if operation in FUNCTIONS else (depth[node], True, "")

        return sorted(order, key=rank)

    def place_buffers(self) -> tuple[dict[int, int], np.ndarray]:
        """Where each buffer starts, and the first content of that part of the scratch memory.

        A buffer that lives within one step frees its place after its last use, so that a step stays in the cache.
        """
        program, graph = self.program, self.program.graph
        order = [*self.order[ONCE], *self.order[BY_TIME]]
        last_use = {argument: node for node in order for argument in graph.nodes[node].arguments}
        lasting = {node for node in order if self.levels[node] == ONCE or graph.nodes[node].operation == "read"}
        lasting.update(value for value in program.values if isinstance(value, int))
        lasting.update(item for node in self.order[BY_TRACK | BY_TIME] for item in graph.nodes[node].arguments)
        buffers = [node for node in order if node in graph.sizes]
        places, taken, end = dict[int, int](), dict[int, tuple[int, int]](), 0
        for node in sorted(order, key=lambda node: node not in lasting):  # the lasting ones first
            if node in graph.sizes:
                size = padded(graph.sizes[node])
                start = _first_gap(sorted(taken.values()), size)
                places[node], taken[node] = start, (start, start + size)
                end = max(end, start + size)
            for argument in () if node in lasting else graph.nodes[node].arguments:
                if last_use[argument] == node and argument not in lasting:
                    taken.pop(argument, None)
        content = np.zeros(end, graph.real)
        for node in buffers:
            if graph.nodes[node].operation == "table":
                content[places[node] :][: graph.sizes[node]] = np.frombuffer(graph.nodes[node].detail)
        return places, content


def padded(size: int) -> int:
    """The least multiple of the alignment above ``size``."""
    return _ALIGNMENT * (size // _ALIGNMENT + 1)


def _first_gap(taken: list[tuple[int, int]], size: int) -> int:
    """The start of the first free range of this ``size`` among sorted ranges (begin, end)."""
    start = 0
    for begin, end in taken:
        if begin - start >= size:
            break
        start = end
    return start
