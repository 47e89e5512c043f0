"""The plots of a fitted field. A field in three dimensions is shown in one plane of z."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.experiments.jobs.field.maps import FieldMap
from hybridfilt.experiments.report import plots
from hybridfilt.learning.field.results import FieldFit

_MOST_ROWS = 30_000  # that are drawn
_UNKNOWN = "#DDE1E6"


def unit(tracks: Tracks, length: str, time: str) -> str:
    """Such as ``µm²/s²``, from the powers as superscripts."""
    return f"{tracks.position_unit or 'length'}{length}/{tracks.time_unit or 'time'}{time}"


def shown_plane(fit: FieldFit, field_map: FieldMap) -> int:
    """The lattice's plane of z that is nearest to the median position."""
    return int((field_map.lines[2] - fit.visited[:, 2].median()).abs().argmin())


def field_figure(fit: FieldFit, field_map: FieldMap, tracks: Tracks) -> Figure:
    """The potential with arrows of force, the tracks and the peak."""
    title = f"Potential ({unit(tracks, '²', '²')})"
    if len(fit.axes) == 1:
        figure, axes = plots.panel(plots.label(field_map.axes[0], tracks.position_unit), title)
        _band(axes, field_map, field_map.potential, field_map.potential_std)
        axes.axvline(float(field_map.peak), color=plots.PALETTE[1], label="peak")
    else:
        figure, axes = _plane(field_map, tracks)
        _image(axes, field_map, _in_plane(fit, field_map, field_map.potential), title, "viridis")
        drawn = tracks.select(_drawn(tracks))
        points = drawn.position[:, fit.axes[:2]]
        axes.add_collection(LineCollection(_segments(points, drawn), colors="white", linewidths=0.5, alpha=0.5))
        every = 3 if len(fit.axes) == 2 else 1
        where, force = (
            plots.array(_in_plane(fit, field_map, values))[1::every, 1::every, :2]
            for values in (field_map.points, field_map.force)
        )
        sizes, gap = np.linalg.norm(force, axis=-1), every * float(max(line[1] - line[0] for line in field_map.lines))
        if (shown := sizes > 0).any():
            scale = np.quantile(sizes[shown], 0.95) / gap
            axes.quiver(*where[shown].T, *force[shown].T, angles="xy", scale_units="xy", scale=scale, zorder=3)
        _peak(axes, field_map)
    plots.legend(figure)
    return figure


def uncertainty_figure(fit: FieldFit, field_map: FieldMap, tracks: Tracks) -> Figure:
    """The standard error of the force, and where the peak might be."""
    force = unit(tracks, "", "²")
    if len(fit.axes) == 1:
        figure, axes = plots.panel(plots.label(field_map.axes[0], tracks.position_unit), f"Force ({force})")
        _band(axes, field_map, field_map.force[:, 0], field_map.force_std[:, 0])
        axes.axhline(0, color="black", linewidth=0.8)
    else:
        figure, axes = _plane(field_map, tracks)
        errors = _in_plane(fit, field_map, field_map.force_std.norm(dim=-1))
        _image(axes, field_map, errors, f"Standard error of the force ({force})", "YlGnBu")
        draws = plots.array(field_map.peak_draws[:, :2])
        axes.plot(*draws.T, ".", color=plots.PALETTE[1], markersize=5, alpha=0.3, label="other plausible peaks")
        _peak(axes, field_map)
    plots.legend(figure)
    return figure


def modes_figure(fit: FieldFit, field_map: FieldMap, tracks: Tracks) -> Figure:
    """The tracks, each step in the colour of its most probable mode."""
    chosen = _drawn(tracks)
    rows, drawn = tracks.rows(chosen), tracks.select(chosen)
    if len(fit.axes) == 1:
        labels = plots.label("Time", tracks.time_unit), plots.label(field_map.axes[0], tracks.position_unit)
        (figure, axes), points = plots.panel(*labels), torch.stack([drawn.time, fit.mean[rows, 0]], 1)
    else:
        (figure, axes), points = _plane(field_map, tracks), fit.mean[rows, :2]
    segments, modes = _segments(points, drawn), fit.mode_probabilities[rows].argmax(1)[_later_rows(drawn)].numpy()
    for mode, name in enumerate(fit.modes):
        colour = plots.PALETTE[mode % len(plots.PALETTE)]
        width = 2.5 if name.startswith("stationary") else 0.9  # its steps are mere dots
        axes.add_collection(
            LineCollection(segments[modes == mode], colors=colour, linewidths=width, capstyle="round", label=name)
        )
    axes.autoscale_view()
    plots.legend(figure)
    return figure


def convergence_figure(fit: FieldFit) -> Figure:
    figure, axes = plots.panel("Iteration", "Log-likelihood per step", size=(8.0, 3.2))
    done = len(fit.em_history)
    axes.plot(plots.array(fit.em_history), ".-", label="EM")
    axes.plot(
        done + np.arange(len(fit.refinement_history)), plots.array(fit.refinement_history), ".-", label="refinement"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    plots.legend(figure)
    return figure


def _plane(field_map: FieldMap, tracks: Tracks) -> tuple[Figure, Axes]:
    width, height = (float(line[-1] - line[0]) for line in field_map.lines[:2])
    scale = min(7.0 / width, 6.5 / height)
    x, y = (plots.label(axis, tracks.position_unit) for axis in field_map.axes[:2])
    figure, axes = plots.panel(x, y, size=(max(5.5, scale * width + 2), max(3.2, scale * height + 1)))
    if max(width, height) < 10 * min(width, height):
        axes.set_aspect("equal")
    for limit, line in zip(("xlim", "ylim"), field_map.lines, strict=False):
        margin = float(line[1] - line[0]) / 2
        axes.set(**{limit: (float(line[0]) - margin, float(line[-1]) + margin)})
    return figure, axes


def _in_plane(fit: FieldFit, field_map: FieldMap, values: Tensor) -> Tensor:
    return values[:, :, shown_plane(fit, field_map)] if len(fit.axes) == 3 else values


def _image(axes: Axes, field_map: FieldMap, values: Tensor, title: str, colours: str) -> None:
    axes.grid(False)
    axes.set_facecolor(_UNKNOWN)
    mesh = axes.pcolormesh(*map(plots.array, field_map.lines[:2]), plots.array(values).T, cmap=colours)
    axes.figure.colorbar(mesh, ax=axes, label=title, shrink=0.8)
    axes.fill_between([], [], color=_UNKNOWN, label="unknown: no track passed")


def _band(axes: Axes, field_map: FieldMap, values: Tensor, std: Tensor) -> None:
    line, middle, half = plots.array(field_map.lines[0]), plots.array(values), 1.96 * plots.array(std)
    axes.plot(line, middle)
    axes.fill_between(line, middle - half, middle + half, alpha=0.25, label="95% interval")
    unknown: Any = np.isnan(middle)
    axes.fill_between(line, 0, 1, unknown, transform=axes.get_xaxis_transform(), color=_UNKNOWN, label="unknown")


def _peak(axes: Axes, field_map: FieldMap) -> None:
    style: dict[str, Any] = {"color": plots.PALETTE[1], "markeredgecolor": "white", "markersize": 16, "zorder": 4}
    axes.plot(*plots.array(field_map.peak[:2]), "*", label="peak", clip_on=False, **style)


def _drawn(tracks: Tracks) -> Tensor:
    """Evenly chosen tracks, few enough to tell apart."""
    return torch.arange(0, len(tracks), -(-len(tracks.time) // _MOST_ROWS))


def _later_rows(tracks: Tracks) -> Tensor:
    rows = torch.arange(len(tracks.time))
    return rows[tracks._previous() != rows]


def _segments(points: Tensor, tracks: Tracks) -> Any:
    later = _later_rows(tracks)
    return plots.array(torch.stack([points[later - 1], points[later]], 1))
