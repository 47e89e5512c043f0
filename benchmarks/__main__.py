"""``scripts/benchmark [CASE ...] [--json FILE] [--device DEVICE]``."""

import argparse
import importlib
import json
import os
import pkgutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import torch

from benchmarks import cases
from benchmarks.harness import OURS, Case, Timing, measure
from benchmarks.jobs import FLIGHT_ROWS, jobs
from benchmarks.scaling import scaling
from benchmarks.soak import soak


def all_cases() -> dict[str, Callable[[torch.device], Case]]:
    modules = (
        importlib.import_module(f"{cases.__name__}.{found.name}") for found in pkgutil.iter_modules(cases.__path__)
    )
    return {name: setup for module in modules for name, setup in getattr(module, "CASES", {}).items()}


def show(case: Case, timings: dict[str, Timing], note: str) -> None:
    print(f"  {'library':28}{'seconds':>11}{'ns a track-step':>18}{'÷ ours':>10}{'first run, s':>14}")
    for name, (seconds, first, share) in timings.items():
        scaled = f"  scaled up from {share:.2%} of the work" if share < 1 else ""
        ratio = seconds / timings[OURS].seconds
        print(f"  {name:28}{seconds:11.4g}{seconds / case.units * 1e9:18,.0f}{ratio:10.2f}{first:14.2f}{scaled}")
    peers = {name: timing.seconds for name, timing in timings.items() if not name.startswith(OURS)}
    if peers:
        fastest = min(peers, key=lambda name: peers[name])
        ratio = peers[fastest] / timings[OURS].seconds
        verdict = f"{ratio:.2f} times as fast as" if ratio >= 1 else f"{1 / ratio:.2f} times SLOWER than"
        print(f"  {OURS} is {verdict} the fastest peer, {fastest}.")
    print(f"  {note}\n", flush=True)


def main() -> int:
    known = all_cases()
    warnings.filterwarnings("ignore", category=FutureWarning, module="torch")
    parser = argparse.ArgumentParser(
        prog="scripts/benchmark", description="Time hybridfilt beside its peers, in float64."
    )
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"by default all of: {', '.join(known)}")
    parser.add_argument("--json", type=Path, metavar="FILE", help="also write {case: {library: seconds}}")
    parser.add_argument(
        "--device", default="cpu", help="for the torch libraries, such as cuda; JAX takes its own default"
    )
    parser.add_argument("--cpu-time", action="store_true", help="count CPU time, not wall time, as on a busy machine")
    instead = parser.add_mutually_exclusive_group()
    instead.add_argument("--scaling", action="store_true", help="instead, show how time and memory grow")
    instead.add_argument("--soak", action="store_true", help="instead, check very long streams")
    instead.add_argument(
        "--jobs",
        type=int,
        nargs="*",
        metavar="ROWS",
        help=f"instead, time the command; flights have {FLIGHT_ROWS} rows",
    )
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.cases if name not in known]:
        parser.error(f"unknown case {unknown[0]}; choose from {', '.join(known)}")
    if arguments.cpu_time and (arguments.scaling or arguments.soak or arguments.device != "cpu"):
        parser.error("--cpu-time is for the cases, on the CPU")
    if arguments.jobs is not None:
        if arguments.cases or arguments.json or arguments.cpu_time or arguments.device != "cpu":
            parser.error("--jobs takes no cases and no other options")
        jobs(arguments.jobs or FLIGHT_ROWS)
        return 0
    try:
        device = torch.zeros(1, device=arguments.device).device
    except (RuntimeError, AssertionError):
        parser.error(f"torch cannot use the device {arguments.device} here")
    print(f"torch {torch.__version__} on {device}, {torch.get_num_threads()} threads of {os.cpu_count()} cores\n")
    if arguments.scaling:
        scaling(device)
        return 0
    if arguments.soak:
        return int(not soak(device))
    results, status = {}, 0
    for name in arguments.cases or known:
        with torch.no_grad():
            case = known[name](device)
            print(f"{name}: {case.summary}", flush=True)
            try:
                timings, note = measure(case, cpu_time=arguments.cpu_time)
            except AssertionError as error:
                print(f"  Not timed, because the answers disagree: {error}\n")
                status = 1
                continue
        show(case, timings, note)
        results[name] = {library: timing.seconds for library, timing in timings.items()}
        if arguments.json:
            arguments.json.write_text(json.dumps(results, indent=2) + "\n")
    return status


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as cache:  # so that a first run is a first run
        os.environ["HYBRIDFILT_CACHE"] = cache
        sys.exit(main())
