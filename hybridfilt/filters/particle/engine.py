"""The loop that all particle filters share: resample, renew the unknowns, and let the proposal move and weigh."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import batch_last, tree_map
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.settings import Values, check_choice, check_count, check_number
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Observation, Series
from hybridfilt.filters.gaussian.parts import sensor_mapping
from hybridfilt.filters.gaussian.projections import project
from hybridfilt.filters.particle import streams
from hybridfilt.filters.particle.cloud import Cloud, centred, pick, scatter, survivors, take
from hybridfilt.filters.particle.forecasts import ModeMeans, mode_means
from hybridfilt.filters.particle.modes import Modes, ParticleStepModel
from hybridfilt.filters.particle.proposals import Draws, Proposal
from hybridfilt.filters.particle.resampling import SCHEMES, ancestors
from hybridfilt.filters.particle.results import ParticleEstimate, Particles
from hybridfilt.filters.particle.shrinkage import Kernel, PreservingKernel
from hybridfilt.filters.particle.smoother import smooth_cloud
from hybridfilt.filters.particle.summaries import CloudFilter
from hybridfilt.filters.particle.unknowns import as_spreads
from hybridfilt.filters.results import State
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.likelihoods import NonGaussianSensor
from hybridfilt.models.sensors.wrappers import Gated
from hybridfilt.models.steps import Steps
from hybridfilt.models.traits import quaternion_start
from hybridfilt.models.transitions import Transitions, as_transitions

Learn = str | Sequence[str] | Mapping[str, Values]


class Engine(CloudFilter):
    """A particle filter with any `Proposal`. `ParticleFilter` describes the arguments."""

    estimate_type = ParticleEstimate
    why_eager = "a particle filter's steps are wide enough for torch's own kernels"
    _fixed = ("modes", "particles", "learn", "proposal", "switching")
    _ownership: Tensor
    _strides: Tensor

    def __init__(
        self,
        proposal: type[Proposal],
        models: Model | Sequence[Model],
        transitions: Transitions | Values,
        *,
        modes: Sequence[str] | None,
        particles: int,
        resampling: str,
        threshold: float,
        learn: Learn,
        discount: float,
        kernel: str,
        confidence: float,
        paths: int,
        generator: torch.Generator | int,
        first_track: int,
    ) -> None:
        super().__init__()
        members = list(models) if isinstance(models, (Sequence, nn.ModuleList)) else [models]
        if not members or not all(isinstance(member, Model) for member in members):
            raise InputError("a particle filter takes a Model(dynamics, sensor, prior), or a list with one per mode")
        if any(isinstance(part, Gated) for member in members for part in member.modules()):
            raise InputError(
                "a particle filter takes no Gated sensor; a StudentSensor in a ParticleFilter bears outliers"
            )
        if any(quaternion_start(member.dynamics) is not None for member in members):
            raise InputError(
                "a particle filter cannot keep a quaternion at unit length; use a Gaussian filter or an IMM"
            )
        self.models, self.transitions = nn.ModuleList(members), as_transitions(transitions, len(members))
        self.modes = tuple(f"mode_{index}" for index in range(len(members))) if modes is None else tuple(modes)
        if not len(set(self.modes)) == len(self.modes) == len(members):
            raise InputError(f"modes must be {len(members)} different names, one for each model; got {self.modes}")
        self.particles, self.paths = check_count(particles, "particles", 2), check_count(paths, "paths", 2)
        self.resampling = check_choice(resampling, "resampling", tuple(SCHEMES))
        self.kernel = check_choice(kernel, "kernel", ("preserving", "leading_mode"))
        self.threshold = float(check_number(threshold, "threshold", 0, 1))
        self.discount = float(check_number(discount, "discount", 0.5, 1))
        self.confidence = float(check_number(confidence, "confidence", 0, 1))
        self.learn, self.first_track = as_spreads(learn), check_count(first_track, "first_track", 0)
        dynamics, self.measurement_size = members[0].dynamics, members[0].sensor.size
        self.names, self.angles = dynamics.names, dynamics.angles
        self._proposal = proposal(dynamics.size, dynamics.state_size, self.measurement_size)
        self._modes = Modes(members, self.modes, self.learn, self._proposal.sensing)
        self._constant("_ownership", self._modes.ownership(len(members)))
        self._constant("_strides", streams.lattice_strides(2 * self._modes.numbers, self.particles))
        self.generator = streams.key_of(generator)
        self._follow(members[0])

    def learned(self, state: State, track: int = 0) -> list[Model]:
        """The models with the settings that one track has learned, for an `IMM` or any other use.

        Args:
            state: the ``state`` of a result of this filter.
            track: which of its tracks.

        Returns:
            A copy of each mode's `Model`.
        """
        cloud = self._cloud_of(state)
        track = state._index(track)
        means = cloud.learned
        return self._modes.fixed(self.models, None if means is None else means[:, track], track)

    def cloud(self, state: State) -> Particles:
        """The particles in ``state``, the ``state`` of a result of this filter.

        Returns:
            Their ``states`` ``(tracks, particles, n)``, and their ``weights`` and ``modes`` ``(tracks, particles)``.
        """
        cloud = self._proposal.flattened(self._cloud_of(state))
        fields = Particles(cloud.points[: len(self.names)].permute(2, 1, 0), cloud.weights.T, cloud.modes.T)
        return tree_map(lambda leaf: (leaf[0] if state.tracks is None else leaf).clone(), fields)

    def _cloud_of(self, state: State) -> Cloud:
        if not isinstance(state, State):
            raise InputError(f"state must be the .state of an earlier result; got a {type(state).__name__}")
        return self.belief_of(state, state.tracks)

    def belief_of(self, state: State | None, tracks: int | None) -> Cloud:
        cloud = super().belief_of(state, tracks)
        if not (
            isinstance(cloud, Cloud)
            and (len(cloud.points), len(cloud.log_weights)) == (self._proposal.size, self.particles)
            and (0 if cloud.unknowns is None else len(cloud.unknowns)) == self._modes.numbers
            and tuple(leaf.ndim for leaf in cloud[:2] if leaf is not None) == self._proposal.ranks
        ):
            raise InputError("the state comes from another kind of filter, or one with other particles or unknowns")
        return cloud

    def with_step_options(self, steps: Steps, values: Tensor, matrix: Values, noise: Values, details: bool) -> Steps:
        learns_sensor = any(path[0] == "sensor" for unknown in self._modes.unknowns for _, path in unknown.places)
        is_gaussian = not any(isinstance(part, NonGaussianSensor) for part in self.modules())
        if (matrix is not None or noise is not None) and (learns_sensor or not is_gaussian):
            raise InputError("sensor_matrix and sensor_noise are for a Gaussian sensor that is not being learned")
        return super().with_step_options(steps, values, matrix, noise, details)

    @torch.no_grad()
    def initial_belief(self, tracks: int) -> Cloud:
        like, models = reference_tensor(self), list[Any](self.models)
        even = like.new_full((self.particles, tracks), -math.log(self.particles))
        opened = streams.open_streams(self.generator, self.first_track, tracks, like.device)
        cloud, draws = self._draw(Cloud(even, None, even, None, even, opened), self._proposal.size)
        priors = [Gaussian(*map(batch_last, model.prior, (1, 2), (2, 2))) for model in models]
        cloud = self._proposal.start(cloud, priors, batch_last(self.transitions.initial, 1, 2), draws)
        if numbers := self._modes.numbers:
            uniform = streams.evenly(self._strides[:numbers], streams.uniforms(opened, numbers, 1), self.particles)
            cloud = cloud._replace(unknowns=streams.normals(uniform, like), waited=torch.zeros_like(opened))
        return cloud._replace(points=wrap(cloud.points, self._angles()))

    @torch.no_grad()
    def discretize(self, steps: Steps) -> ParticleStepModel:
        return self._modes.step_model(self.models, self.transitions, steps)

    def _draw(self, cloud: Cloud, normals: int) -> tuple[Cloud, Draws]:
        advanced, numbers = streams.advance(cloud.streams), self._modes.numbers
        uniform = streams.uniforms(advanced, 2 + numbers + normals, self.particles)
        if numbers and self.kernel == "preserving":
            uniform[2 : 2 + numbers] = streams.evenly(
                self._strides[numbers:], uniform[2 : 2 + numbers, :1], self.particles
            )
        normal = streams.normals(uniform[2:], cloud.points)
        return cloud._replace(streams=advanced), Draws(uniform[0], uniform[1], normal[:numbers], normal[numbers:])

    @torch.no_grad()
    def predict_belief(self, belief: Cloud, step_model: ParticleStepModel) -> Cloud:
        cloud, draws = self._draw(belief, self._proposal.normals())
        step_model = self._modes.completed(self.models, step_model, cloud.unknowns)
        cloud, extinct = survivors(cloud, self._proposal.predict(cloud, step_model, draws))
        points = cloud.points.masked_fill(extinct, math.nan)  # a forecast has no flag, so it must not look right
        return cloud._replace(points=points, log_weights=cloud.log_weights.log_softmax(0))

    @torch.no_grad()
    def step_belief(
        self, belief: Cloud, step_model: ParticleStepModel, observation: Observation
    ) -> tuple[Cloud, Score]:
        measured = (torch.ones_like(observation.values) if observation.observed is None else observation.observed).amax(
            0
        ) > 0
        (cloud, draws), observation = self._draw(belief, self._proposal.normals()), observation.with_axis()
        kernel, first_stage = self._kernel(cloud, measured), None
        if kernel is not None:
            cloud = cloud._replace(unknowns=kernel.locations())
        if self._proposal.looks_ahead:
            ahead = self._modes.completed(self.models, step_model, cloud.unknowns)
            cloud, first_stage = self._proposal.look_ahead(cloud, ahead, observation, draws)
        cloud, resampled = self._resampled(cloud, first_stage, measured, draws)
        if kernel is not None:
            assert cloud.unknowns is not None
            assert cloud.waited is not None
            unknowns = kernel.renewed(cloud.unknowns, cloud.log_weights, resampled, draws.unknowns)
            cloud = cloud._replace(unknowns=unknowns, waited=cloud.waited.masked_fill(resampled, 0) + measured)
        step_model = self._modes.completed(self.models, step_model, cloud.unknowns)
        cloud, score = self._proposal.step(cloud, step_model, observation, draws)
        cloud = cloud._replace(log_weights=cloud.log_weights.log_softmax(0))
        return cloud, score._replace(log_likelihood=torch.where(measured, score.log_likelihood, 0.0))

    def _kernel(self, cloud: Cloud, measured: Tensor) -> Kernel | None:
        if cloud.unknowns is None or cloud.waited is None:
            return None
        if self.kernel == "preserving":
            return PreservingKernel(cloud.unknowns, cloud.weights, cloud.waited, self.discount)
        leading = self._proposal.flattened(cloud).mode_weights(len(self.modes)).sum(-2).argmax(0)
        return Kernel(
            cloud.unknowns, cloud.weights, (measured & self._ownership[:, leading]).unsqueeze(1), self.discount
        )

    def _resampled(
        self, cloud: Cloud, first_stage: Tensor | None, measured: Tensor, draws: Draws
    ) -> tuple[Cloud, Tensor]:
        """Resample the tracks whose weights are too uneven. Without a measurement to come, there is no need to."""
        count = self.particles
        weights = cloud.weights if first_stage is None else (cloud.log_weights + first_stage).exp()
        due = measured & (weights.square().sum(0) * (self.threshold * count) > 1)
        unchanged = torch.arange(1, count + 1, device=due.device).unsqueeze(1)
        parents = ancestors(torch.where(due, SCHEMES[self.resampling](weights, draws.parent), unchanged))
        even = -math.log(count) if first_stage is None else -math.log(count) - take(first_stage, parents)
        return cloud.descendants(parents, torch.where(due, even, cloud.log_weights)), due

    @torch.no_grad()
    def expected_measurement(self, belief: Cloud, step_model: ParticleStepModel) -> Gaussian:
        """Each particle's Gaussian over the measurement, merged. The sensors must be Gaussian."""
        cloud, options = self._proposal.flattened(belief), []
        copies = len(cloud.log_weights) // self.particles  # a flattened cloud may hold each particle once for each mode
        unknowns = None if belief.unknowns is None else belief.unknowns.repeat(1, copies, 1)
        for mode in range(len(self.modes)):
            sensor = self._modes.part(self.models, mode, "sensor", unknowns)
            mapping = sensor_mapping(sensor, step_model.steps, len(self.names), len(cloud.points))
            noise = mapping.noise_at(cloud.points)
            if cloud.covariances is None:
                options.append(Gaussian(mapping(cloud.points), noise))
            else:
                seen = project(mapping, Gaussian(cloud.points, cloud.covariances))
                options.append(Gaussian(seen.mean, seen.covariance(noise)))
        shape, weights = cloud.modes.shape, cloud.weights
        means, covariances = (
            pick([leaf.expand(*leaf.shape[:-2], *shape) for leaf in field], cloud.modes)
            for field in zip(*options, strict=True)
        )
        mean, offsets = centred(means, weights, mapping.angles)
        return Gaussian(
            mean.squeeze(-2), scatter(offsets, offsets, weights).squeeze(-2) + (covariances * weights).sum(-2)
        )

    def shift_belief(self, belief: Cloud, shift: Tensor) -> Cloud:
        shifts = torch.cat([shift] * (len(belief.points) // len(shift)))
        return belief._replace(points=belief.points + shifts.view(len(shifts), *[1] * (belief.points.ndim - 2), -1))

    def forecast_origin(self, belief: Cloud) -> ModeMeans:
        return mode_means(self._proposal.flattened(belief), belief.learned, len(self.modes), self._angles())

    @torch.no_grad()
    def forecast_step(self, origin: ModeMeans, step_model: ParticleStepModel) -> ModeMeans:
        origin = tree_map(lambda leaf: leaf.unsqueeze(-2), origin)
        origin = origin.advanced(step_model, self._modes.motions(self.models, step_model, origin.unknowns))
        return tree_map(lambda leaf: leaf.squeeze(-2), origin)

    @torch.no_grad()
    def forecast_mean(self, origin: ModeMeans) -> Tensor:
        return origin.mean(self._angles())[: len(self.names)]

    @torch.no_grad()
    def smooth_series(self, belief: Cloud, series: Series) -> tuple[Cloud, Record]:
        return smooth_cloud(self, belief, series)
