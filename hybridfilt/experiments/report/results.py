"""Writes a job's outcome as metrics.json, states.csv, report.html, its own files and TensorBoard events."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, SupportsFloat

from lightning.pytorch.loggers import Logger

from hybridfilt.core.errors import unknown
from hybridfilt.data import Tracks, write_states
from hybridfilt.experiments.cli.folder import METRICS, REPORT, STATES, write_json
from hybridfilt.experiments.job import Outcome
from hybridfilt.experiments.report.board import Board
from hybridfilt.experiments.report.page import Section, Table, write_page
from hybridfilt.experiments.settings import flatten


class Results(NamedTuple):
    findings: dict[str, Any]  # for run.json
    table: tuple[list[str], list[list[Any]]]  # the header and the rows of the metrics
    mistake: str | None  # in the key objective, which shows only now


def write_results(
    folder: Path,
    outcome: Outcome,
    tracks: Tracks | None,
    settings: Mapping[str, Any],
    notes: Sequence[str],
    loggers: Sequence[Logger],
) -> Results:
    """Write every file, and tell the ``loggers``."""
    metrics = {
        method: {name: _number(value) for name, value in values.items()} for method, values in outcome.metrics.items()
    }
    scores = flatten(metrics)
    name = str(settings.get("objective", outcome.objective or next(iter(scores))))
    key = name.removeprefix("-")
    objective = scores.get(key) if key == name or scores.get(key) is None else -scores[key]
    findings = {"answer": outcome.answer, "objective_name": name, "objective": objective}
    write_json(folder / METRICS, metrics)
    if outcome.states is not None:
        described = tracks if outcome.tracks is None else outcome.tracks
        if described is None:
            raise ValueError("An Outcome with states but no file needs its tracks.")
        write_states(folder / STATES, described, outcome.states)
    for name, write in outcome.files.items():
        write(folder / name)

    names = list(dict.fromkeys(name for values in metrics.values() for name in values))
    header, rows = ["method", *names], [[method, *map(values.get, names)] for method, values in metrics.items()]
    sections = [Section("Warnings", *notes)] if notes else []
    sections += [*outcome.sections, Section("Metrics", Table(header, rows))]
    if tracks is not None:
        sections.append(Section("How the file was read", *tracks.reading.lines()))
    sections.append(Section("Settings", Table(["key", "value"], [[key, str(settings[key])] for key in settings])))
    title = settings["experiment"] + (f": {Path(str(settings['data.path'])).name}" if tracks is not None else "")
    images = write_page(folder / REPORT, title, outcome.answer, sections)

    finals = {f"{method}/{name}": value for method, values in metrics.items() for name, value in values.items()}
    known = {tag: value for tag, value in (finals | {"objective": objective}).items() if value is not None}
    for logger in loggers:
        if isinstance(logger, Board):
            logger.log_images(images)
            for tag, curve in outcome.series.items():
                logger.log_series(tag, curve)
            logger.log_results(settings, known, main_method=key.partition(".")[0])
        else:
            logger.log_hyperparams(dict(settings))
            logger.log_metrics(known)
            logger.finalize("success")
    return Results(findings, (header, rows), None if key in scores else unknown("objective", key, scores))


def _number(value: SupportsFloat) -> int | float | None:
    """Counts stay whole, and what JSON cannot hold becomes null."""
    number = value.item() if hasattr(value, "item") else value
    if isinstance(number, int):
        return int(number)
    return float(number) if math.isfinite(number) else None
