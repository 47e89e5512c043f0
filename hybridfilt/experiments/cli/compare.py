"""One table and one page of plots across the runs under a folder."""

import csv
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.folder import METRICS, RECORD, failures, find, read_record, replacing
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table, write_page
from hybridfilt.learning.scoring.ranking import Group, Run, grouped, mean_and_spread, varying, verdict

_MARKERS = "osD^vP*X"


def compare(folder: str | Path) -> None:
    """Print the runs under ``folder`` as a table, and write comparison.csv and comparison.html there."""
    folder = Path(folder)
    errors = failures(folder)
    finished = [path.parent for path in find(folder, RECORD) if read_record(path.parent)]
    # Beside an error, results are those of an earlier sweep.
    runs = [_read(path, folder) for path in finished if path not in errors]
    if not runs:
        raise InputError(f"There is no finished run under {folder}; give the folder of a sweep, or outputs.")
    keys = varying(runs)
    names = list(dict.fromkeys(name for run in runs for values in run.metrics.values() for name in values))
    header = ["run", *keys, "result of", *names]
    rows: list[list[Any]] = [
        [run.name, *map(run.settings.get, keys), method, *map(values.get, names)]
        for run in runs
        for method, values in run.metrics.items()
    ]
    groups, swept = grouped(runs, keys), [key for key in keys if key != "seed"]
    overview = _overview(groups, swept)
    sections = [Section("Runs", overview), Section("Across the runs", _plot(groups, swept, names))]
    sections.append(Section("Every metric", Table(header, rows)))
    if errors:
        failed = [[str(path.relative_to(folder)), line] for path, line in errors.items()]
        sections.insert(1, Section("Failed runs", Table(["run", "error"], failed)))

    answer = verdict(groups)
    with replacing(folder / "comparison.csv") as path, open(path, "w", encoding="utf-8", errors="replace") as file:
        csv.writer(file, lineterminator="\n").writerows([list(map(_inert, row)) for row in (header, *rows)])
    with replacing(folder / "comparison.html") as path:
        write_page(path, "comparison", answer, sections)
    table = terminal.format_table(overview.header, overview.rows)
    terminal.say(f"\n{answer}\n\n{table}\n\nComparison: {folder / 'comparison.html'}")


def _read(path: Path, root: Path) -> Run:
    record = read_record(path)
    try:
        metrics = json.loads((path / METRICS).read_text(encoding="utf-8"))
        return Run(
            str(path.relative_to(root)), record["settings"], metrics, record["objective"], record["objective_name"]
        )
    except (FileNotFoundError, ValueError, KeyError):
        raise InputError(f"The results in {path} are damaged; run it again, or move it out of {root}.") from None


def _overview(groups: Sequence[Group], keys: Sequence[str]) -> Table:
    rows = []
    for group in groups:
        mean, spread = mean_and_spread([run.objective for run in group.runs])
        names = ",".join(run.name for run in group.runs[:5]) + (",…" if len(group.runs) > 5 else "")
        rows.append([names, *group.settings.values(), group.runs[0].objective_name, mean, spread])
    caption = "Runs that differ only in their seed share a row. The spread is their standard deviation."
    return Table(["runs", *keys, "minimised", "mean", "spread"], rows, caption)


def _plot(groups: Sequence[Group], keys: Sequence[str], names: Sequence[str]) -> Plot:
    """A panel for each metric: against the swept setting if there is just one, and otherwise against the first run."""
    places: list[Any] = [group.settings[keys[0]] if len(keys) == 1 else group.runs[0].name for group in groups]
    numeric = all(type(place) in (int, float) for place in places)
    places = places if numeric else [str(place)[-24:] for place in places]
    order = sorted(range(len(groups)), key=places.__getitem__) if numeric else range(len(groups))
    methods = list(dict.fromkeys(method for group in groups for run in group.runs for method in run.metrics))
    with plots.style():
        labels = [(keys[0] if len(keys) == 1 else "Run", name) for name in names]
        figure, panels = plots.panels(labels, columns=min(2, len(names)), size=(8, 4) if len(names) == 1 else None)
        for axes, name in zip(panels, names, strict=True):
            for index, method in enumerate(methods):
                values = [[run.metrics.get(method, {}).get(name) for run in groups[each].runs] for each in order]
                means, spreads = np.array([mean_and_spread(own) for own in values], dtype=float).T
                colour, marker = plots.PALETTE[index % len(plots.PALETTE)], _MARKERS[index % 7]
                style: dict[str, Any] = {"color": colour, "marker": marker, "linestyle": "-" if numeric else "none"}
                axes.errorbar([places[each] for each in order], means, np.nan_to_num(spreads), label=method, **style)
            _arrange_ticks(axes, places, numeric)
            if 0 < 20 * axes.dataLim.ymin < axes.dataLim.ymax:  # a poor rival would flatten the others
                axes.set_yscale("log")
    return Plot(figure, "Each point is a method's mean over the seeds, and its bar their standard deviation.")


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
