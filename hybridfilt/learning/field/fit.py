"""From tracks to a field, in one call."""

import inspect
from collections.abc import Sequence
from typing import Any

import torch

from hybridfilt.core.settings import Values, check_count
from hybridfilt.learning.field.learner import FieldLearner
from hybridfilt.learning.field.modes import KINDS
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.field import SplineField


def fit_field(
    tracks: Any,
    *,
    dt: Values = None,
    modes: Sequence[str] = KINDS,
    damping: Values = None,
    noise: Values = None,
    sensor_noise: Values = None,
    transitions: Values = None,
    resolution: int | None = None,
    samples: int = 0,
    iterations: int = 30,
    generator: torch.Generator | None = None,
    device: torch.device | str = "cpu",
    motions: Sequence[Dynamics | None] | None = None,
    splines: SplineField | None = None,
    refine: bool = True,
) -> FieldFit:
    """Find the potential field that draws some agents, and when each follows it. No setting is needed.

    A level that is given, in the units of the tracks, is frozen; one that is None is learned.

    Args:
        tracks: `Tracks`, or positions ``(tracks, time, dimensions)`` with NaN for what is missing.
        dt: for positions, the time from each row to the next: a number, ``(time,)`` or ``(tracks, time)``.
        modes: any number of the kinds ``"responsive"``, ``"diffusing"`` and ``"stationary"``.
        damping: the rate at which a velocity is forgotten: a number, or a list with a number or None for each mode.
        noise: the intensity of the random acceleration, likewise.
        sensor_noise: the variance of a measured coordinate.
        transitions: the matrix for one frame, or the probability of staying in a mode.
        resolution: the number of spline intervals along the longest axis.
        samples: 0 for the mean-field E-step, or the number of draws for importance sampling.
        iterations: the most iterations of EM.
        generator: seeds the draws and the test's sign flips. Without it they are always the same.
        device: where to compute. The result is on the CPU.
        motions: for each mode, your own `Dynamics` over ``x, y, vx, vy``, or None to learn a damped motion. Yours are
            held as they are, and the field is added to them in the responsive modes.
        splines: your own basis, in place of ``resolution``. It is fitted with no penalty, from its coefficients.
        refine: False for EM alone, which then runs all its ``iterations``. The standard errors and the held-out gain
            need the likelihood's maximum, and are then NaN.

    Returns:
        A `FieldFit`.
    """
    check_count(iterations, "iterations")
    learner = FieldLearner(
        tracks,
        dt=dt,
        modes=modes,
        damping=damping,
        noise=noise,
        sensor_noise=sensor_noise,
        transitions=transitions,
        resolution=resolution,
        samples=samples,
        generator=generator,
        device=device,
        motions=motions,
        splines=splines,
    )
    state = learner.start
    while len(state.history) < iterations and not (refine and state.settled):
        state = learner.iterate(state)
    return learner.finish(state, refine=refine)


def learner_for(tracks: Any, **given: Any) -> FieldLearner:
    """For a caller that drives EM itself. What is not ``given`` is as in `fit_field`."""
    takes = inspect.signature(FieldLearner).parameters
    defaults = {name: value for name, value in (fit_field.__kwdefaults__ or {}).items() if name in takes}
    return FieldLearner(tracks, **defaults | given)
