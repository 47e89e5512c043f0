"""The plots of a fitted field. A field in three dimensions is shown in one plane of z."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator
from torch import Tensor

from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.report import plots
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.learning.field.summary.finding import Finding
from hybridfilt.learning.field.summary.maps import FieldMap

_MOST_ROWS = 30_000  # that are drawn
_UNKNOWN, _MARK = "#DDE1E6", plots.PALETTE[1]
_MARKER: dict[str, Any] = {"color": _MARK, "markeredgecolor": "white", "zorder": 4, "clip_on": False}
_ON_PICTURES = ("#00BFFF", "#FF7F0E", "#2EE66B", "#FF66CC", "#FFE119")  # bright enough for a dark one


def field_figure(finding: Finding) -> Figure:
    """The potential with arrows of force, the tracks, and the source or the direction."""
    tracks, fit, field_map, backdrop = finding
    title = f"Potential ({finding.unit('²', '²')})"
    if len(fit.axes) == 1:
        figure, axes = plots.panel(plots.label(field_map.axes[0], tracks.position_unit), title)
        _band(axes, field_map, field_map.potential, field_map.potential_std)
        if (found := finding.attraction).source is not None and found.source_radius is not None:
            centre, radius = float(found.source), found.source_radius
            axes.axvline(centre, color=_MARK, label="source")
            axes.axvspan(centre - radius, centre + radius, color=_MARK, alpha=0.15, label="its 95% radius")
    else:
        figure, axes = _plane(finding, backdrop.pixels)
        _image(axes, finding, field_map.potential, title, "viridis", see_through=backdrop.pixels is not None)
        drawn = tracks.select(_drawn(tracks))
        points = drawn.position[:, fit.axes[:2]]
        colour, alpha = ("white", 0.6) if backdrop.pixels is None else (_ON_PICTURES[3], 0.9)
        axes.add_collection(LineCollection(_segments(points, drawn), colors=colour, linewidths=0.6, alpha=alpha))
        _arrows(axes, finding)
        _mark_attraction(axes, finding)
    return figure


def distance_figure(findings: Mapping[str, Finding]) -> Figure:
    """The drift speed against the distance from the source, for findings that have one."""
    first = next(iter(findings.values()))
    labels = plots.label("Distance from the source", first.tracks.position_unit), f"Drift speed ({first.unit()})"
    figure, axes = plots.panel(*labels, size=(8.0, 3.4))
    axes.axhline(0, color="black", linewidth=0.8)
    for name, finding in findings.items():
        distance, speed, low, high = plots.array(finding.attraction.drift_by_distance).T
        (line,) = axes.plot(distance, speed, "o-", label=name)
        axes.fill_between(distance, low, high, color=line.get_color(), alpha=0.2, linewidth=0)
    axes.set_xlim(left=0)
    return figure


def uncertainty_figure(finding: Finding) -> Figure:
    """The standard error of the force, and where the peak might be."""
    field_map, force = finding.map, finding.unit("", "²")
    if len(field_map.axes) == 1:
        figure, axes = plots.panel(plots.label(field_map.axes[0], finding.tracks.position_unit), f"Force ({force})")
        _band(axes, field_map, field_map.force[:, 0], field_map.force_std[:, 0])
        axes.axhline(0, color="black", linewidth=0.8)
    else:
        figure, axes = _plane(finding)
        _image(axes, finding, field_map.force_std.norm(dim=-1), f"Standard error of the force ({force})", "YlGnBu")
        draws = plots.array(field_map.peak_draws[:, :2])
        axes.plot(*draws.T, ".", color=_MARK, markersize=5, alpha=0.3, label="other plausible peaks")
        axes.plot(*plots.array(field_map.peak[:2]), "^", markersize=10, label="the map's peak", **_MARKER)
    return figure


def modes_figure(finding: Finding) -> Figure:
    """The tracks, each step in the colour of its most probable mode."""
    tracks, fit, field_map, backdrop = finding
    chosen = _drawn(tracks)
    rows, drawn = tracks.rows(chosen), tracks.select(chosen)
    if len(fit.axes) == 1:
        labels = plots.label("Time", tracks.time_unit), plots.label(field_map.axes[0], tracks.position_unit)
        (figure, axes), points = plots.panel(*labels), torch.stack([drawn.time, fit.mean[rows, 0]], 1)
    else:
        (figure, axes), points = _plane(finding, backdrop.pixels), fit.mean[rows, :2]
    segments, modes = (
        _segments(points, drawn),
        fit.mode_probabilities[rows].argmax(1)[places(drawn.lengths) > 0].numpy(),
    )
    colours = plots.PALETTE if backdrop.pixels is None else _ON_PICTURES
    for mode, name in enumerate(fit.modes):
        colour = colours[mode % len(colours)]
        width = 2.5 if name.startswith("stationary") else 0.9  # its steps are mere dots
        axes.add_collection(
            LineCollection(segments[modes == mode], colors=colour, linewidths=width, capstyle="round", label=name)
        )
    axes.autoscale_view()
    return figure


def convergence_figure(fit: FieldFit) -> Figure:
    figure, axes = plots.panel("Iteration", "Log-likelihood per step", size=(8.0, 3.2))
    done = len(fit.em_history)
    axes.plot(plots.array(fit.em_history), ".-", label="EM")
    axes.plot(
        done + np.arange(len(fit.refinement_history)), plots.array(fit.refinement_history), ".-", label="refinement"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _plane(finding: Finding, pixels: Any = None) -> tuple[Figure, Axes]:
    """Axes that hold the tracks and the source, over the backdrop's ``pixels`` if they are given."""
    field_map, backdrop, source = finding.map, finding.backdrop, finding.attraction.source
    limits = []
    for axis, line in enumerate(field_map.lines[:2]):
        margin = float(line[1] - line[0]) / 2
        ends = [float(line[0]) - margin, float(line[-1]) + margin]
        if source is not None:
            reach = 2 * margin + min(finding.attraction.source_radius or 0.0, (ends[1] - ends[0]) / 4)
            ends += [float(source[axis]) - reach, float(source[axis]) + reach]
        if pixels is not None:
            ends += backdrop.extent[2 * axis : 2 * axis + 2]
        limits.append((min(ends), max(ends)))
    width, height = (high - low for low, high in limits)
    scale = min(7.0 / width, 6.5 / height)
    x, y = (plots.label(axis, finding.tracks.position_unit) for axis in field_map.axes[:2])
    figure, axes = plots.panel(x, y, size=(max(5.5, scale * width + 2), max(3.2, scale * height + 1)))
    if pixels is not None:
        axes.imshow(pixels, extent=backdrop.extent, origin="upper")
        axes.grid(False)
    axes.set_aspect("equal" if max(width, height) < 10 * min(width, height) else "auto")
    axes.set(xlim=limits[0], ylim=limits[1][::-1] if backdrop.y_down else limits[1])
    return figure, axes


def _in_plane(finding: Finding, values: Tensor) -> Tensor:
    return values[:, :, finding.main_plane] if len(finding.map.axes) == 3 else values


def _image(axes: Axes, finding: Finding, values: Tensor, title: str, colours: str, see_through: bool = False) -> None:
    lines, values = map(plots.array, finding.map.lines[:2]), _in_plane(finding, values)
    mesh = axes.pcolormesh(*lines, plots.array(values).T, cmap=colours, alpha=0.4 if see_through else None)
    axes.figure.colorbar(mesh, ax=axes, label=title, shrink=0.8)
    axes.grid(False)
    if not see_through:
        axes.set_facecolor(_UNKNOWN)
        axes.fill_between([], [], color=_UNKNOWN, label="unknown: no track passed")


def _arrows(axes: Axes, finding: Finding) -> None:
    field_map = finding.map
    every = 3 if len(field_map.axes) == 2 else 1
    where, force = (
        plots.array(_in_plane(finding, values))[1::every, 1::every, :2]
        for values in (field_map.points, field_map.force)
    )
    sizes, gap = np.linalg.norm(force, axis=-1), every * float(max(line[1] - line[0] for line in field_map.lines))
    if (shown := sizes > 0).any():
        style: dict[str, Any] = {"angles": "xy", "scale_units": "xy", "units": "inches", "width": 0.022, "zorder": 3}
        if finding.backdrop.pixels is not None:  # which may be dark or light
            style |= {"color": "white", "edgecolor": "black", "linewidth": 0.4}
        axes.quiver(*where[shown].T, *force[shown].T, scale=np.quantile(sizes[shown], 0.95) / gap, **style)


def _mark_attraction(axes: Axes, finding: Finding) -> None:
    found = finding.attraction
    if found.source is not None and found.source_radius is not None:
        x, y = found.source[:2].tolist()
        axes.plot(x, y, "*", markersize=18, label="source", **_MARKER)
        style: dict[str, Any] = {"color": _MARK, "fill": False, "linewidth": 2, "zorder": 4}
        axes.add_patch(Circle((x, y), found.source_radius, label="its 95% radius", **style))
    if found.direction is not None:
        low, high = (plots.array([line[end] for line in finding.map.lines[:2]]) for end in (0, -1))
        middle, half = (low + high) / 2, plots.array(found.direction[:2]) * (high - low).min() / 4
        arrow = {"facecolor": _MARK, "edgecolor": "white", "width": 6, "headwidth": 18, "headlength": 18}
        axes.annotate("", tuple(middle + half), tuple(middle - half), arrowprops=arrow, zorder=4)
        axes.plot([], [], color=_MARK, linewidth=4, label="direction of the drift")


def _band(axes: Axes, field_map: FieldMap, values: Tensor, std: Tensor) -> None:
    line, middle, half = plots.array(field_map.lines[0]), plots.array(values), 1.96 * plots.array(std)
    axes.plot(line, middle)
    axes.fill_between(line, middle - half, middle + half, alpha=0.25, label="95% interval")
    unknown: Any = np.isnan(middle)
    axes.fill_between(line, 0, 1, unknown, transform=axes.get_xaxis_transform(), color=_UNKNOWN, label="unknown")


def _drawn(tracks: Tracks) -> Tensor:
    """Evenly chosen tracks, few enough to tell apart."""
    return torch.arange(0, len(tracks), math.ceil(len(tracks.time) / _MOST_ROWS))


def _segments(points: Tensor, tracks: Tracks) -> Any:
    """From each row's point to the next one in its track."""
    later = places(tracks.lengths).nonzero()[:, 0]
    return plots.array(torch.stack([points[later - 1], points[later]], 1))
