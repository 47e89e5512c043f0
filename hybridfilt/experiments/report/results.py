"""Writes a job's outcome as metrics.json, states.csv, report.html, its own files and TensorBoard events."""

import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, SupportsFloat

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.data import Tracks, write_states
from hybridfilt.experiments.cli.folder import METRICS, REPORT, STATES, write_json
from hybridfilt.experiments.job import Outcome
from hybridfilt.experiments.report.events import EventLog
from hybridfilt.experiments.report.page import Section, Table, write_page
from hybridfilt.experiments.settings import flatten


def write_results(
    folder: Path,
    outcome: Outcome,
    tracks: Tracks | None,
    settings: Mapping[str, Any],
    notes: Sequence[str],
    events: EventLog,
) -> tuple[dict[str, Any], tuple[list[str], list[list[Any]]]]:
    """Write every file. Returns the findings for run.json, and the header and rows of the table of metrics."""
    metrics = {
        method: {name: _number(value) for name, value in values.items()} for method, values in outcome.metrics.items()
    }
    findings = {"answer": outcome.answer, **_objective(metrics, settings.get("objective", outcome.objective))}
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

    for tag, png in images.items():
        events.log_image(tag, png)
    for tag, curve in outcome.series.items():
        events.log_series(tag, curve)
    finals = {f"{method}/{name}": value for method, values in metrics.items() for name, value in values.items()}
    finals["objective"] = findings["objective"]
    events.log_settings(settings, {tag: value for tag, value in finals.items() if value is not None})
    return findings, (header, rows)


def _number(value: SupportsFloat) -> int | float | None:
    """Counts stay whole, and what JSON cannot hold becomes null."""
    number = value.item() if hasattr(value, "item") else value
    if isinstance(number, int):
        return int(number)
    return float(number) if math.isfinite(number) else None


def _objective(metrics: Mapping[str, Mapping[str, float | None]], name: Any) -> dict[str, Any]:
    values = flatten(metrics)
    name = next(iter(values)) if name is None else str(name)
    if (key := name.removeprefix("-")) not in values:
        raise InputError(unknown("objective", key, values))
    value = values[key]
    return {"objective_name": name, "objective": value if value is None or name == key else -value}
