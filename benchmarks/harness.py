"""What a benchmark case is, and how it is timed.

A module in ``benchmarks/cases`` has ``CASES = {"name": setup}``, where ``setup(device) -> Case``. It imports a peer
only inside ``setup``, so that listing the cases is quick.
"""

import functools
import os
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import torch

OURS = "hybridfilt"


class Entry(NamedTuple):
    """One library doing the work.

    Attributes:
        run: Does the work, and returns its answers: a sequence of arrays or tensors, alike for all entries.
        share: The part of the work that a slow peer does, as the leading part of each answer's first axis.
            Its time is scaled up and marked so.
        worker_clock: If the work is done in another process, gives that process's CPU time.
    """

    run: Callable[[], Sequence[Any]]
    share: float = 1.0
    worker_clock: Callable[[], float] = lambda: 0.0


def ours(estimator: Any, run: Callable[[Any], Sequence[Any]], eager: bool = True) -> dict[str, Entry]:
    """Our entries for ``run(estimator)``: as a user gets it by default, and if ``eager``, without native loops."""

    def eagerly() -> Sequence[Any]:
        with mock.patch.dict(os.environ, HYBRIDFILT_NATIVE="0"):
            return run(estimator)

    entries = {OURS: Entry(functools.partial(run, estimator))}
    return entries | {f"{OURS}, eager": Entry(eagerly)} if eager else entries


@dataclass(frozen=True)
class Case:
    """Some work, and the libraries that do it.

    Attributes:
        summary: The work, in a line.
        entries: By library. Ours is under `OURS`; further forms of ours start with that name, and are no peers.
        units: The track-steps in the whole work, for the time that each takes.
        tolerance: How far an answer may be from ours, relative to the largest value in ours.
        check: Replaces that comparison, for answers that cannot be equal. It gets all answers by library, raises
            an AssertionError if they disagree, and returns a note.
        notes: Further figures to print, from the seconds by library.
    """

    summary: str
    entries: Mapping[str, Entry]
    units: int
    tolerance: float = 1e-6
    check: Callable[[Mapping[str, Sequence[Any]]], str] | None = None
    notes: Callable[[Mapping[str, float]], str] | None = None


class Timing(NamedTuple):
    seconds: float  # the best run after the first, for the whole work
    first: float  # the first run, or a later one that compiled, if that took longer
    share: float


def measure(case: Case, budget: float = 3.0, cpu_time: bool = False) -> tuple[dict[str, Timing], str]:
    """Run each entry once and check the answers; then time them in turns, each for about ``budget`` seconds.

    A filter may start to run natively at any call, so the last answers are checked too. ``cpu_time`` counts the CPU
    time of all threads in place of the wall time, which other programs on the machine disturb more.
    """
    first = {name: _timed(entry, cpu_time) for name, entry in case.entries.items()}
    _checked(case, {name: answer for name, (_, answer) in first.items()})
    times = {name: [seconds] for name, (seconds, _) in first.items()}
    last = {name: answer for name, (_, answer) in first.items()}
    del first
    for turn in range(15):
        for name, entry in case.entries.items():
            if turn < 2 or sum(times[name][1:]) < budget:
                del last[name]
                seconds, last[name] = _timed(entry, cpu_time)
                times[name].append(seconds)
    note = _checked(case, last)
    timings = {
        name: Timing(min(times[name][1:]) / entry.share, max(times[name]), entry.share)
        for name, entry in case.entries.items()
    }
    more = case.notes({name: timing.seconds for name, timing in timings.items()}) if case.notes else ""
    return timings, " ".join(filter(None, (note, more)))


def _checked(case: Case, answers: Mapping[str, Sequence[Any]]) -> str:
    arrays = {name: [as_array(part) for part in answer] for name, answer in answers.items()}
    return case.check(arrays) if case.check else _compare(arrays, case.tolerance)


def _timed(entry: Entry, cpu_time: bool) -> tuple[float, Sequence[Any]]:
    def clock() -> float:
        return entry.worker_clock() + time.process_time() if cpu_time else time.perf_counter()

    time.sleep(0.05)  # lets the last library's threads stop spinning
    started = clock()
    answer = entry.run()
    for part in answer:
        if hasattr(part, "block_until_ready"):
            part.block_until_ready()
        elif isinstance(part, torch.Tensor) and part.is_cuda:
            torch.cuda.synchronize()
    return clock() - started, answer


def as_array(values: Any) -> np.ndarray:
    return np.asarray(values.detach().cpu() if isinstance(values, torch.Tensor) else values)


def _compare(answers: Mapping[str, Sequence[np.ndarray]], tolerance: float) -> str:
    worst = 0.0
    for name, answer in answers.items():
        for theirs, ours in zip(answer, answers[OURS], strict=True):
            difference = float(np.abs(theirs - ours[: len(theirs)]).max() / np.abs(ours).max())
            if not difference <= tolerance:
                raise AssertionError(f"{name} differs from {OURS} by {difference:.1e}, above {tolerance:g}")
            worst = max(worst, difference)
    return f"Answers agree to {worst:.0e}."
