"""The study's report: the paper's Table 1, and its Figures 2 to 4."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

from hybridfilt.data.scenarios.field import TRANSITIONS, Agents, paper_field
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.field.study.scores import bias_and_std, field_of, gradient_errors, map_points

Found = dict[str, dict[str, Tensor]]

PAPER = {
    "mean_field": ["34.4 (θ1)", "7.2 (θ10)", "32.8 (θ15)", "1.5 (θ6)", 737.35],
    "importance_sampling": ["29.1 (θ4)", "11.7 (θ11)", "39.1 (θ15)", "1.0 (θ3)", 1276.6],
}
_MAP = ("x (a.u.)", "y (a.u.)")


def sections(found: Found, first: Agents) -> list[Section]:
    """``first`` is the first run's data."""
    figure, axes = plots.panel("Method", "Relative error of the force", size=(8.0, 3.2))
    plots.boxes(axes, {method: gradient_errors(values["coefficients"])[0] for method, values in found.items()})
    return [
        Section("Beside the paper", table(found), Plot(figure, "The error of each run, on a 20 × 20 grid.")),
        Section(
            "The field", Plot(_fields(found), "The field of the mean estimate, and its bias: the paper's Figure 3.")
        ),
        Section(
            "The modes",
            Plot(_modes(found["mean_field"], first), "The first run over the true field: the paper's Figures 2 and 4."),
            Plot(
                _switches(found["likelihood"], first),
                "By the likelihood: each run's estimates with their 95% intervals, around the dotted truth.",
            ),
        ),
    ]


def table(found: Found) -> Table:
    def entry(values: Tensor, index: Tensor) -> str | None:
        return f"{float(values[index]):.1f} (θ{int(index) + 1})" if values.isfinite().all() else None

    rows: list[list[object]] = []
    for method, values in found.items():
        extremes = [
            entry(each, index)
            for each in reversed(bias_and_std(values["coefficients"]))
            for index in (each.argmax(), each.argmin())
        ]
        rows.append([method, *extremes, values["seconds"].mean()])
        if method in PAPER:
            rows.append([f"{method}, paper", *PAPER[method]])
    header = ["method", "max std", "min std", "max bias", "min bias", "seconds per iteration"]
    return Table(header, rows, "The paper's Table 1, over the 16 coefficients. Its times are MATLAB's, on a cluster.")


def _image(axes: Axes, values: Tensor, title: str, **options: float | str) -> None:
    points = plots.array(map_points(len(values)))
    axes.grid(False)
    mesh = axes.pcolormesh(points[..., 0], points[..., 1], plots.array(values), **options)  # type: ignore[arg-type]
    axes.figure.colorbar(mesh, ax=axes, shrink=0.8)
    axes.set(title=title, aspect="equal")


def _fields(found: Found) -> Figure:
    figure, panels = plots.panels([_MAP] * 2 * len(found), columns=len(found), size=(9.5, 5.4))
    truth = paper_field()(map_points(60))
    means = {method: field_of(values["coefficients"].mean(0))(map_points(60)) for method, values in found.items()}
    worst = max(float((mean - truth).abs().max()) for mean in means.values())
    for column, (method, mean) in enumerate(means.items()):
        _image(panels[column], mean, method, vmin=0, vmax=float(truth.max()))
        _image(panels[len(found) + column], (mean - truth).abs(), "absolute bias", vmin=0, vmax=worst, cmap="magma_r")
    return figure


def _modes(values: dict[str, Tensor], agents: Agents) -> Figure:
    figure, panels = plots.panels([_MAP] * 2, columns=2, size=(9.5, 4.4))
    points, seen = plots.array(map_points(60)), agents.measurements[..., 0].isfinite()
    shades = {"True mode (1 is responsive)": agents.modes == 0, "Probability of responding": values["responsive"][0]}
    for axes, (title, shade) in zip(panels, shades.items(), strict=True):
        axes.grid(False)
        axes.contour(*points.T, plots.array(paper_field()(map_points(60))).T, 8, colors=plots.GREY, linewidths=0.6)
        x, y = plots.array(agents.measurements[seen]).T
        dots = axes.scatter(x, y, 1.5, plots.array(shade[seen]), cmap="coolwarm_r", vmin=0, vmax=1)
        axes.set(title=title, aspect="equal")
    figure.colorbar(dots, ax=panels, shrink=0.8)
    return figure


def _switches(values: dict[str, Tensor], agents: Agents) -> Figure:
    labels = [("Run", "Probability of staying"), ("Time (min)", "Probability of responding")]
    figure, (left, right) = plots.panels(labels, columns=2)
    left.locator_params(axis="x", integer=True)
    for mode, name in enumerate(("responsive", "diffusing")):
        stays, std = (plots.array(values[key][:, mode]) for key in ("stays", "stays_std"))
        left.errorbar(range(len(stays)), stays, 1.96 * std, fmt=".", color=plots.PALETTE[mode], label=name)
        left.axhline(TRANSITIONS[mode][mode], color=plots.PALETTE[mode], linestyle=":")
    agent = int(agents.lengths.argmax())
    length = int(agents.lengths[agent])
    right.plot(plots.array(agents.modes[agent, :length] == 0), color=plots.GREY, drawstyle="steps-pre", label="truth")
    right.plot(plots.array(values["responsive"][0, agent, :length]), color=plots.PALETTE[0])
    right.set_title("One agent")
    return figure
