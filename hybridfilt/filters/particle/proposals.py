"""How particles move and are weighed: the interface that the engine calls, and the proposals for point particles."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import tree_map
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.particle.cloud import Cloud, centred, draw_index, pick, pick_stacked, scatter, survivors
from hybridfilt.filters.particle.modes import ParticleStepModel, each
from hybridfilt.filters.particle.sensing import Evidence, Sensing, ensemble_update
from hybridfilt.models.sensors.gaussian import Sensor
from hybridfilt.models.steps import Steps

IMPOSSIBLE = -700.0  # the log-likelihood of what no particle can explain: about that of the least float64
_DEFENSIVE_SHARE = 0.1  # of the auxiliary filter's parents, which are chosen without looking ahead


class Draws(NamedTuple):
    """A step's random numbers."""

    mode: Tensor  # (particles, tracks), uniform
    parent: Tensor  # (particles, tracks), uniform
    unknowns: Tensor  # (numbers, particles, tracks), normal
    state: Tensor  # (rows, particles, tracks), normal


class Proposal:
    """For states of ``size`` components, of which the first ``visible`` are not lags, and ``measured`` readings.

    A proposal holds no tensor. The weights that it returns are not normalised.
    """

    looks_ahead = False
    ranks: tuple[int, ...] = (3,)  # of a cloud's points, and of its covariances if it has any

    def __init__(self, visible: int, size: int, measured: int) -> None:
        self.visible, self.size, self.measured = visible, size, measured

    def normals(self) -> int:
        """How many normal draws a particle needs in a step."""
        raise NotImplementedError

    def sensing(self, sensor: Sensor, steps: Steps) -> Any:
        """What a step model holds of a sensor."""
        raise NotImplementedError

    def start(self, cloud: Cloud, priors: Sequence[Gaussian], initial: Tensor, draws: Draws) -> Cloud:
        """Give a new cloud its states and modes, from each mode's prior and probability."""
        raise NotImplementedError

    def flattened(self, cloud: Cloud) -> Cloud:
        """The cloud's states and weights with one mode in each particle, as reports and the smoother take them."""
        return cloud

    def look_ahead(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Tensor]:
        """The cloud to resample, and the log of each particle's first-stage weight, whose weighted mean is 1."""
        raise NotImplementedError

    def predict(self, cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
        raise NotImplementedError

    def step(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        raise NotImplementedError

    def mixture(self, cloud: Cloud, angles: Tensor | None) -> Gaussian:
        """A Gaussian for each particle of a `flattened` cloud, for the smoother."""
        raise NotImplementedError


def drawn_prior(priors: Sequence[Gaussian], initial: Tensor, draws: Draws) -> tuple[Tensor, Gaussian]:
    """Each particle's first mode, and that mode's prior."""
    modes = draw_index(initial, draws.mode)
    return modes, Gaussian(*(pick(field, modes) for field in zip(*priors, strict=True)))


def switched(cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
    """Draw each particle's next mode."""
    running = step_model.transitions.cumsum(0)
    modes = (pick_stacked(running[:-1] / running[-1], cloud.modes) < draws.mode).sum(0)
    return _checked(cloud, step_model)._replace(modes=modes)


def _checked(cloud: Cloud, step_model: ParticleStepModel) -> Cloud:
    """Transitions that are not numbers, as for an unknown tactic, spoil the weights, which marks the track failed."""
    return cloud._replace(log_weights=cloud.log_weights + 0 * step_model.transitions.sum((0, 1)))


class Bootstrap(Proposal):
    """Moves each particle by the dynamics, and weighs it by the likelihood."""

    def normals(self) -> int:
        return max(self.visible, self.measured)

    def sensing(self, sensor: Sensor, steps: Steps) -> Sensing:
        return Sensing(sensor, steps, self.visible, self.size)

    def start(self, cloud: Cloud, priors: Sequence[Gaussian], initial: Tensor, draws: Draws) -> Cloud:
        modes, (mean, covariance) = drawn_prior(priors, initial, draws)
        return cloud._replace(points=mean + linalg.matvec(linalg.cholesky(covariance), draws.state), modes=modes)

    def predict(self, cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
        return self._moved(switched(cloud, step_model, draws), step_model, draws)

    def _moved(self, cloud: Cloud, step_model: ParticleStepModel, draws: Draws) -> Cloud:
        normal = draws.state[: self.visible]
        points = pick(each(lambda motion: motion.draw(cloud.points, normal), step_model.motions), cloud.modes)
        return cloud._replace(points=wrap(points, step_model.motions[0].mapping.angles))

    def step(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        return self._weighed(cloud, self.predict(cloud, step_model, draws), step_model, observation, draws)

    def _weighed(
        self, before: Cloud, moved: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        cloud, extinct = survivors(before, moved)
        evidence = _evidence(cloud.points, cloud.modes, step_model, observation)
        gaussian, distance = evidence.gaussian()
        lost = ~((distance <= evidence.reach()) & (cloud.log_weights > -math.inf)).any(0)
        weights, angles = cloud.log_weights.softmax(0), step_model.motions[0].mapping.angles
        normal = draws.state[: self.measured].roll(1, -2)  # a neighbour's draws are as good as fresh ones
        ensemble = ensemble_update(cloud.points, weights, evidence, lost, normal, angles)
        partly = torch.where(lost, cloud.log_weights, cloud.log_weights + gaussian)
        wholly = partly + evidence.others
        total = wholly.logsumexp(0)
        failed = lost | ~total.isfinite()
        fallback = torch.where(lost, ensemble.log_likelihood.nan_to_num(IMPOSSIBLE, None, IMPOSSIBLE), IMPOSSIBLE)
        score = Score(torch.where(failed, fallback, total), ensemble.nis, {"failed": failed | extinct})
        return cloud._replace(points=ensemble.points, log_weights=torch.where(failed, partly, wholly)), score

    def mixture(self, cloud: Cloud, angles: Tensor | None) -> Gaussian:
        """Kernels about as wide as the particles lie apart, drawn in so as to keep the cloud's covariance.

        A point has no density of moving to another where the noise leaves some direction untouched. A kernel has.
        """
        share, weights = min(cloud.points.shape[-2] ** (-2 / self.size), 0.25), cloud.weights
        mean, offsets = centred(cloud.points, weights, angles)
        return Gaussian(mean + offsets * math.sqrt(1 - share), share * scatter(offsets, offsets, weights))


class Auxiliary(Bootstrap):
    """Pitt and Shephard's (1999) filter: draws the modes first, and resamples by how well each expected state fits.

    A share of the parents is chosen by weight alone, which bounds the weights where the expected state is a poor guide.
    """

    looks_ahead = True

    def look_ahead(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Tensor]:
        modes = switched(cloud, step_model, draws).modes
        expected = pick(each(lambda motion: motion.mapping(cloud.points), step_model.motions), modes)
        evidence = _evidence(expected, modes, step_model, observation)
        fit = evidence.gaussian()[0] + evidence.others
        fit = fit - (fit + cloud.log_weights).logsumexp(0)
        fit = torch.where(fit.amax(0).isfinite(), fit, 0.0)
        first_stage = torch.logaddexp(
            fit + math.log(1 - _DEFENSIVE_SHARE), fit.new_full((), math.log(_DEFENSIVE_SHARE))
        )
        return cloud._replace(modes=modes), first_stage

    def step(
        self, cloud: Cloud, step_model: ParticleStepModel, observation: Observation, draws: Draws
    ) -> tuple[Cloud, Score]:
        return self._weighed(
            cloud, self._moved(_checked(cloud, step_model), step_model, draws), step_model, observation, draws
        )


def _evidence(points: Tensor, modes: Tensor, step_model: ParticleStepModel, observation: Observation) -> Evidence:
    options = each(lambda sensing: sensing(points, observation), step_model.sensors)
    return tree_map(lambda *leaves: pick(leaves, modes), *options)
