"""What the report says of the free simulation of test records."""

from typing import Any

from torch import Tensor

from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section
from hybridfilt.learning.scoring.simulations import Simulations

_CLOSE_UP, _DRAWN_OUTPUTS = 300, 4


def answer(found: Simulations, subject: str) -> str:
    if not found.scored:
        return f"The model simulated {subject}, which has no measurements after the warm-up to score it by."
    hybrid, alone = (f"{result.rmse:.3g} {found.tracks.position_unit}".rstrip() for result in found.results.values())
    return f"The model simulates {subject} with an RMS error of {hybrid}, and its physics alone with {alone}."


def section(found: Simulations) -> Section:
    text = "Each model was run on the inputs alone, from the state that the first measurements gave."
    longest = found.tracks.rows(found.tracks.lengths.argmax()[None])
    items = [_plot(found, longest, "The longest record, and the errors in it.")]
    if len(longest) > 4 * _CLOSE_UP:
        middle = longest[len(longest) // 2 :][:_CLOSE_UP]
        items.append(_plot(found, middle, f"{_CLOSE_UP} rows from its middle."))
    return Section("Free simulation", text, *items)


def _plot(found: Simulations, rows: Tensor, caption: str) -> Plot:
    tracks, kinds = found.tracks, ("", "Error in ") if found.scored else ("",)
    axes, time = tracks.axes[:_DRAWN_OUTPUTS], plots.label("Time", tracks.time_unit)
    labels = [(time, plots.label(kind + axis, tracks.position_unit)) for axis in axes for kind in kinds]
    figure, panels = plots.panels(labels, columns=len(kinds), size=(9.5, 0.8 + 2.6 * len(axes)))
    for index in range(len(axes)):
        left, right, measured = panels[index * len(kinds)], panels[(index + 1) * len(kinds) - 1], tracks.position
        left.plot(tracks.time[rows], measured[rows, index], color=plots.GREY, linewidth=2.5, label="measured")
        for order, (name, result) in enumerate(found.results.items()):
            line: dict[str, Any] = {"linewidth": 0.9, "color": f"C{order}", "zorder": 4 - order}
            left.plot(tracks.time[rows], result.outputs[rows, index], label=name, **line)
            if found.scored:
                right.plot(tracks.time[rows], result.errors[rows, index], **line)
    return Plot(figure, caption)
