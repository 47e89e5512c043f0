"""One table and one page of plots across the runs under a folder."""

import csv
import json
import math
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.folder import ERROR, METRICS, RECORD, read_record, replacing
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table, write_page

_MARKERS = "osD^vP*X"


class _Run(NamedTuple):
    name: str
    settings: dict[str, Any]
    metrics: dict[str, dict[str, float | None]]
    objective: float | None
    objective_name: str


def compare(folder: str | Path) -> None:
    """Print the runs under ``folder`` as a table, and write comparison.csv and comparison.html there."""
    folder = Path(folder)
    errors = failures(folder)
    finished = [path.parent for path in _find(folder, RECORD) if read_record(path.parent)]
    # Beside an error, results are those of an earlier sweep.
    runs = [_read(path, folder) for path in finished if path not in errors]
    if not runs:
        raise InputError(f"There is no finished run under {folder}; give the folder of a sweep, or outputs.")
    keys = _varying(runs)
    names = list(dict.fromkeys(name for run in runs for values in run.metrics.values() for name in values))
    header = ["run", *keys, "result of", *names]
    rows: list[list[Any]] = [
        [run.name, *map(run.settings.get, keys), method, *map(values.get, names)]
        for run in runs
        for method, values in run.metrics.items()
    ]
    overview = Table(
        ["run", *keys, "minimised", "objective"],
        [[run.name, *map(run.settings.get, keys), run.objective_name, run.objective] for run in runs],
    )
    # Each job has its own seed, which tells jobs apart only where nothing else does.
    swept = [key for key in keys if key != "seed"] or keys
    sections = [Section("Runs", overview), Section("Across the runs", _plot(runs, swept, names))]
    sections.append(Section("Every metric", Table(header, rows)))
    if errors:
        failed = [[str(path.relative_to(folder)), line] for path, line in errors.items()]
        sections.insert(1, Section("Failed runs", Table(["run", "error"], failed)))

    answer = _answer(runs, swept)
    with replacing(folder / "comparison.csv") as path, open(path, "w", encoding="utf-8", errors="replace") as file:
        csv.writer(file, lineterminator="\n").writerows([list(map(_inert, row)) for row in (header, *rows)])
    with replacing(folder / "comparison.html") as path:
        write_page(path, "comparison", answer, sections)
    table = terminal.format_table(overview.header, overview.rows)
    terminal.say(f"\n{answer}\n\n{table}\n\nComparison: {folder / 'comparison.html'}")


def failures(folder: Path) -> dict[Path, str]:
    """The folders of the sweep's failed jobs, with the last line of each error."""
    texts = {path.parent: path.read_text(encoding="utf-8", errors="replace") for path in _find(folder, ERROR)}
    return {path: text.strip().rpartition("\n")[2] for path, text in texts.items()}


def _find(folder: Path, name: str) -> list[Path]:
    """The files called ``name`` outside hidden folders, with run 2 before run 10."""
    found = [path for path in folder.rglob(name) if f"{os.sep}." not in f"{os.sep}{path.relative_to(folder)}"]
    return sorted(found, key=lambda path: re.sub(r"\d+", lambda digits: digits[0].zfill(12), str(path)))


def _read(path: Path, root: Path) -> _Run:
    record = read_record(path)
    try:
        metrics = json.loads((path / METRICS).read_text(encoding="utf-8"))
        return _Run(
            str(path.relative_to(root)), record["settings"], metrics, record["objective"], record["objective_name"]
        )
    except (FileNotFoundError, ValueError, KeyError):
        raise InputError(f"The results in {path} are damaged; run it again, or move it out of {root}.") from None


def _varying(runs: Sequence[_Run]) -> list[str]:
    """The settings that differ, without those that merely follow from the choice of experiment or method."""

    def differs(key: str, among: Sequence[_Run]) -> bool:
        return len({str(run.settings.get(key)) for run in among}) > 1

    kinds: dict[tuple, list[_Run]] = {}
    for run in runs:
        kinds.setdefault((run.settings["experiment"], run.settings.get("method")), []).append(run)
    keys = []
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        follows = key.startswith("method.") or differs("experiment", runs)
        groups = kinds.values() if follows and key not in ("experiment", "method", "seed", "data.path") else [runs]
        if any(differs(key, group) for group in groups):
            keys.append(key)
    return keys


def _describe(run: _Run, keys: Sequence[str]) -> str:
    return ", ".join(f"{key}={run.settings[key]}" for key in keys if key in run.settings)


def _answer(runs: Sequence[_Run], keys: Sequence[str]) -> str:
    scored = [run for run in runs if run.objective is not None]
    if len(runs) == 1:
        return "There is one finished run."
    if not scored or len({(run.settings["experiment"], run.objective_name.split(".")[-1]) for run in scored}) > 1:
        return f"These {len(runs)} runs have no common objective, so none is ranked first."
    best = min(scored, key=lambda run: run.objective or 0.0)
    sign, extreme = (-1, "highest") if best.objective_name.startswith("-") else (1, "lowest")
    value = terminal.format_cell(sign * (best.objective or 0.0))
    settings = f" ({_describe(best, keys)})" if keys else ""
    return (
        f"Of {len(runs)} runs, run {best.name}{settings} has the {extreme} {best.objective_name.lstrip('-')}: {value}."
    )


def _plot(runs: Sequence[_Run], keys: Sequence[str], names: Sequence[str]) -> Plot:
    """A panel for each metric: against the swept setting if there is just one, and otherwise against the run."""
    places: list[Any] = [run.settings.get(keys[0]) if len(keys) == 1 else run.name for run in runs]
    numeric = all(type(place) in (int, float) for place in places)
    places = places if numeric else [str(place)[-24:] for place in places]
    joined = numeric and len(set(places)) == len(places) and keys != ["seed"]
    methods = list(dict.fromkeys(method for run in runs for method in run.metrics))
    with plots.style():
        labels = [(keys[0] if len(keys) == 1 else "Run", name) for name in names]
        figure, panels = plots.panels(labels, columns=min(2, len(names)), size=(8, 4) if len(names) == 1 else None)
        for axes, name in zip(panels, names, strict=True):
            for index, method in enumerate(methods):
                values = [run.metrics.get(method, {}).get(name) for run in runs]
                points = [
                    (place, math.nan if value is None else value) for place, value in zip(places, values, strict=True)
                ]
                axes.plot(
                    *zip(*(sorted(points) if numeric else points), strict=True),
                    color=plots.PALETTE[index % len(plots.PALETTE)],
                    marker=_MARKERS[index % 7],
                    linestyle="-" if joined else "none",
                    label=method,
                )
            _arrange_ticks(axes, places, numeric)
        plots.legend(figure)
    return Plot(figure, "Each point is one method in one run, in the units of that run's own report.")


def _arrange_ticks(axes: Axes, places: Sequence[Any], numeric: bool) -> None:
    if numeric and 0 < 50 * min(places) < max(places):
        axes.set_xscale("log")
    elif numeric and len(set(places)) <= 8:
        axes.set_xticks(sorted(set(places)))
    else:
        axes.xaxis.set_major_locator(MaxNLocator(10, integer=not any(isinstance(place, float) for place in places)))
    if not numeric and sum(map(len, set(places))) > 40:
        axes.tick_params("x", labelrotation=60)


def _inert(cell: Any) -> Any:
    """Keep a spreadsheet from taking a file's name for a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell
