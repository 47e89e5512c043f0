"""What the report says of a fitted field."""

import math

import torch
from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.experiments.jobs.field import figures
from hybridfilt.experiments.jobs.field.maps import FieldMap
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.field.results import FieldFit

_ALIGNED = 0.8  # the length of the mean force over the mean length, from which a field is called a drift


def answer(fit: FieldFit, field_map: FieldMap, tracks: Tracks) -> str:
    evidence = "p < 0.001" if fit.p_value < 0.001 else f"p = {fit.p_value:.2g}"
    if not fit.detected:
        return f"No field was detected ({evidence}): chance can explain where these {len(tracks):,} tracks went."
    digits = max(0, 1 - math.floor(math.log10(field_map.peak_radius)))
    suffix = f" {tracks.position_unit}".rstrip()
    peak = f"({', '.join(f'{value:.{digits}f}' for value in field_map.peak.tolist())}){suffix}"
    force = fit.field.gradient(fit.visited[:: 1 + len(fit.visited) // 20_000])
    if field_map.rises_outward and force.mean(0).norm() > _ALIGNED * force.norm(dim=1).mean():
        return f"A field draws the cells ({evidence}), mostly in one direction: {_direction(force.mean(0), field_map)}."
    if field_map.rises_outward:
        return f"A field draws the cells ({evidence}). It is highest at {peak}, the edge of where they went."
    return (
        f"A field draws the cells ({evidence}). It peaks within {field_map.peak_radius:.{digits}f}{suffix} of {peak}."
    )


def _direction(force: Tensor, field_map: FieldMap) -> str:
    shares = zip(field_map.axes, (force / force.norm()).tolist(), strict=True)
    return " and ".join(f"{'+' if share > 0 else '−'}{axis}" for axis, share in shares if abs(share) > 0.38)


def sections(fit: FieldFit, field_map: FieldMap, tracks: Tracks) -> list[Section]:
    caption = "Arrows show the force on a responsive cell. Higher potential attracts."
    if len(fit.axes) == 1:
        caption = "Higher potential attracts."
    elif len(fit.axes) == 3:
        height = float(field_map.lines[2][figures.shown_plane(fit, field_map)])
        caption += f" This is the plane z = {height:.4g}, with all tracks seen from above; field.csv has every plane."
    notes = [] if fit.detected else ["No field was detected, so read this map as noise: it is the best guess only."]
    if fit.detected and fit.held_out_gain <= 0:
        notes.append("The field shows over whole tracks, but is too weak to help predict single steps.")
    if still := [axis for axis in tracks.axes if axis not in field_map.axes]:
        notes.append(f"Nothing moves along {' or '.join(still)}, so the field is in {' and '.join(field_map.axes)}.")
    return [
        Section("The field", *notes, Plot(figures.field_figure(fit, field_map, tracks), caption)),
        Section(
            "How sure it is",
            f"With no field, tracks would head for some place, or in some direction, this clearly with probability "
            f"{fit.p_value:.2g}. The test counts whole tracks, and allows for persistent motion, uneven density and "
            "the edges of the view. A drifting stage looks like a field, so register the images first.",
            f"On tracks left out of the fit, the field changes the log-likelihood by {fit.held_out_gain:+.2g} a step, "
            "against the same modes with no field. Above 0, it helps to predict cells that it has not seen.",
            Plot(
                figures.uncertainty_figure(fit, field_map, tracks),
                f"95% of the fields that fit the tracks peak within {field_map.peak_radius:.3g} "
                f"{tracks.position_unit or 'units'} of the marked peak.",
            ),
        ),
        Section(
            "What the cells do",
            "A responsive cell follows the field, a diffusing one wanders, and a stationary one rests."
            + ("" if fit.detected else " With no field, the first two differ only in speed and persistence."),
            Plot(figures.modes_figure(fit, field_map, tracks), "Each step has the colour of its most probable mode."),
            _modes(fit, tracks),
            _transitions(fit, tracks),
        ),
        Section(
            "Convergence",
            Plot(figures.convergence_figure(fit), "EM, and then the ascent of the filter's own likelihood."),
        ),
    ]


def _modes(fit: FieldFit, tracks: Tracks) -> Table:
    weights, size = fit.mode_probabilities.nan_to_num(), len(fit.axes)
    speeds = fit.mean[:, size:].norm(dim=1).nan_to_num() @ weights / weights.sum(0)
    header = ["mode", "share of rows", f"mean speed ({figures.unit(tracks, '', '')})"]
    header += [f"damping (1/{tracks.time_unit or 'time'})", f"noise ({figures.unit(tracks, '²', '³')})"]
    values = torch.stack([weights.sum(0) / weights.sum(), speeds, fit.damping, fit.noise[:, 0]], 1).tolist()
    error = f"{float(fit.sensor_noise[0].sqrt()):.2g} {tracks.position_unit}".rstrip()
    rows = [[name, *row] for name, row in zip(fit.modes, values, strict=True)]
    return Table(header, rows, f"The error of a measured coordinate has a standard deviation of {error}.")


def _transitions(fit: FieldFit, tracks: Tracks) -> Table:
    rows = [
        [name, *(f"{value:.3f} ± {std:.3f}" for value, std in zip(*row, strict=True))]
        for name, *row in zip(fit.modes, fit.transitions.tolist(), fit.transitions_std.tolist(), strict=True)
    ]
    frame = f"{fit.frame:.4g} {tracks.time_unit}".rstrip()
    caption = f"The probability of each switch in one frame (a time of {frame}), with its standard error."
    return Table(["from", *(f"to {name}" for name in fit.modes)], rows, caption)
