"""Augmented physics-based models: a cubature filter that learns a network's weights as part of its state.

After Tang, Imbiriba, Duník, Straka and Closas (2024). The joint state is ``[x, older states, weights]``. Only ``x``
moves nonlinearly, so only its rows need cubature; the sensor sees only ``x``; and the pull is a linear update.
"""

import warnings
from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import FilterWarning, InputError, unknown
from hybridfilt.core.layout import batch_first, batch_last, join
from hybridfilt.core.overrides import is_users
from hybridfilt.core.part import own_copy, select_tracks
from hybridfilt.core.quaternions import normalized
from hybridfilt.core.settings import POSITIVE, VECTOR, Constraint, Setting, Values, as_tensor, check_choice
from hybridfilt.filters.apbm import runaway
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Adaptation
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter, StepModel, where_time_passes
from hybridfilt.filters.gaussian.mappings import AffineMapping, Mapping
from hybridfilt.filters.gaussian.parts import noise_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import CUBATURE, FactorProjection, LinearProjection, linearized
from hybridfilt.filters.gaussian.smoother import Reversal
from hybridfilt.filters.results import State
from hybridfilt.models.dynamics.hybrid import HybridDynamics, flat_weights, named_weights, newest_with_weights
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps, public_steps, stand_in

_HISTORY_BYTES = 2**26  # of autograd history, above which a filter that is not being trained warns
_HISTORY_COPIES = 16  # of the covariance in one step's history


class APBM(GaussianFilter[GaussianBelief]):
    """The filter of an augmented physics-based model: it learns a network's weights online, for each track apart.

    It is a cubature filter on the state ``x`` and the weights ``θ`` of `HybridDynamics` together, after Tang et al.
    (2024):

        x' = physics(x) + network(x, older states; θ) + w
        θ' = θ + drift                 of variance weight_noise
        y = h(x) + v
        anchor = θ + error             a pseudo-measurement of variance 1 / pull

    With one lag this is the first-order APBM. With more, ``history`` chooses the form. The model's own weights are
    only the starting point and are never changed; `learned` returns what a track has learned. A track whose learned
    dynamics diverge starts learning afresh, and that step is marked in the result's ``failed``.

    Args:
        model: a `Model` with `HybridDynamics`, which have ``W`` weights.
        history: ``"approximate"`` (AP-APBM) feeds the network the past estimates, as if they were exact;
            ``"augmented"`` (AG-APBM) keeps the past states in the joint Gaussian.
        pull: ``λ``. Each measurement comes with a pseudo-measurement ``weights = anchor`` of variance ``1 / λ``.
        anchor: ``"physics"`` pulls to zero weights, and gates of 1 and 0; ``"start"`` pulls to the first weights.
        weight_variance: the first variance of each weight: a number, ``(W,)``, ``(tracks, 1)`` or ``(tracks, W)``.
        weight_noise: the variance that each step adds to each weight, in the same forms.
        weights: the first weights, ``(W,)`` or ``(tracks, W)``, gates first; by default the model's own.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
        frozen: the parameters of the dynamics that keep their first values, such as ``["network.0.weight"]``; by
            default those that need no gradient, as after `freeze`. Freezing some of them later takes effect too.
            Freezing all of them later only turns autograd off, and the filter goes on learning.

    Examples:
        >>> hybrid = hf.HybridDynamics(hf.ConstantVelocity(1, 0.01), hf.MLP(2, 2, 2))
        >>> learner = hf.APBM(hf.Model(hybrid, hf.PositionSensor(1, 0.01), ([1.0, 0.0], 0.1)))
        >>> with torch.no_grad():
        ...     result = learner([[1.0], [0.9], [0.6]])
        >>> type(learner.learned(result.state)).__name__
        'HybridDynamics'
    """

    _fixed = ("history", "frozen")
    frozen: tuple[str, ...]
    pull: Tensor
    weight_variance: Tensor
    weight_noise: Tensor
    weights: Tensor | None
    _free: Tensor | None  # 1 for each weight that is learned, or None if all are

    def __init__(
        self,
        model: Model,
        *,
        history: str = "approximate",
        pull: Values = 0.05,
        anchor: str = "physics",
        weight_variance: Values = 0.01,
        weight_noise: Values = 1e-6,
        weights: Values = None,
        adaptation: Adaptation | None = None,
        frozen: Sequence[str] | None = None,
    ) -> None:
        super().__init__(model, adaptation=adaptation)
        if not isinstance(model.dynamics, HybridDynamics):
            raise InputError("APBM needs a model with HybridDynamics(physics, network)")
        for method in ("forward", "advance"):
            if is_users(model.dynamics, method):
                raise InputError(
                    f"APBM runs the physics and the network itself, and cannot use {type(model.dynamics).__name__}'s "
                    f"own {method}; move the change into the physics, the encoder or the decoder"
                )
        self.history = check_choice(history, "history", ("approximate", "augmented"))
        self.anchor = check_choice(anchor, "anchor", ("physics", "start"))
        self._count = len(flat_weights(model.dynamics))
        self._carried = model.dynamics.state_size if history == "augmented" else model.dynamics.size
        self._declare("pull", pull, POSITIVE)
        self._pulls = self.pull.requires_grad or self.pull.is_meta or bool(self.pull.any())
        self._declare("weights", weights, VECTOR, (self._count,))
        for name, value in (("weight_variance", weight_variance), ("weight_noise", weight_noise)):
            shape = as_tensor(value, name).shape[-1:]
            self._declare(
                name, value, Setting(len(shape), Constraint.POSITIVE), (self._count,) if shape > (1,) else shape
            )
        self._follow(model)
        self._start_frozen(frozen)

    def _start_frozen(self, names: Sequence[str] | None) -> None:
        weights = named_weights(self._hybrid)
        if isinstance(names, str | bool):
            raise InputError(f"frozen is a list of some of the parameters {', '.join(weights)}; got {names!r}")
        for name in names or ():
            if name not in weights:
                raise InputError(unknown("parameter", name, weights))
            weights[name].requires_grad_(False)
        self._hold(self._without_gradient() if names is None else tuple(names))
        if names is None and len(self.frozen) == len(weights):
            message = (
                "all weights of the dynamics are frozen, so this APBM learns nothing; pass frozen=() to learn them"
            )
            warnings.warn(message, FilterWarning, stacklevel=3)

    def _without_gradient(self) -> tuple[str, ...]:
        return tuple(name for name, weight in named_weights(self._hybrid).items() if not weight.requires_grad)

    def _hold(self, names: tuple[str, ...]) -> None:
        weights = named_weights(self._hybrid).items()
        free = [torch.full_like(weight.detach(), float(name not in names)).flatten() for name, weight in weights]
        vars(self)["frozen"] = names  # which a caller cannot assign
        self._constant("_free", torch.cat(free) if names else None)

    def refresh_settings(self, track_steps: int) -> None:
        weights, frozen = list(named_weights(self._hybrid).values()), self._without_gradient()
        if frozen != self.frozen and len(frozen) < len(weights):
            with torch.inference_mode(False):
                self._hold(frozen)
        self._pulls = self.pull.requires_grad or bool(self.pull.any())
        if torch.is_grad_enabled() and len(frozen) < len(weights) and all(weight.grad is None for weight in weights):
            self._count_history(track_steps * self._covariance_cells() * weights[0].element_size() * _HISTORY_COPIES)

    def _covariance_cells(self) -> int:
        return (self._carried + self._count) ** 2

    def _count_history(self, size: int) -> None:
        before = self._runner.history_bytes
        self._runner.history_bytes += size
        if before <= _HISTORY_BYTES < before + size:
            warnings.warn(
                f"autograd is recording every step of this {type(self).__name__}, and the results hold that memory; "
                "unless you are going to call backward, filter under torch.no_grad()",
                FilterWarning,
                stacklevel=2,
            )

    def _resolution(self, epsilon: float, smoothing: bool) -> float:
        return epsilon**0.75  # by which `linalg.lapack_cholesky` raises the variances

    @property
    def _hybrid(self) -> HybridDynamics:
        return self.model.dynamics  # type: ignore[return-value]

    def learned(self, state: State, track: int = 0) -> HybridDynamics:
        """The dynamics that one track has learned.

        Args:
            state: the ``state`` of a result of this filter.
            track: which of its tracks.

        Returns:
            A copy of the model's dynamics with that track's weights, as a plain module.
        """
        track = state._index(track)
        weights = self._learned_weights(state.belief).detach().expand(-1, state.tracks or 1)[:, track]
        dynamics = own_copy(select_tracks(self._hybrid, slice(track, track + 1)))
        torch.nn.utils.vector_to_parameters(weights.clone(), named_weights(dynamics).values())
        return dynamics

    def _learned_weights(self, belief: GaussianBelief) -> Tensor:
        return belief.mean[self._carried :]

    def _components(self) -> tuple[Hashable, ...]:
        weights = ((id(self._hybrid.network), self._hybrid.gates, index) for index in range(self._count))
        return (*super()._components()[: self._carried], *weights)

    def _angle_mask(self) -> Tensor | None:
        mask = super()._angle_mask()
        return None if mask is None else torch.nn.functional.pad(mask[: self._carried], (0, self._count))

    def _kind(self) -> Hashable:
        return id(self)

    def _first_weights(self) -> Tensor:
        return flat_weights(self._hybrid) if self.weights is None else self.weights

    def _if_free(self, per_weight: Tensor) -> Tensor:
        """A value for each weight, with zeros for the frozen ones."""
        return torch.atleast_1d(per_weight) if self._free is None else per_weight * self._free

    def _padded(self, per_weight: Tensor) -> Tensor:
        """`_if_free` as ``(..., N)``, with zeros for the states."""
        per_weight = self._if_free(per_weight)
        return torch.nn.functional.pad(per_weight.expand(*per_weight.shape[:-1], self._count), (self._carried, 0))

    def initial_belief(self, tracks: int) -> GaussianBelief:
        prior, carried = self._prior_belief(tracks), self._carried
        mean = join([prior.mean[:carried], batch_last(self._first_weights(), 1, 1)], 0)
        covariance = linalg.pad(prior.covariance[:carried, :carried], len(mean), len(mean))
        covariance = torch.diag_embed(self._padded(self.weight_variance)) + batch_first(covariance, 2)
        past = prior.mean[carried:] if len(prior.mean) > carried else None
        return GaussianBelief(
            mean, batch_last(covariance.expand(tracks, -1, -1), 2), past, torch.zeros_like(mean[: len(self.names)])
        )

    def _dynamics(self, steps: Steps) -> Mapping:
        return noise_mapping(self._hybrid, steps)

    def _sensor(self, steps: Steps) -> Mapping:
        return sensor_mapping(self.model.sensor, steps, len(self.names), len(self.names), self._quaternion_index)

    def _newest(self, points: Tensor, past: Tensor | None, step_model: StepModel) -> Tensor:
        """The next ``x`` for joint states ``(N, ...)``."""
        states, weights = batch_first(points, 1).split([self._carried, self._count], -1)
        if past is not None:
            states = torch.cat([states, batch_first(past, 1).expand(*states.shape[:-1], -1)], -1)
        (dt, control), first = public_steps(step_model.steps), self._quaternion_index
        dt = dt if step_model.steps.moves else stand_in(dt)[1]
        newest = newest_with_weights(self._hybrid, normalized(states, first), dt, control, weights)
        return batch_last(normalized(newest, first), 1)

    def _shifted(self, joint: Tensor, newest: Tensor) -> Tensor:
        """The linear part of the step along axis 0: put ``newest`` first, and drop the oldest state."""
        return join([newest, joint[: self._carried - len(newest)], joint[self._carried :]], 0)

    def _remembered(self, belief: GaussianBelief) -> Tensor | None:
        size = len(self.names)
        return None if belief.memory is None else join([belief.mean[:size], belief.memory[:-size]], 0)

    def _cubature(self, belief: GaussianBelief, step_model: StepModel) -> tuple[FactorProjection, Tensor, Tensor]:
        """The projection onto the next ``x``, the covariance ``(..., N, N)`` of its factor, and whether it is sound."""
        factor, covariance, sound = linalg.lapack_cholesky(batch_first(belief.covariance, 2))
        size, centre = len(belief.mean), batch_first(belief.mean, 1)[..., None, None]
        sides = torch.linspace(1, -1, 2, dtype=centre.dtype, device=centre.device) * CUBATURE.radius(size)
        points = (factor.unsqueeze(-2) * sides.unsqueeze(-1)).add_(centre)
        values = self._newest(
            batch_last(points.flatten(-2), 2), belief.memory, step_model
        )  # the points run along memory
        moved = wrap(
            values - values[:, :1], step_model.dynamics.angles
        )  # equal weights allow any point as the reference
        shift, slope, curvature = CUBATURE.moments(moved[:, :size], moved[:, size:])
        mean = wrap(values[:, 0] + shift, step_model.dynamics.angles)
        return FactorProjection(mean, batch_last(factor, 2), slope, curvature), covariance, sound

    def predict_belief(self, belief: GaussianBelief, step_model: StepModel) -> GaussianBelief:
        return where_time_passes(step_model, lambda: self._prediction(belief, step_model), belief)

    def _reverse(self, belief: GaussianBelief, step_model: StepModel) -> Reversal:
        eye = linalg.identity(len(belief.mean), belief.mean, belief.mean.ndim - 1)
        return where_time_passes(
            step_model, lambda: self._reversal(belief, step_model), Reversal(belief.mean, eye, 0 * eye)
        )

    def _reversal(self, belief: GaussianBelief, step_model: StepModel) -> Reversal:
        return super()._reverse(belief, step_model)

    def _prediction(self, belief: GaussianBelief, step_model: StepModel) -> GaussianBelief:
        if self._free is not None:  # a weight that was frozen on the way stays where it has come to
            kept = batch_last(
                torch.nn.functional.pad(self._free, (self._carried, 0), value=1.0), 1, belief.mean.ndim - 1
            )
            belief = belief.with_moments(belief.mean, belief.covariance * linalg.outer(kept))
        projection, covariance, sound = self._cubature(belief, step_model)
        size, carried = len(self.names), self._carried
        cross = linalg.transpose(linalg.matmul(projection.slope, linalg.transpose(projection.factor)))
        if carried > size:
            covariance[..., size:carried, :] = covariance[..., : carried - size, :].clone()
            covariance[..., :, size:carried] = covariance[..., :, : carried - size].clone()
        _set_leading(covariance, self._shifted(cross, projection.covariance(step_model.dynamics.noise_at(belief.mean))))
        covariance.diagonal(0, -2, -1).add_(self._padded(self.weight_noise))
        mean = self._shifted(belief.mean, projection.mean)
        assert belief.growth is not None
        growth = torch.where(sound, belief.growth, runaway.UNSOUND)
        return GaussianBelief(mean, batch_last(covariance, 2), self._remembered(belief), growth)

    def _transition(self, belief: GaussianBelief, step_model: StepModel) -> tuple[FactorProjection, Tensor]:
        projection, total = self._cubature(belief, step_model)[0], len(belief.mean)
        drift = batch_last(torch.diag_embed(self._padded(self.weight_noise)), 2, belief.mean.ndim - 1)
        whole = FactorProjection(
            self._shifted(belief.mean, projection.mean),
            projection.factor,
            self._shifted(projection.factor, projection.slope),
            linalg.pad(projection.curvature, total, total),
        )
        return whole, linalg.pad(step_model.dynamics.noise_at(belief.mean), total, total) + drift

    def project_belief(self, belief: GaussianBelief, mapping: Mapping) -> LinearProjection:
        """The sensor, as a statistical linear regression on ``x`` alone."""
        size = len(self.names)
        if isinstance(mapping, AffineMapping):
            return linearized(mapping, belief.mean[:size], belief.covariance)
        leading = belief.covariance[:size, :size].contiguous()
        seen = CUBATURE.project(mapping, belief.mean[:size], linalg.cholesky(leading))
        jacobian = linalg.matmul(seen.slope, linalg.whiten(leading).matrix)
        across = linalg.matmul(jacobian, belief.covariance[:size])
        return LinearProjection(seen.mean, jacobian, belief.covariance, across, linalg.gram(seen.curvature))

    def _posterior(self, projection: Any, gain: Tensor, noise: Tensor) -> Tensor:
        """Joseph's form as two BLAS calls. Only the block of ``x``, which is reported, is made exactly symmetric."""
        size, leading = len(self.names), batch_first(gain, 2)
        short = _minus_product(batch_first(projection.prior, 2), leading, batch_first(projection.across, 2))
        excess = projection.excess(batch_last(short, 2), gain, noise)
        covariance = _minus_product(short, batch_first(excess, 2), leading.mT)
        covariance[..., :size, :size] = (covariance[..., :size, :size] + covariance[..., :size, :size].mT) / 2
        return batch_last(covariance, 2)

    def update_belief(
        self, belief: GaussianBelief, step_model: StepModel, observation: Observation
    ) -> tuple[GaussianBelief, Score]:
        belief, score = super().update_belief(belief, step_model, observation)
        if not self._pulls:
            return belief, score
        strength = self.pull if observation.observed is None else self.pull * observation.observed.amax(0)
        return self._pulled(belief, strength[..., None, None]), score

    def step_belief(
        self, belief: GaussianBelief, step_model: StepModel, observation: Observation
    ) -> tuple[GaussianBelief, Score]:
        after, score = super().step_belief(belief, step_model, observation)
        assert belief.growth is not None
        assert after.growth is not None
        size, rank = len(self.names), after.mean.ndim - 1
        before, variances = (linalg.diagonal(each.covariance)[:size] for each in (belief, after))
        growth = runaway.added_growth(belief.growth, before, variances, observation.observed)
        prior_mean = batch_last(self.model.prior_mean[..., :size], 1, rank)
        restart, memory = runaway.restart(growth, after.mean[:size], variances, prior_mean), after.memory
        if memory is not None:
            memory = torch.where(restart.due, restart.state.repeat(len(memory) // size, *[1] * rank), memory)
        failed = restart.due | (after.growth == runaway.UNSOUND).any(0)
        after = self._restarted(after, restart)._replace(memory=memory, growth=restart.growth)
        return after, score._replace(extras=score.extras | {"failed": failed})

    def _restarted(self, belief: GaussianBelief, restart: runaway.Restart) -> GaussianBelief:
        """``belief``, with the first weights and no correlations in the tracks that are due."""
        due, copies = restart.due, self._carried // len(self.names)
        mean = join([restart.state] * copies + [batch_last(self._first_weights(), 1, due.ndim)], 0)
        spread = batch_last(self._padded(self.weight_variance)[..., self._carried :], 1, due.ndim)
        spread = join([restart.variances] * copies + [spread], 0)
        covariance = batch_first(belief.covariance, 2)
        covariance.mul_((~due).to(mean.dtype)[..., None, None])  # in place: this tensor was made in this step
        covariance.diagonal(0, -2, -1).add_(batch_first(spread * due, 1))
        return belief.with_moments(torch.where(due, mean, belief.mean), batch_last(covariance, 2))

    def _anchor(self) -> Tensor:
        first = self._first_weights()
        if self.anchor == "start":
            return first
        return (torch.arange(self._count, device=first.device) < int(self._hybrid.gates)).to(first.dtype)

    def _pulled(self, belief: GaussianBelief, strength: Tensor) -> GaussianBelief:
        """Condition on ``weights = anchor``: with ``L Lᵀ = I + λ P_ww`` and ``Z = L⁻¹ P_w``, ``P`` loses ``λ Zᵀ Z``."""
        mean, covariance, carried = batch_first(belief.mean, 1), batch_first(belief.covariance, 2), self._carried
        eye = torch.eye(self._count, dtype=mean.dtype, device=mean.device)
        factor = torch.linalg.cholesky_ex(torch.addcmul(eye, strength, covariance[..., carried:, carried:]).mT).L
        miss = (mean[..., carried:] - self._anchor()).unsqueeze(-2)
        right = torch.cat([covariance[..., carried:], miss], -2).mT  # column-major, as LAPACK takes it
        solved = torch.linalg.solve_triangular(factor, right, upper=False).mT
        weighted = solved[..., :-1, :] * strength
        mean = mean - (weighted * solved[..., -1:, :]).sum(-1)
        covariance = _minus_product(covariance, weighted, solved[..., :-1, :].mT)
        return belief.with_moments(wrap(batch_last(mean, 1), self._angle_mask()), batch_last(covariance, 2))

    def shift_belief(self, belief: GaussianBelief, shift: Tensor) -> GaussianBelief:
        shifts = torch.cat([shift] * self._hybrid.lags)
        mean = join([belief.mean[: self._carried] + shifts[: self._carried], belief.mean[self._carried :]], 0)
        memory = None if belief.memory is None else belief.memory + shifts[self._carried :]
        return belief._replace(mean=mean, memory=memory)

    def forecast_origin(self, belief: GaussianBelief) -> GaussianBelief:
        return GaussianBelief(belief.mean, belief.mean[:0], belief.memory)

    def forecast_step(self, origin: GaussianBelief, step_model: StepModel) -> GaussianBelief:
        def moved() -> tuple[Tensor, Tensor | None]:
            newest = wrap(self._newest(origin.mean, origin.memory, step_model), step_model.dynamics.angles)
            return self._shifted(origin.mean, newest), self._remembered(origin)

        mean, memory = where_time_passes(step_model, moved, (origin.mean, origin.memory))
        return GaussianBelief(mean, origin.covariance, memory)

    def forecast_mean(self, origin: GaussianBelief) -> Tensor:
        return origin.mean[: len(self.names)]


def _set_leading(covariance: Tensor, columns: Tensor) -> None:
    """Write batch-last ``columns`` ``(N, n, ...)`` into the first columns and rows of ``(..., N, N)``."""
    columns = batch_first(columns, 2)
    covariance[..., :, : columns.shape[-1]] = columns
    covariance[..., : columns.shape[-1], :] = columns.mT


def _minus_product(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``matrix - left right``, batch first, in one call."""
    flat = [part.expand(*matrix.shape[:-2], -1, -1).flatten(0, -3) for part in (matrix, left, right)]
    return torch.baddbmm(*flat, alpha=-1).view(matrix.shape)
