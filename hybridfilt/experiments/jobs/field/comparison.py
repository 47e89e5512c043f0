"""Several conditions side by side."""

from collections.abc import Mapping

from matplotlib.figure import Figure

from hybridfilt.experiments.jobs.field import figures
from hybridfilt.experiments.jobs.field import sections as single
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.field.summary import wording
from hybridfilt.learning.field.summary.finding import Finding


def answer(findings: Mapping[str, Finding]) -> str:
    return " ".join(f"{name}: {wording.verdict(finding)}" for name, finding in findings.items())


def sections(findings: Mapping[str, Finding]) -> list[Section]:
    items: list[str | Table | Plot] = [
        single.summary_table(findings),
        Plot(_effects_figure(findings), "The same figures, with their 95% intervals."),
        _differences(findings),
        "The intervals treat tracks as independent, and so describe these recordings only. A claim about a treatment "
        "needs several animals or dishes in each condition.",
    ]
    if sourced := {name: each for name, each in findings.items() if each.attraction.source is not None}:
        items.append(Plot(figures.distance_figure(sourced), single.DISTANCE_CAPTION))
    found = [Section("Side by side", *items)]
    for name, finding in findings.items():
        own = [*single.details(finding), Section("How it was read", *finding.tracks.reading.lines())]
        found += [Section(f"{name}: {section.title}", *section.items) for section in own]
    return found


def _differences(findings: Mapping[str, Finding]) -> Table:
    (first, reference), *others = findings.items()
    rows = []
    for key, label in single.effect_labels(reference).items():
        pairs = [(reference.effects[key], other.effects[key]) for _, other in others]
        differences = [None if one is None or two is None else one.minus(two) for one, two in pairs]
        rows.append([label, *(wording.with_interval(key, difference) for difference in differences)])
    caption = "Differences, with their 95% intervals. One that does not hold 0 is significant at the 5% level."
    return Table(["", *(f"{first} − {name}" for name, _ in others)], rows, caption)


def _effects_figure(findings: Mapping[str, Finding]) -> Figure:
    labels = single.effect_labels(next(iter(findings.values())))
    size = (9.5, 1.2 + 0.4 * len(findings))
    figure, panels = plots.panels([(label, "") for label in labels.values()], columns=len(labels), size=size)
    for axes, key in zip(panels, labels, strict=True):
        axes.axvline(0, color="black", linewidth=0.8)
        for row, finding in enumerate(findings.values()):
            if (interval := finding.effects[key]) is not None:
                colour = plots.PALETTE[row % len(plots.PALETTE)]
                axes.plot(interval[1:], [row, row], "-", interval.value, row, "o", color=colour)
        axes.set_yticks(range(len(findings)), list(findings) if axes is panels[0] else [""] * len(findings))
        axes.set_ylim(len(findings) - 0.5, -0.5)
    return figure
