"""``scripts/benchmark --jobs``: what the command costs from start to finish, with native loops and without."""

import os
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path

import torch

from hybridfilt.data import write_states
from hybridfilt.data.scenarios.flight import simulate_flight

FLIGHT_ROWS = (20, 2_000, 50_000)


def run_command(arguments: Sequence[str], folder: Path, **environment: str) -> tuple[str, str]:
    """Run ``hybridfilt ARGUMENTS`` into ``folder`` on one thread, and return its CPU time and peak memory."""
    command = [sys.executable, "-m", "hybridfilt", *arguments, f"hydra.run.dir={folder}"]
    variables = {**os.environ, "OMP_NUM_THREADS": "1", **environment}
    process = subprocess.Popen(command, stdout=subprocess.DEVNULL, env=variables)
    _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit(f"This failed: hybridfilt {' '.join(arguments)}")
    kilobytes = usage.ru_maxrss / (1024 if sys.platform == "darwin" else 1)
    return f"{usage.ru_utime + usage.ru_stime:.0f} s", f"{kilobytes / 1e6:.1f} GB"


def jobs(flight_rows: Sequence[int]) -> None:
    """The main job on simulated flights of these lengths, then the default training and the default field."""
    print("| Command | CPU time | Peak memory | CPU time with `HYBRIDFILT_NATIVE=0` |")
    for rows in flight_rows:
        with tempfile.TemporaryDirectory() as temporary:
            file = Path(temporary) / "flight.csv"
            flight, _ = simulate_flight(torch.Generator().manual_seed(0), rows)
            write_states(file, flight, dict(zip(flight.axes, flight.position.T, strict=True)))
            seconds, memory = _first_run([str(file)], native=True)
        print(f"| `hybridfilt FILE`, a 3-D flight of {rows:,} rows | {seconds} | {memory} | |", flush=True)
    for experiment in ("experiment=train", "experiment=field"):
        seconds, memory = _first_run([experiment], native=True)
        eager_seconds, _ = _first_run([experiment], native=False)
        print(f"| `hybridfilt {experiment}` | {seconds} | {memory} | {eager_seconds} |", flush=True)


def _first_run(arguments: Sequence[str], native: bool) -> tuple[str, str]:
    """`run_command` with an empty cache, so that compiling is counted."""
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary) / "run"
        return run_command(arguments, folder, HYBRIDFILT_CACHE=cache, HYBRIDFILT_NATIVE="1" if native else "0")
