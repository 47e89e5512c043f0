"""Writes a program's whole loop over tracks and time as one LLVM function::

    for each tile of tracks:
        level ONCE: the nodes that depend on neither the track nor the time
        for each block of the tile:   level BY_TRACK
        for each step:
            level BY_TIME
            for each block of the tile:   level BY_TRACK | BY_TIME

A block is as many tracks as a vector has lanes. If no input differs between tracks, a tile is one track.

A number that another level or the next step needs is spilled to a *slot*. The scratch memory holds the buffers, then
the slots that all tracks share, then the slots of each block.

The function's one argument is a table of 64-bit integers. The fields of `HEADER` come first. Then each input and each
result has four: its address, and its strides between elements, between steps and between tracks.
"""

import collections
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.machine.buffers import Buffers
from hybridfilt.native.machine.schedule import BY_TIME, BY_TRACK, ONCE, Schedule, Signature, padded
from hybridfilt.native.machine.writer import Integer, Value, Writer, stored_as

HEADER = (
    "steps",  # how many to run
    "first",  # the first track
    "last",  # one past the last track
    "scratch",  # the address of the scratch memory
    "indices",  # the address of the gathers' index tables
    "stop",  # the caller sets this to end the kernel early
    "guard",  # the kernel sets this if its guard fails
)
_FIELDS_A_PORT = 4
_TILE_BYTES = 2**17  # for the slots of one tile's blocks, so that they stay in the L2 cache
_MOST_BLOCKS = 64


class Source(NamedTuple):
    """A kernel's text, the routines that it calls, and the memory that it starts with."""

    text: str
    symbols: list[str]
    scratch: np.ndarray
    indices: np.ndarray


class _Cursor(NamedTuple):
    """Where an input or a result lies at the present step and block, and its strides."""

    pointer: str
    element_stride: str
    time_stride: str
    track_stride: str


class KernelWriter:
    """Generates the LLVM IR of a scheduled program, for one signature."""

    def __init__(self, schedule: Schedule, signature: Signature) -> None:
        self._schedule, self._signature, self._program = schedule, signature, schedule.program
        self._graph, self._writer = schedule.program.graph, Writer(schedule.program.graph.real)
        self._lanes = self._writer.lanes if signature.uses_lanes else 1
        self._ports = [*self._program.inputs, *self._program.results]
        places, self._content = schedule.place_buffers()
        self._buffers = Buffers(self._writer, self._graph, places)
        self._slots: dict[object, int] = {}  # for a node, for a carried (input, element), and for "guard"
        self._shared_slots = self._block_slots = 0  # how many there are
        self._spilled = self._needed_elsewhere()
        self._reserve_slots()
        self._inputs = {
            (node.operation, *node.detail): number
            for number in self._program.live
            if (node := self._graph.nodes[number]).operation in ("input", "read")
        }
        # What follows describes the place in the function that is being written.
        self._level, self._block = ONCE, ""
        self._time: Integer = 0
        self._track: Integer = 0
        self._values: dict[int, Value] = {}
        self._cursors: dict[int, _Cursor] = {}

    def source(self) -> Source:
        writer, carried = self._writer, range(self._program.carried)
        block_bytes = writer.itemsize * self._lanes * self._block_slots
        blocks = max(1, min(_MOST_BLOCKS, _TILE_BYTES // (block_bytes + 1)))
        tile = blocks * self._lanes if self._lanes > 1 else 1
        with writer.loop("%last", "%first", tile) as start:
            for level in self._each_level(start, tile, ONCE):
                self._compute(level)
                self._start_carrying(index for index in carried if self._schedule.inputs[index] == level | BY_TIME)
            with writer.loop("%steps") as self._time:
                stop = writer.emit("load volatile i64, ptr %stop")
                writer.return_if(writer.emit(f"icmp ne i64 {stop}, 0"))
                for level in self._each_level(start, tile, BY_TIME):
                    self._compute(level)
            self._time = 0
            for level in self._each_level(start, tile, BY_TIME):
                self._finish_carrying(index for index in carried if self._schedule.inputs[index] == level)
        scratch = np.pad(self._content, (0, self._shared_size + blocks * self._lanes * self._block_slots))
        symbols = sorted(name for name in writer.declarations if "." not in name)  # not intrinsics or constants
        return Source(self._text(), symbols, scratch, np.array(self._buffers.indices or [0], np.int32))

    def _text(self) -> str:
        opening = ["%info = alloca i32"]
        for place, name in enumerate(HEADER):
            address = f"getelementptr i64, ptr %table, i64 {place}"
            if name in ("stop", "guard"):  # these change during the call, so they are kept as pointers
                opening.append(f"%{name} = {address}")
            else:
                kind = "ptr" if name in ("scratch", "indices") else "i64"
                opening += [f"%{name}.field = {address}", f"%{name} = load {kind}, ptr %{name}.field"]
        head = 'define void @run(ptr %table) nounwind "min-legal-vector-width"="512" {\nentry:'
        return "\n".join([*self._writer.declarations.values(), head, *opening, *self._writer.lines, "ret void", "}"])

    def _needed_elsewhere(self) -> set[int]:
        """The numbers that are computed at one level and used at another."""
        levels, graph, program = self._schedule.levels, self._graph, self._program
        uses = [(argument, levels[node]) for node in program.live for argument in graph.nodes[node].arguments]
        uses.append((program.guard, levels[program.guard] | BY_TIME))
        for value, level in zip(program.values, self._schedule.results, strict=True):
            if isinstance(value, list):
                uses += [(node, level) for node in value]
        return {node for node, level in uses if levels[node] != level} - graph.constants.keys() - graph.sizes.keys()

    def _reserve_slots(self) -> None:
        schedule, program = self._schedule, self._program
        wanted: list[tuple[object, int]] = [(node, schedule.levels[node]) for node in sorted(self._spilled)]
        wanted.append(("guard", schedule.levels[program.guard]))
        for index, value in enumerate(program.values[: program.carried]):
            if isinstance(value, list):
                wanted += [((index, place), schedule.inputs[index]) for place in range(len(value))]
        for key, level in wanted:
            if level & BY_TRACK:
                self._slots[key] = self._block_slots
                self._block_slots += 1
            else:
                self._slots[key] = self._shared_slots
                self._shared_slots += 1

    @property
    def _shared_size(self) -> int:
        """The shared slots with their padding, which keeps the blocks' slots aligned."""
        return padded(self._shared_slots)

    def _slot(self, key: object, level: int) -> str:
        if level & BY_TRACK:
            return self._writer.offset(self._block, self._slots[key], self._lanes)
        return self._writer.offset("%scratch", len(self._content) + self._slots[key])

    def _each_level(self, start: str, tile: int, timing: int) -> Iterable[int]:
        """Yield the level ``timing``, and then its level by track from within a loop over the tile's blocks."""
        writer = self._writer
        self._level, self._track, self._values, self._cursors = timing, start, {}, {}
        yield timing
        if self._lanes > 1:
            count = writer.integer("smin", writer.integer("sub", "%last", start), tile)
            blocks = writer.offset("%scratch", len(self._content) + self._shared_size)
            with writer.loop(count, step=self._lanes) as within:
                final = writer.integer("sub", "%last", self._lanes)  # the last block overlaps the one before
                self._track = writer.integer("smin", writer.integer("add", start, within), final)
                self._block = writer.offset(blocks, within, self._block_slots)
                self._level, self._values, self._cursors = timing | BY_TRACK, {}, {}
                yield self._level

    @property
    def _width(self) -> int:
        return self._lanes if self._level & BY_TRACK else 1

    def _compute(self, level: int) -> None:
        """Write the nodes of a level. Each result is stored as soon as it is known, which frees its register."""
        program, schedule, nodes = self._program, self._schedule, self._graph.nodes
        wanted = collections.defaultdict(list)  # for each node, the (result, element) pairs that it is stored in
        for index, value in enumerate(program.values):
            if schedule.results[index] == level and not isinstance(value, int):
                for place, node in enumerate(value):
                    wanted[node].append((index, place))
        for operation, run in itertools.groupby(schedule.order[level], lambda node: nodes[node].operation):
            if operation in ("constant", "input"):  # these are fetched at their first use
                continue
            group = list(run)
            if operation in FUNCTIONS and self._width == 1:
                self._call_together(operation, group)
            for node in group:
                if node in self._graph.sizes:
                    self._fill(node)
                else:
                    self._value(node)
                    self._store_results(node, wanted.pop(node, ()))
        for node in schedule.order[level]:
            if node in self._spilled:
                self._writer.store(self._value(node), self._slot(node, level))
        for node, places in wanted.items():
            self._store_results(node, places)
        if level == schedule.levels[program.guard] | BY_TIME:
            slot = self._slot("guard", level)
            total = self._writer.compute("add", [self._writer.load(slot, self._width), self._value(program.guard)])
            self._writer.store(total, slot)
        if level == BY_TIME:
            self._store_buffer_results()

    def _call_together(self, function: str, group: list[int]) -> None:
        """Evaluate neighbouring calls of one function as one vector, unless one of them needs another's result."""
        writer, nodes = self._writer, self._graph.nodes
        for start in range(0, len(group), writer.lanes):
            calls = group[start : start + writer.lanes]
            if len(calls) > 1 and not any(argument in calls for call in calls for argument in nodes[call].arguments):
                sides = zip(*(nodes[call].arguments for call in calls), strict=True)
                found = writer.compute(function, [writer.join([self._value(node) for node in side]) for side in sides])
                self._values.update(zip(calls, writer.split(found), strict=True))

    def _value(self, node: int) -> Value:
        if node not in self._values:
            self._values[node] = self._make(node)
        return self._values[node]

    def _make(self, node: int) -> Value:
        writer, width, level = self._writer, self._width, self._schedule.levels[node]
        operation, arguments, detail = self._graph.nodes[node]
        if operation == "constant":
            return writer.constant(detail, width)
        if level != self._level:
            return writer.splat(writer.load(self._slot(node, level), width if level & BY_TRACK else 1), width)
        if operation == "input":
            carried = detail[0] < self._program.carried
            return writer.load(self._slot(detail, level), width) if carried else self._load(*detail)
        if operation == "cell":
            return writer.load(self._buffers.pointer(arguments[0], detail))
        if operation == "pick":
            places = writer.split(self._value(arguments[1]))
            return writer.join([writer.load(self._buffers.at(arguments[0], place)) for place in places])
        return writer.compute(operation, [self._value(argument) for argument in arguments])

    def _fill(self, buffer: int) -> None:
        operation, _, detail = self._graph.nodes[buffer]
        if operation != "read":
            self._buffers.fill(buffer, self._value)
        elif detail[0] >= self._program.carried:
            self._read(detail[0], buffer)

    def _read(self, index: int, buffer: int) -> None:
        """Copy an input into a buffer."""
        self._cursor(index)
        with self._writer.loop(self._graph.sizes[buffer]) as place:
            self._writer.store(self._load(index, place), self._writer.offset(self._buffers.pointer(buffer), place))

    def _write(self, index: int, buffer: int) -> None:
        """Copy a buffer into a result."""
        self._cursor(len(self._program.inputs) + index)
        with self._writer.loop(self._program.results[index].size) as place:
            self._store(self._writer.load(self._writer.offset(self._buffers.pointer(buffer), place)), index, place)

    def _store_results(self, node: int, places: Iterable[tuple[int, int]]) -> None:
        """Store a number in these (result, element) places: in the record, or in the carry's slots."""
        for index, place in places:
            value = self._value(node)
            if index >= self._program.carried:
                self._store(value, index, place)
                continue
            if (old := self._inputs.get(("input", index, place))) is not None:
                self._value(old)  # load the old value before its slot is overwritten
            self._writer.store(value, self._slot((index, place), self._level))

    def _store_buffer_results(self) -> None:
        """Store the results that are buffers. The carried ones come last, as a record may hold their old values."""
        program = self._program
        for index, buffer in reversed(list(enumerate(program.values))):
            if not isinstance(buffer, int):
                continue
            old = self._inputs.get(("read", index, program.results[index].size))
            if index >= program.carried:
                self._write(index, buffer)
            elif old is not None and old != buffer:
                self._writer.copy(self._buffers.pointer(old), self._buffers.pointer(buffer), self._graph.sizes[old])

    def _start_carrying(self, indices: Iterable[int]) -> None:
        """Before the first step: load the carry into its slots and buffers, and clear the guard's sum."""
        for index in indices:
            size = self._program.inputs[index].size
            if not isinstance(self._program.values[index], int):
                for place in range(size):
                    self._writer.store(self._load(index, place), self._slot((index, place), self._level))
            if (buffer := self._inputs.get(("read", index, size))) is not None:
                self._read(index, buffer)
        if self._level == self._schedule.levels[self._program.guard] & BY_TRACK:
            self._writer.store(self._writer.constant(0, self._width), self._slot("guard", self._level))

    def _finish_carrying(self, indices: Iterable[int]) -> None:
        """After the last step: store the carry as a result, and test the guard's sum."""
        writer = self._writer
        for index in indices:
            value = self._program.values[index]
            if isinstance(value, int):
                self._write(index, value)
                continue
            for place in range(len(value)):
                self._store(writer.load(self._slot((index, place), self._level), self._width), index, place)
        if self._level == self._schedule.levels[self._program.guard] | BY_TIME:
            self._test_guard()

    def _test_guard(self) -> None:
        """Set the table's guard field if the sum is not finite in any lane, where ``sum - sum`` is not 0."""
        writer, width = self._writer, self._width
        total = writer.load(self._slot("guard", self._level), width)
        not_finite = writer.compute("ne", [writer.compute("sub", [total, total]), writer.constant(0, width)])
        bits = writer.emit(f"bitcast {writer.typed(not_finite)} to i{width}")
        before = writer.emit("load i64, ptr %guard")
        failed = writer.integer("or", before, writer.emit(f"zext i{width} {bits} to i64"))
        writer.lines.append(f"store i64 {failed}, ptr %guard")

    def _cursor(self, port: int) -> _Cursor:
        """A port's cursor, made at its first use in each level. Make it before entering an inner loop that uses it."""
        if port not in self._cursors:
            writer, element = self._writer, stored_as(self._ports[port].dtype)
            first = len(HEADER) + _FIELDS_A_PORT * port
            fields = [writer.offset("%table", first + field, element="i64") for field in range(_FIELDS_A_PORT)]
            address = writer.emit(f"load ptr, ptr {fields[0]}")
            by_element, by_time, by_track = (writer.emit(f"load i64, ptr {field}") for field in fields[1:])
            at_step = writer.offset(address, self._time if self._level & BY_TIME else 0, by_time, element)
            at_block = writer.offset(at_step, self._track, by_track, element)
            self._cursors[port] = _Cursor(at_block, by_element, by_time, by_track)
        return self._cursors[port]

    def _load(self, index: int, place: Integer) -> Value:
        writer, cursor, dtype = self._writer, self._cursor(index), self._ports[index].dtype
        pointer = writer.offset(cursor.pointer, place, cursor.element_stride, stored_as(dtype))
        if self._signature.dense[index]:
            writer.prefetch(writer.offset(pointer, 1, cursor.time_stride, stored_as(dtype)))
            return writer.load(pointer, self._width, dtype)
        if not self._signature.levels[index] & BY_TRACK:
            return writer.splat(writer.load(pointer, 1, dtype), self._width)
        lanes = [writer.offset(pointer, lane, cursor.track_stride, stored_as(dtype)) for lane in range(self._width)]
        return writer.join([writer.load(lane, 1, dtype) for lane in lanes])

    def _store(self, value: Value, index: int, place: Integer) -> None:
        """Store an element of a result. A result that differs between tracks has them side by side in memory."""
        cursor, dtype = self._cursor(len(self._program.inputs) + index), self._program.results[index].dtype
        pointer = self._writer.offset(cursor.pointer, place, cursor.element_stride, stored_as(dtype))
        if self._width > 1 and index >= self._program.carried:
            self._writer.prefetch(self._writer.offset(pointer, 1, cursor.time_stride, stored_as(dtype)))
        self._writer.store(value, pointer, dtype)
