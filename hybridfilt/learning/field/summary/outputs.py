"""The metrics and the states of fitted fields."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.learning.field.summary.finding import Finding


def metrics(finding: Finding) -> dict[str, float]:
    """Every key is always there. What does not apply is NaN."""
    fit, found, axes = finding.fit, finding.attraction, finding.map.axes

    def by_axis(name: str, point: Tensor | None) -> dict[str, float]:
        return {f"{name}_{axis}": math.nan if point is None else float(point[index]) for index, axis in enumerate(axes)}

    values = {"detected": int(fit.detected), "p_value": fit.p_value, "held_out_gain": fit.held_out_gain}
    values |= by_axis("source", found.source) | {"source_radius": found.source_radius or math.nan}
    values |= by_axis("direction", found.direction) | by_axis("peak", finding.map.peak)
    for name, interval in finding.effects.items():
        values |= dict(zip((name, f"{name}_low", f"{name}_high"), interval or [math.nan] * 3, strict=True))
    return values


def states(findings: Sequence[Finding]) -> dict[str, Tensor]:
    """The findings' rows end to end. A column that one of them lacks is blank in its rows."""
    tables = [_states(finding) for finding in findings]
    blanks = [torch.full_like(table["potential"], torch.nan) for table in tables]
    names = dict.fromkeys(name for table in tables for name in table)
    return {
        name: torch.cat([table.get(name, blank) for table, blank in zip(tables, blanks, strict=True)]) for name in names
    }


def _states(finding: Finding) -> dict[str, Tensor]:
    fit, axes = finding.fit, finding.map.axes
    names, parts = [*axes, *(f"v{axis}" for axis in axes)], fit.mean[:, : len(axes)].split(50_000)
    force = torch.cat([fit.field.gradient(part) for part in parts])
    return {
        **dict(zip(names, fit.mean.T, strict=True)),
        **{f"std_{name}": column for name, column in zip(names, fit.std.T, strict=True)},
        **{f"p_{mode}": column for mode, column in zip(fit.modes, fit.mode_probabilities.T, strict=True)},
        "potential": torch.cat([fit.field(part) for part in parts]),
        **{f"force_{axis}": column for axis, column in zip(axes, force.T, strict=True)},
    }
