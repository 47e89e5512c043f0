"""Writes a program's whole loop over tracks and time as one LLVM function::

    for each tile of tracks:
        what changes with nothing
        for each block of the tile:   what changes with the track
        for each step:
            what changes with time
            for each block of the tile:   what changes with both

A block is as many tracks as a vector has lanes. Where no input changes with the track, a tile is one track.

The function takes a table of whole numbers. Its `HEADER` is followed by four for each input and each result: an
address, and the strides between its elements, its steps and its tracks.
"""

import collections
import itertools
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from hybridfilt.native.lowering.graph import FUNCTIONS
from hybridfilt.native.machine.buffers import Buffers
from hybridfilt.native.machine.schedule import BY_TIME, BY_TRACK, ONCE, Form, Schedule
from hybridfilt.native.machine.writer import Integer, Value, Writer, stored_as

HEADER = ("steps", "first", "last", "scratch", "indices", "stop", "alarm")
_TILE_BYTES = 2**17  # of scratch memory for the blocks of one tile, which so stay in the second-level cache
_MOST_BLOCKS = 64


class Source(NamedTuple):
    """A kernel's text, the routines that it calls, and the memory that it starts with."""

    text: str
    symbols: list[str]
    scratch: np.ndarray
    indices: np.ndarray


class _Stream(NamedTuple):
    """An input or a result at the present step and block."""

    pointer: str
    element_stride: str
    time_stride: str
    track_stride: str


class KernelWriter:
    def __init__(self, schedule: Schedule, form: Form) -> None:
        self._schedule, self._form, self._program = schedule, form, schedule.program
        self._graph, self._writer = schedule.program.graph, Writer(schedule.program.graph.real)
        self._lanes = self._writer.lanes if any(level & BY_TRACK for level in form.levels) else 1
        self._ports = [*self._program.inputs, *self._program.results]
        places, self._content = schedule.place_buffers()
        self._buffers = Buffers(self._writer, self._graph, places)
        self._slots: dict[object, int] = {}  # where a number waits for another level, or for the next step
        self._counts = [0, 0]  # of the shared slots, and of those that each block has
        self._exported = self._needed_elsewhere()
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
        self._streams: dict[int, _Stream] = {}

    def source(self) -> Source:
        writer, carried = self._writer, range(self._program.carried)
        slots = self._reserve_slots()
        blocks = max(1, min(_MOST_BLOCKS, _TILE_BYTES // (writer.itemsize * self._lanes * self._counts[1] + 1)))
        tile = blocks * self._lanes if self._lanes > 1 else 1
        with writer.loop("%last", "%first", tile) as start:
            for level in self._each_level(start, tile, ONCE):
                self._compute(level)
                self._start_carrying(index for index in carried if self._schedule.inputs[index] == level | BY_TIME)
            with writer.loop("%steps") as self._time:
                writer.return_if(writer.emit(f"icmp ne i64 {writer.emit('load volatile i64, ptr %stop')}, 0"))
                for level in self._each_level(start, tile, BY_TIME):
                    self._compute(level)
            self._time = 0
            for level in self._each_level(start, tile, BY_TIME):
                self._finish_carrying(index for index in carried if self._schedule.inputs[index] == level)
        scratch = np.pad(self._content, (0, slots + blocks * self._lanes * self._counts[1]))
        symbols = sorted(name for name in writer.declarations if "." not in name)
        return Source(self._text(), symbols, scratch, np.array(self._buffers.indices or [0], np.int32))

    def _text(self) -> str:
        opening = ["%info = alloca i32"]
        for place, name in enumerate(HEADER):
            field = f"%{name}" if name in ("stop", "alarm") else f"%{name}.field"
            opening.append(f"{field} = getelementptr i64, ptr %table, i64 {place}")
            if field.endswith(".field"):
                opening.append(f"%{name} = load {'ptr' if name in ('scratch', 'indices') else 'i64'}, ptr {field}")
        head = 'define void @run(ptr %table) nounwind "min-legal-vector-width"="512" {\nentry:'
        return "\n".join([*self._writer.declarations.values(), head, *opening, *self._writer.lines, "ret void", "}"])

    def _needed_elsewhere(self) -> set[int]:
        """The numbers that are computed at one level and used at another."""
        levels, graph, program = self._schedule.levels, self._graph, self._program
        uses = [(argument, levels[node]) for node in program.live for argument in graph.nodes[node].arguments]
        uses.append((program.alarm, levels[program.alarm] | BY_TIME))
        for value, level in zip(program.values, self._schedule.results, strict=True):
            uses += [] if isinstance(value, int) else [(node, level) for node in value]
        return {node for node, level in uses if levels[node] != level} - graph.constants.keys() - graph.sizes.keys()

    def _reserve_slots(self) -> int:
        """Returns the room that the shared slots take."""
        schedule, program = self._schedule, self._program
        wanted: list[tuple[object, int]] = [(node, schedule.levels[node]) for node in sorted(self._exported)]
        wanted.append(("alarm", schedule.levels[program.alarm]))
        for index, value in enumerate(program.values[: program.carried]):
            wanted += [
                ((index, place), schedule.inputs[index]) for place in range(0 if isinstance(value, int) else len(value))
            ]
        for key, level in wanted:
            self._slots[key] = self._counts[level & BY_TRACK]
            self._counts[level & BY_TRACK] += 1
        return self._shared_room

    @property
    def _shared_room(self) -> int:
        return 16 * (self._counts[0] // 16 + 1)  # which keeps the blocks' slots aligned

    def _slot(self, key: object, level: int) -> str:
        if level & BY_TRACK:
            return self._writer.offset(self._block, self._slots[key], self._lanes)
        return self._writer.offset("%scratch", len(self._content) + self._slots[key])

    def _each_level(self, start: str, tile: int, timing: int) -> Iterable[int]:
        """Enter the shared level of ``timing``, and then the one by track within a loop over the tile's blocks."""
        writer = self._writer
        self._level, self._track, self._values, self._streams = timing, start, {}, {}
        yield timing
        if self._lanes > 1:
            count = writer.integer("smin", writer.integer("sub", "%last", start), tile)
            blocks = writer.offset("%scratch", len(self._content) + self._shared_room)
            with writer.loop(count, step=self._lanes) as within:
                final = writer.integer("sub", "%last", self._lanes)  # the last block overlaps the one before
                self._track = writer.integer("smin", writer.integer("add", start, within), final)
                self._block = writer.offset(blocks, within, self._counts[1])
                self._level, self._values, self._streams = timing | BY_TRACK, {}, {}
                yield self._level

    @property
    def _width(self) -> int:
        return self._lanes if self._level & BY_TRACK else 1

    def _compute(self, level: int) -> None:
        """The nodes of a level. Each result is stored as soon as it is known, which frees its register."""
        program, schedule, nodes = self._program, self._schedule, self._graph.nodes
        wanted = collections.defaultdict(list)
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
                    self._hand_over(node, wanted.pop(node, ()))
        for node in schedule.order[level]:
            if node in self._exported:
                self._writer.store(self._value(node), self._slot(node, level))
        for node, places in wanted.items():
            self._hand_over(node, places)
        if level == schedule.levels[program.alarm] | BY_TIME:
            slot = self._slot("alarm", level)
            total = self._writer.compute("add", [self._writer.load(slot, self._width), self._value(program.alarm)])
            self._writer.store(total, slot)
        if level == BY_TIME:
            self._hand_over_buffers()

    def _call_together(self, function: str, group: list[int]) -> None:
        """Evaluate neighbouring calls of one function as one vector, up to the first that needs another's result."""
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
            return writer.spread(writer.load(self._slot(node, level), width if level & BY_TRACK else 1), width)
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
        self._stream(index)
        with self._writer.loop(self._graph.sizes[buffer]) as place:
            self._writer.store(self._load(index, place), self._writer.offset(self._buffers.pointer(buffer), place))

    def _write(self, index: int, buffer: int) -> None:
        self._stream(len(self._program.inputs) + index)
        with self._writer.loop(self._program.results[index].size) as place:
            self._store(self._writer.load(self._writer.offset(self._buffers.pointer(buffer), place)), index, place)

    def _hand_over(self, node: int, places: Iterable[tuple[int, int]]) -> None:
        for index, place in places:
            value = self._value(node)
            if index >= self._program.carried:
                self._store(value, index, place)
                continue
            if (old := self._inputs.get(("input", index, place))) is not None:
                self._value(old)  # before its slot is written
            self._writer.store(value, self._slot((index, place), self._level))

    def _hand_over_buffers(self) -> None:
        program = self._program
        for index in reversed(
            range(len(program.values))
        ):  # the carried ones last, as a record may hold their old values
            buffer, old = program.values[index], self._inputs.get(("read", index, program.results[index].size))
            if isinstance(buffer, int) and index >= program.carried:
                self._write(index, buffer)
            elif isinstance(buffer, int) and old not in (None, buffer):
                assert old is not None
                self._writer.copy(self._buffers.pointer(old), self._buffers.pointer(buffer), self._graph.sizes[old])

    def _start_carrying(self, indices: Iterable[int]) -> None:
        for index in indices:
            size = self._program.inputs[index].size
            if not isinstance(self._program.values[index], int):
                for place in range(size):
                    self._writer.store(self._load(index, place), self._slot((index, place), self._level))
            if (buffer := self._inputs.get(("read", index, size))) is not None:
                self._read(index, buffer)
        if self._level == self._schedule.levels[self._program.alarm] & BY_TRACK:
            self._writer.store(self._writer.constant(0, self._width), self._slot("alarm", self._level))

    def _finish_carrying(self, indices: Iterable[int]) -> None:
        writer = self._writer
        for index in indices:
            value = self._program.values[index]
            if isinstance(value, int):
                self._write(index, value)
                continue
            for place in range(len(value)):
                self._store(writer.load(self._slot((index, place), self._level), self._width), index, place)
        if self._level == self._schedule.levels[self._program.alarm] | BY_TIME:
            total = writer.load(self._slot("alarm", self._level), self._width)
            spoilt = writer.compute("ne", [writer.compute("sub", [total, total]), writer.constant(0, self._width)])
            bits = writer.emit(f"bitcast {writer.typed(spoilt)} to i{self._width}")
            raised = writer.integer(
                "or", writer.emit("load i64, ptr %alarm"), writer.emit(f"zext i{self._width} {bits} to i64")
            )
            writer.lines.append(f"store i64 {raised}, ptr %alarm")

    def _stream(self, port: int) -> _Stream:
        if port not in self._streams:
            writer, element = self._writer, stored_as(self._ports[port].dtype)
            fields = (writer.offset("%table", len(HEADER) + 4 * port + field, element="i64") for field in range(4))
            address, by_element, by_time, by_track = (
                writer.emit(f"load {kind}, ptr {field}")
                for kind, field in zip(("ptr", "i64", "i64", "i64"), list(fields), strict=True)
            )
            now = writer.offset(address, self._time if self._level & BY_TIME else 0, by_time, element)
            self._streams[port] = _Stream(
                writer.offset(now, self._track, by_track, element), by_element, by_time, by_track
            )
        return self._streams[port]

    def _load(self, index: int, place: Integer) -> Value:
        writer, stream, dtype = self._writer, self._stream(index), self._ports[index].dtype
        pointer = writer.offset(stream.pointer, place, stream.element_stride, stored_as(dtype))
        if self._form.dense[index]:
            writer.prefetch(writer.offset(pointer, 1, stream.time_stride, stored_as(dtype)))
            return writer.load(pointer, self._width, dtype)
        if not self._form.levels[index] & BY_TRACK:
            return writer.spread(writer.load(pointer, 1, dtype), self._width)
        lanes = [writer.offset(pointer, lane, stream.track_stride, stored_as(dtype)) for lane in range(self._width)]
        return writer.join([writer.load(lane, 1, dtype) for lane in lanes])

    def _store(self, value: Value, index: int, place: Integer) -> None:
        """In a kernel with lanes, a result that changes with the track is dense."""
        stream, dtype = self._stream(len(self._program.inputs) + index), self._program.results[index].dtype
        pointer = self._writer.offset(stream.pointer, place, stream.element_stride, stored_as(dtype))
        if self._width > 1 and index >= self._program.carried:
            self._writer.prefetch(self._writer.offset(pointer, 1, stream.time_stride, stored_as(dtype)))
        self._writer.store(value, pointer, dtype)
