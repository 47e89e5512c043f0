"""Whether anything draws the tracks, towards where, and how strongly."""

import math
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.settings import Values
from hybridfilt.learning.field import effects
from hybridfilt.learning.field.detection import field_p_value
from hybridfilt.learning.field.effects import Interval, unit_vectors
from hybridfilt.learning.field.patches import Patches
from hybridfilt.learning.field.shapes import Comparison, uniform_force
from hybridfilt.learning.field.source import Candidates, Source, resampled_counts
from hybridfilt.learning.field.steps import StepModes, Steps
from hybridfilt.learning.field.survey import Survey, seed_from

SIGNIFICANT, CLEAR = 0.05, 0.01  # p-values. Between them, a field must also predict held-out tracks


@dataclass(frozen=True, kw_only=True)
class Attraction:
    """What draws some tracks, in their units. An `Interval` has a ``value``, and the ``low`` and ``high`` of 95%.

    The dimensions are the ``axes``. Progress is measured towards the source, along the direction, or up an irregular
    field. With no field it is measured along the tracks' mean displacement, and the intervals allow for that choice.

    Attributes:
        shape: ``"source"``, ``"direction"``, ``"irregular"``, or ``"none"`` if no field is detected.
        p_value: of the hypothesis that there is no field.
        axes: the coordinates along which something moves; a constant z is left out.
        drift_speed: the mean speed of progress, over all cells and all of the time.
        forward_migration_index: a track's progress over the length of its path, averaged over the tracks.
        source: ``(dimensions,)``, if that is the shape. It may lie outside the tracks.
        source_radius: the distance from ``source`` that holds the true one with a probability of 95%.
        drift_by_distance: ``(rings, 4)``, in rings about ``source``: the mean distance, and the drift speed's
            value, low and high.
        direction: ``(dimensions,)``, a unit vector, if that is the shape.
        direction_margin: the angle from ``direction``, in radians, that holds the true one with a probability of 95%.
        held_out_gains: for ``"direction"``, ``"source"`` and ``"irregular"``, the log-likelihood of held-out tracks
            over that with no field. Empty if ``p_value`` is above 0.05.
    """

    shape: str
    p_value: float
    axes: tuple[int, ...]
    drift_speed: Interval
    forward_migration_index: Interval
    source: Tensor | None = None
    source_radius: float | None = None
    drift_by_distance: Tensor | None = None
    direction: Tensor | None = None
    direction_margin: float | None = None
    held_out_gains: dict[str, float] = field(default_factory=dict)

    @property
    def detected(self) -> bool:
        """Whether ``p_value`` is at most 0.01; or at most 0.05, and a field also predicts held-out tracks."""
        return self.shape != "none"


def find_source(tracks: Any, *, dt: Values = None, generator: torch.Generator | None = None) -> Attraction:
    """Test whether anything draws some tracks, and find the source or the direction of the pull.

    This is the quick part of `fit_field`, which returns the same as ``attraction``.

    Args:
        tracks: `Tracks`, or positions ``(tracks, time, dimensions)`` with NaN for what is missing.
        dt: for positions, the time from each row to the next: a number, ``(time,)`` or ``(tracks, time)``.
        generator: seeds the test and the resampling. Without it they are always the same.

    Returns:
        An `Attraction`.
    """
    return attraction_of(Survey(tracks, dt, stacklevel=3), seed_from(generator))


@torch.no_grad()
def attraction_of(survey: Survey, seed: int) -> Attraction:
    line, generator, steps = survey.timeline, torch.Generator().manual_seed(seed), Steps.of(survey)
    p_value = field_p_value(line.position[line.slots], line.first, line.track, generator)
    measured = steps._replace(
        start=survey.corner + survey.length * steps.start,
        change=survey.length * steps.change,
        frames=survey.frame * steps.frames,
    )
    found: dict[str, Any] = {"shape": "none"}
    if p_value <= SIGNIFICANT:
        patches = _evidence(steps, survey.pools)
        resamples = resampled_counts(patches, generator)
        source = Source(patches, resamples)
        comparison = Comparison(patches, source)
        found["held_out_gains"] = {shape: float(gains.sum()) for shape, gains in comparison.gains.items()}
        if p_value <= CLEAR or comparison.confirms_a_field():
            found["shape"] = comparison.best_shape()

    chosen_among = 1
    if found["shape"] == "source":
        centre = survey.corner + survey.length * source.centre
        heading = unit_vectors(centre - measured.start)
        found |= {"source": centre, "source_radius": survey.length * source.radius}
        found["drift_by_distance"] = effects.drift_by_distance(measured, centre)
    elif found["shape"] == "direction":
        heading = unit_vectors(uniform_force(patches, torch.ones_like(resamples[0])))
        cosine = (unit_vectors(uniform_force(patches, resamples)) @ heading).quantile(0.05)
        found |= {"direction": heading, "direction_margin": math.acos(cosine.clamp(-1, 1))}
    elif found["shape"] == "irregular":
        heading = unit_vectors(comparison.forces["irregular"])[patches.of_step]
    else:
        heading, chosen_among = unit_vectors(steps.change.sum(0)), len(survey.axes)
    return Attraction(
        p_value=p_value,
        axes=survey.axes,
        drift_speed=effects.drift_speed(measured, heading, chosen_among),
        forward_migration_index=effects.forward_migration_index(measured, heading, chosen_among),
        **found,
    )


def _evidence(steps: Steps, pools: tuple[int, ...]) -> Patches:
    """A first search finds a rough field, and that shows how strongly each mode responds."""
    modes = StepModes(steps, pools)
    first = Patches.of(steps, *modes.evidence())
    force = Candidates(first).best_force(first.position)
    return Patches.of(steps, *modes.evidence(modes.gains(force[first.of_step], first.dispersion(force))))
