"""``scripts/pictures [RUN ...]``: runs the command on simulated data, and copies plots from its reports into docs/."""

import argparse
import base64
import contextlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from html import escape
from pathlib import Path
from typing import NamedTuple

from PIL import Image

from benchmarks.tensorboard_picture import screenshot
from hybridfilt.experiments.cli import command

DOCS = Path(__file__).resolve().parents[1] / "docs"
MOST_BYTES = 80_000


class Picture(NamedTuple):
    path: str  # within docs/
    section: str  # the start of its heading in the report
    number: int = 0  # among that section's plots


RUNS: dict[str, tuple[list[str], list[Picture]]] = {  # the command's arguments, and the pictures that its report gives
    "flight": ([], [Picture("forecast.png", "Forecast error"), Picture("pictures/flight.png", "Tracks and", 1)]),
    "spring": (
        ["spring.csv", "data.columns.input=force", "code=spring.py", "physics={_target_: spring.Spring}"],
        [Picture("pictures/spring.png", "Forecast error")],
    ),
    "cells": (["experiment=field"], [Picture("pictures/cells.png", "The field")]),
    "ar3": (["experiment=ar3"], [Picture("pictures/ar3.png", "Accuracy")]),
    "delayed_control": (["experiment=delayed_control"], [Picture("pictures/delayed_control.png", "Accuracy")]),
    "noisy_sensor": (
        ["experiment=noisy_sensor", "factors=paper"],
        [Picture("pictures/noisy_sensor.png", "Errors"), Picture("pictures/noisy_sensor_long.png", "One long run")],
    ),
    "field_study": (["experiment=field_study", "runs=5"], [Picture("pictures/field_study.png", "The field")]),
    "ball": (["experiment=ball"], [Picture("pictures/ball.png", "Learning")]),
    "soccer": (["experiment=ball", "variant=soccer"], [Picture("pictures/soccer.png", "The plays")]),
}


def write_spring_files() -> None:
    """The physics tutorial's first block of code is spring.py, and its second writes spring.csv."""
    page = (DOCS / "tutorials" / "physics.md").read_text(encoding="utf-8")
    physics, log = re.findall(r"```python\n(.*?)```", page, re.DOTALL)[:2]
    Path("spring.py").write_text(physics, encoding="utf-8")
    exec(physics + log, {})


def plot_in(report: str, picture: Picture) -> Image.Image:
    section = report.partition(f"<h2>{escape(picture.section)}")[2].partition("</section>")[0]
    plots = re.findall(r'src="data:image/png;base64,([^"]+)"', section)
    if picture.number >= len(plots):
        sys.exit(f"The report has no plot {picture.number} under the heading {picture.section!r}, for {picture.path}.")
    return Image.open(io.BytesIO(base64.b64decode(plots[picture.number]))).convert("RGB")


def small_png(image: Image.Image) -> bytes:
    """With a palette of colours, and shrunk until it is below `MOST_BYTES`."""
    method, colours = Image.Quantize.MEDIANCUT, 256
    while True:
        content = io.BytesIO()
        image.quantize(colours, method, dither=Image.Dither.NONE).save(content, "png", optimize=True)
        if content.tell() < MOST_BYTES:
            return content.getvalue()
        method, colours = Image.Quantize.FASTOCTREE, 96  # coarser, but it packs far better
        image = image.resize((int(0.9 * image.width), int(0.9 * image.height)), Image.Resampling.LANCZOS)


def draw(name: str) -> Iterator[tuple[str, Image.Image]]:
    """The pictures of one run, by their paths within docs/."""
    if name == "tensorboard":
        yield "pictures/tensorboard.png", screenshot((DOCS / "tutorials" / "sweeps.md").read_text("utf-8"))
        return
    (overrides, pictures), report = RUNS[name], Path(name, "report.html")
    if not report.exists() and (status := command.main([*overrides, f"hydra.run.dir={name}", "resume=true"])):
        sys.exit(status)
    for picture in pictures:
        yield picture.path, plot_in(report.read_text("utf-8"), picture)


def main() -> None:
    parser = argparse.ArgumentParser(prog="scripts/pictures", description="Draw the manual's pictures again.")
    choices = f"by default all of {', '.join(RUNS)}; also tensorboard, which needs Chromium and Optuna"
    parser.add_argument("runs", nargs="*", metavar="RUN", help=choices)
    parser.add_argument("--keep", type=Path, metavar="FOLDER", help="keep the runs there, and reuse finished ones")
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.runs if name not in (*RUNS, "tensorboard")]:
        parser.error(f"unknown run {unknown[0]}; choose from {', '.join(RUNS)}, tensorboard")
    if arguments.keep is not None:
        arguments.keep.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(arguments.keep or temporary):
        write_spring_files()
        for name in arguments.runs or RUNS:
            for path, image in draw(name):
                size = (DOCS / path).write_bytes(small_png(image))
                print(f"docs/{path}: {size / 1000:.0f} kB")


if __name__ == "__main__":
    main()
