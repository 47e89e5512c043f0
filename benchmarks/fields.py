"""``scripts/fields TABLE``: the figures of docs/fields.md and docs/tutorials/cells.md."""

import argparse
import json
import math
import tempfile
import warnings
from collections import Counter
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch

import hybridfilt as hf
from benchmarks import walks
from benchmarks.jobs import run_command
from hybridfilt.data import write_states
from hybridfilt.data.scenarios.field import wound_cells

RECORDINGS = {  # the file within the folder, and the wound's centre
    "laser_wound": ("zebrafish-laser-wound/positions.csv", (82.7, 84.1)),
    "fin_wound": ("zebrafish-fin-wound/positions.csv", (285.2, 301.6)),
    "nih3t3": ("electrotaxis/NIH3T3_phase_metamorphtracking.csv", None),
    "t98g": ("electrotaxis/T98G_trackpy_tracks.csv", None),
    "cd8": ("imaris-csv/DemoDataset1_20190523_CD8green_Position.csv", None),
}
SHAPES = ("source", "direction", "irregular", "none")


def row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def trials(name: str, make: Callable, arguments: argparse.Namespace) -> Iterator[tuple[walks.Recording, hf.Attraction]]:
    for run in range(arguments.runs):
        recording = make(np.random.default_rng([arguments.seed, run, *name.encode()]))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*errors of tracking")  # heavy tails give a few
            found = hf.find_source(recording.positions)
        yield recording, found


def controls(arguments: argparse.Namespace) -> None:
    row("No field", "p ≤ 0.05", "Detected")
    for name, make in walks.CONTROLS.items():
        found = [found for _, found in trials(name, make, arguments)]
        row(name, sum(each.p_value <= 0.05 for each in found), sum(each.detected for each in found))


def sources(arguments: argparse.Namespace) -> None:
    row("Truth", *SHAPES, "Within the radius", "Median error", "Median radius")
    for name, make in (walks.SOURCES | walks.DRIFTS | walks.OTHERS).items():
        shapes, errors, radii = Counter[str](), [], []
        for recording, found in trials(name, make, arguments):
            shapes[found.shape] += 1
            if found.source is not None and recording.source is not None:
                errors.append(math.dist(found.source.tolist(), recording.source))
                radii.append(found.source_radius)
        located = [np.less_equal(errors, radii).sum(), *np.median([errors, radii], 1).round(1)] if errors else [""] * 3
        row(name, *(shapes[shape] for shape in SHAPES), *located)


def recordings(arguments: argparse.Namespace) -> None:
    for name in arguments.names or RECORDINGS:
        if name not in RECORDINGS or not (file := arguments.folder / RECORDINGS[name][0]).is_file():
            raise SystemExit(f"{arguments.folder} has no recording {name}; the names are {', '.join(RECORDINGS)}.")
        with tempfile.TemporaryDirectory() as temporary:
            folder, wound = Path(temporary) / "run", RECORDINGS[name][1]
            seconds, _ = run_command([str(file), "experiment=field"], folder)
            metrics = json.loads((folder / "metrics.json").read_text(encoding="utf-8"))["field"]
            states = np.genfromtxt(folder / "states.csv", delimiter=",", names=True)
        print(f"{name} ({seconds}):", *(f"{key}={value:.3g}" for key, value in metrics.items() if value is not None))
        if wound is not None:
            position, force = (torch.tensor(np.stack([states[p + "x"], states[p + "y"]], 1)) for p in ("", "force_"))
            inward = torch.tensor(wound) - position
            cosine = torch.cosine_similarity(force, inward)[inward.norm(dim=1) > 30].mean()
            print(f"  Mean cosine of the force with the way to the wound, beyond 30 µm: {cosine:.2f}")
            for point in ("source", "peak"):
                if metrics[f"{point}_x"] is not None:
                    error = math.dist(wound, (metrics[f"{point}_x"], metrics[f"{point}_y"]))
                    print(f"  The {point} is {error:.0f} µm from the wound.", flush=True)


def timing(arguments: argparse.Namespace) -> None:
    row("Tracks", "Rows", "Time", "Peak memory")
    for count in arguments.tracks:
        generator = torch.Generator().manual_seed(0)
        short = wound_cells(generator, count, 20)[1].measurements
        long = 200 + torch.randn(2000, 2, generator=generator, dtype=short.dtype).cumsum(0)
        pieces = [track[track[:, 0].isfinite()] for track in (*short, long)]
        lengths = torch.tensor([len(piece) for piece in pieces])
        time = torch.cat([torch.arange(length).double() for length in lengths])
        tracks = hf.Tracks(tuple(map(str, range(len(pieces)))), lengths, time, torch.cat(pieces))
        with tempfile.TemporaryDirectory() as temporary:
            file = Path(temporary) / "cells.csv"
            write_states(file, tracks, dict(zip("xy", tracks.position.T, strict=True)))
            row(f"{count:,}", f"{len(time):,}", *run_command([str(file), "experiment=field"], Path(temporary) / "run"))


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/fields", description=__doc__)
    tables = parser.add_subparsers(required=True, metavar="TABLE")

    def table(function: Callable, description: str) -> argparse.ArgumentParser:
        own = tables.add_parser(function.__name__, help=description)
        own.set_defaults(function=function)
        return own

    simulated = [
        (table(controls, "false detections in simulated cells with no field"), 200),
        (table(sources, "the shape, the error and the radius in simulated fields"), 50),
    ]
    for own, runs in simulated:
        own.add_argument("--runs", type=int, default=runs, help="of each kind")
        own.add_argument("--seed", type=int, default=0)
    own = table(recordings, "the command on real recordings")
    own.add_argument("folder", type=Path, help="holds a folder for each recording")
    own.add_argument("names", nargs="*", metavar="NAME", help=f"by default all of: {', '.join(RECORDINGS)}")
    table(timing, "the command's time and memory").add_argument("tracks", type=int, nargs="*", default=[1000, 10_000])
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    arguments.function(arguments)


if __name__ == "__main__":
    main()
