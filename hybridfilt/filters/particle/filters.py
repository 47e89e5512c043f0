"""The particle filters."""

from collections.abc import Sequence

import torch

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import Values, check_choice
from hybridfilt.filters.gaussian.rounding import check_start
from hybridfilt.filters.particle.cloud import Cloud
from hybridfilt.filters.particle.engine import Engine, Learn
from hybridfilt.filters.particle.kalman import MixedModes, SampledModes
from hybridfilt.filters.particle.proposals import Auxiliary, Bootstrap
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.combined import members_of
from hybridfilt.models.sensors.likelihoods import NonGaussianSensor
from hybridfilt.models.steps import Steps
from hybridfilt.models.transitions import Transitions

_PROPOSALS = {"bootstrap": Bootstrap, "auxiliary": Auxiliary}
_SWITCHING = {"sampled": SampledModes, "mixed": MixedModes}


class ParticleFilter(Engine):
    """A particle filter for any dynamics and any sensor, with modes, that can learn its model's settings.

    Each step draws every particle's next mode and state from the model, and multiplies its weight ``w`` by the
    likelihood ``p(y | x)``. The particles are resampled when ``1 / Σ w²``, the effective sample size, gets too small.

    With ``proposal="auxiliary"`` and ``kernel="leading_mode"`` it is the LEARN-MODELS of Gu and Veloso. Results are
    `ParticleEstimate`, and carry no gradient. The same call always gives the same result.

    Args:
        models: a `Model`, or one for each mode. All have the same state, and take the same measurements.
        transitions: `Transitions`, a matrix, or the probability of staying in a mode for one step.
        modes: the modes' names; ``mode_0``, ``mode_1``, ... by default.
        particles: how many each track has.
        proposal: ``"bootstrap"``, or ``"auxiliary"`` to look at the measurement before resampling.
        resampling: ``"systematic"``, ``"stratified"`` or ``"residual"``.
        threshold: resample when the effective sample size is below this share of the particles.
        learn: the settings that each track learns, such as ``["dynamics.noise"]`` for every mode's or
            ``["kick.dynamics.noise"]`` for one mode's. A part that modes share is learned once. The prior is centred
            on the model's value; a dictionary gives its standard deviation, which for a positive setting is that of
            the logarithm, and 2 by default.
        discount: Liu and West's ``δ``. The lower it is, the further the kernel moves the learned settings in a step.
        kernel: ``"preserving"`` moves all learned settings after resampling, and keeps their mean and covariance;
            ``"leading_mode"`` moves those of the mode with the most weight in every step, and lets others collapse.
        confidence: the probability within the intervals of the learned settings.
        paths: how many trajectories `smooth` draws.
        generator: gives the one key from which all draws follow. A whole number is taken as that key.
        first_track: the number of the batch's first track. A part of a batch then draws as it would in the whole.

    Examples:
        >>> model = hf.Model(hf.LinearDynamics([[1.0]], 1.0), hf.LinearSensor([[1.0]], 2.0), prior=([0.0], 1.0))
        >>> result = hf.ParticleFilter(model, particles=500)([[2.0], [3.0]])
        >>> round(result.mean[-1].item())
        2
    """

    def __init__(
        self,
        models: Model | Sequence[Model],
        transitions: Transitions | Values = 0.9,
        *,
        modes: Sequence[str] | None = None,
        particles: int = 1000,
        proposal: str = "bootstrap",
        resampling: str = "systematic",
        threshold: float = 0.5,
        learn: Learn = (),
        discount: float = 0.98,
        kernel: str = "preserving",
        confidence: float = 0.9,
        paths: int = 200,
        generator: torch.Generator | int = 0,
        first_track: int = 0,
    ) -> None:
        super().__init__(
            _PROPOSALS[check_choice(proposal, "proposal", tuple(_PROPOSALS))],
            models,
            transitions,
            modes=modes,
            particles=particles,
            resampling=resampling,
            threshold=threshold,
            learn=learn,
            discount=discount,
            kernel=kernel,
            confidence=confidence,
            paths=paths,
            generator=generator,
            first_track=first_track,
        )
        self.proposal = proposal


class RaoBlackwellFilter(Engine):
    """Particles for the modes and the learned settings alone, each with a Kalman filter for the state.

    It needs far fewer particles than `ParticleFilter`, and copes with precise sensors and vague priors.
    The sensors must be Gaussian. Where a model is not linear, the filters are cubature filters.

    Args:
        models: a `Model`, or one for each mode. All have the same state, and take the same measurements.
        transitions: `Transitions`, a matrix, or the probability of staying in a mode for one step.
        modes: the modes' names; ``mode_0``, ``mode_1``, ... by default.
        particles: how many each track has.
        switching: ``"sampled"`` draws a mode in each particle, which is exact in the limit of many. ``"mixed"`` keeps
            a filter for each mode in each particle and mixes them as an `IMM` does; the weights then depend on the
            learned settings alone. The default is ``"mixed"`` if anything is learned.
        resampling: as for `ParticleFilter`.
        threshold: as for `ParticleFilter`.
        learn: as for `ParticleFilter`.
        discount: as for `ParticleFilter`.
        kernel: as for `ParticleFilter`.
        confidence: as for `ParticleFilter`.
        paths: as for `ParticleFilter`.
        generator: as for `ParticleFilter`.
        first_track: as for `ParticleFilter`.
    """

    def __init__(
        self,
        models: Model | Sequence[Model],
        transitions: Transitions | Values = 0.9,
        *,
        modes: Sequence[str] | None = None,
        particles: int = 300,
        switching: str | None = None,
        resampling: str = "systematic",
        threshold: float = 0.25,
        learn: Learn = (),
        discount: float = 0.98,
        kernel: str = "preserving",
        confidence: float = 0.9,
        paths: int = 200,
        generator: torch.Generator | int = 0,
        first_track: int = 0,
    ) -> None:
        if switching is None:
            switching = "mixed" if learn else "sampled"
        super().__init__(
            _SWITCHING[check_choice(switching, "switching", tuple(_SWITCHING))],
            models,
            transitions,
            modes=modes,
            particles=particles,
            resampling=resampling,
            threshold=threshold,
            learn=learn,
            discount=discount,
            kernel=kernel,
            confidence=confidence,
            paths=paths,
            generator=generator,
            first_track=first_track,
        )
        self.switching = switching
        for sensor, _ in (member for model in self.models for member in members_of(model.sensor)):  # type: ignore[arg-type]
            if isinstance(sensor, NonGaussianSensor):
                raise InputError(
                    f"a {type(sensor).__name__} is not Gaussian, as Kalman filters need; use ParticleFilter"
                )

    def check_rounding(self, belief: Cloud, steps: Steps, smoothing: bool) -> None:
        for model in self.models:
            assert isinstance(model, Model)
            check_start(f"the {type(self).__name__}", model, None, steps, torch.finfo(steps.dt.dtype).eps)
