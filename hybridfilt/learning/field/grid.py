"""The splines that a field is fitted on."""

import torch

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import check_count
from hybridfilt.learning.field.survey import Survey
from hybridfilt.models.field import SplineField

_MOST_SPLINES = 2500


def default_grid(survey: Survey, resolution: int | None) -> SplineField:
    """Splines over the visited box. More moves get more of them, and the penalty decides how many count."""
    size, high = len(survey.axes), survey.visited.amax(0)
    if resolution is None:
        resolution = {1: 16, 2: 10 if len(survey.steps) < 20_000 else 16, 3: 7}[size]
    field = SplineField.covering(0 * high, high, float(high.max()) / min(check_count(resolution, "resolution"), 200))
    if field.coefficients.numel() > _MOST_SPLINES or resolution > 200:
        raise InputError(f"resolution={resolution} needs too many splines; at most {_MOST_SPLINES}, and 200 on an axis")
    return field


def own_grid(splines: SplineField, survey: Survey, resolution: int | None) -> SplineField:
    """A copy of the caller's ``splines``."""
    size = len(survey.axes)
    if resolution is not None:
        raise InputError("splines have their own resolution; give only one of the two")
    if not isinstance(splines, SplineField) or not splines.dimensions == splines.coefficients.ndim == size:
        raise InputError(
            f"these tracks move along {size} axes, so splines must be one SplineField in {size} dimensions"
        )
    if splines.coefficients.numel() > _MOST_SPLINES:
        raise InputError(
            f"splines has {splines.coefficients.numel()} coefficients; at most {_MOST_SPLINES} can be fitted"
        )
    parts = (part.detach().double().cpu() for part in (splines.coefficients, splines.origin, splines.spacing))
    copied = SplineField(*parts, outside=splines.outside)
    visited = survey.corner + survey.length * survey.visited
    first, last = copied.origin, copied.origin + copied.spacing * (torch.tensor(copied.grid) - 1)
    if not ((visited > first - 2 * copied.spacing) & (visited < last + 2 * copied.spacing)).all(1).any():
        raise InputError("no track passes over the splines; give their origin and spacing in the units of the tracks")
    return copied
