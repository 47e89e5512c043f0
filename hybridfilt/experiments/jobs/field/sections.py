"""What the report says of a fitted field."""

from collections.abc import Mapping

import torch

from hybridfilt.data import Tracks
from hybridfilt.experiments.jobs.field import figures
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.learning.field.summary import wording
from hybridfilt.learning.field.summary.finding import Finding

DISTANCE_CAPTION = "The mean speed towards the source, in rings with equally many steps, with 95% intervals."
_SHAPES = {"direction": "a uniform drift", "source": "a pull towards one source", "irregular": "a free spline"}


def sections(finding: Finding) -> list[Section]:
    field, *others = details(finding)
    items: list[Table | Plot] = [summary_table({"these tracks": finding})]
    if finding.attraction.source is not None:
        items.append(Plot(figures.distance_figure({"": finding}), DISTANCE_CAPTION))
    return [field, Section("How strong the pull is", *items), *others]


def effect_labels(finding: Finding) -> dict[str, str]:
    return {
        "drift_speed": f"Drift speed ({finding.unit()})",
        "forward_migration_index": "Forward migration index",
        "responding": "Share of time responding",
    }


def summary_table(findings: Mapping[str, Finding]) -> Table:
    """A column for each finding."""
    each = list(findings.values())
    rows = [
        ["Tracks", *(f"{len(finding.tracks):,}" for finding in each)],
        ["Test for a field", *(wording.p_value(finding.fit.p_value) for finding in each)],
        ["Source or direction", *map(wording.place, each)],
    ]
    for key, label in effect_labels(each[0]).items():
        rows.append([label, *(wording.with_interval(key, finding.effects[key]) for finding in each)])
    caption = (
        "95% intervals are in brackets. The drift speed is the mean speed towards the source, along the direction or "
        "up the field, over all cells and all of the time. The forward migration index is a track's progress that way "
        "over the length of its path, averaged over the tracks. With no field, both are along the tracks' mean "
        "displacement, and the intervals allow for that choice."
    )
    return Table(["", *findings], rows, caption)


def details(finding: Finding) -> list[Section]:
    fit, field_map, tracks = finding.fit, finding.map, finding.tracks
    caption = "Arrows show the force on a responsive cell. Higher potential attracts."
    if len(fit.axes) == 1:
        caption = "Higher potential attracts."
    elif len(fit.axes) == 3:
        height = float(field_map.lines[2][finding.main_plane])
        caption += f" This is the plane z = {height:.4g}, with all tracks seen from above; field.csv has every plane."
    notes = [] if fit.detected else ["No field was detected, so read this map as noise: it is the best guess only."]
    if fit.detected and fit.held_out_gain <= 0:
        notes.append("The field shows over whole tracks, but is too weak to help predict single steps.")
    if still := [axis for axis in tracks.axes if axis not in field_map.axes]:
        notes.append(f"Nothing moves along {' or '.join(still)}, so the field is in {' and '.join(field_map.axes)}.")
    return [
        Section("The field", *notes, Plot(figures.field_figure(finding), caption)),
        Section(
            "How sure it is",
            f"With no field, tracks would head for some place, or in some direction, this clearly with probability "
            f"{fit.p_value:.2g}. The test counts whole tracks, and allows for persistent motion, uneven density and "
            "the edges of the view. A drifting stage looks like a field, so register the images first.",
            *_shapes(finding),
            f"On tracks left out of the fit, the mapped field changes the log-likelihood by {fit.held_out_gain:+.2g} a "
            "step, against the same modes with no field. Above 0, it helps to predict cells that it has not seen.",
            Plot(
                figures.uncertainty_figure(finding),
                "How well the map is known. Its peak is only its highest point among the tracks, and no estimate of "
                "the source.",
            ),
        ),
        Section(
            "What the cells do",
            "A responsive cell follows the field, a diffusing one wanders, and a stationary one rests."
            + ("" if fit.detected else " With no field, the first two differ only in speed and persistence."),
            Plot(figures.modes_figure(finding), "Each step has the colour of its most probable mode."),
            _modes(finding),
            _transitions(fit, tracks),
        ),
        Section(
            "Convergence",
            Plot(figures.convergence_figure(fit), "EM, and then the ascent of the filter's own likelihood."),
        ),
    ]


def _shapes(finding: Finding) -> list[Table]:
    found = finding.attraction
    rows = [
        [_SHAPES[shape], gain, "yes" if shape == found.shape else ""] for shape, gain in found.held_out_gains.items()
    ]
    caption = (
        "How well each shape of field predicts tracks that it was not fitted to, as a log-likelihood over that with no "
        "field. The better of the first two is reported, unless the spline is clearly better and points elsewhere. A "
        "source too far off to be located is reported as a direction."
    )
    return [Table(["shape", "held-out gain", "reported"], rows, caption)] if rows else []


def _modes(finding: Finding) -> Table:
    fit, tracks = finding.fit, finding.tracks
    header = ["mode", "share of rows", f"mean speed ({finding.unit()})"]
    header += [f"damping (1/{tracks.time_unit or 'time'})", f"noise ({finding.unit('²', '³')})"]
    values = torch.stack([*finding.mode_use, fit.damping, fit.noise[:, 0]], 1).tolist()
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
