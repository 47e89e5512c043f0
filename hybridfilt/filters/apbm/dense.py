"""Augmented physics-based models: a cubature filter that learns a network's weights as part of its state.

After Tang, Imbiriba, Duník, Straka and Closas (2024). The joint state is ``[x, older states, weights]``. Only ``x``
moves nonlinearly, so only its rows need cubature; the sensor sees only ``x``; and the pull is a linear update.
"""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last, join
from hybridfilt.core.part import own_copy, select_tracks
from hybridfilt.core.settings import POSITIVE, VECTOR, Constraint, Setting, Values, as_tensor, check_choice
from hybridfilt.filters.apbm import runaway
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Reading
from hybridfilt.filters.gaussian.adaptation import Adaptation
from hybridfilt.filters.gaussian.filter import Belief, Frame, GaussianFilter
from hybridfilt.filters.gaussian.mappings import AffineMapping, Mapping, public_steps, sensor_mapping
from hybridfilt.filters.gaussian.projections import CUBATURE, FactorProjection, LinearProjection, linearized
from hybridfilt.filters.results import State
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps


class APBM(GaussianFilter):
    """Filters a model with `HybridDynamics`, and learns its weights online, for each track apart.

    With one lag this is the first-order APBM. With more, ``history`` chooses the form. The model's own weights are
    only the starting point and are never changed; `learned` returns what a track has learned. A track
    whose learned dynamics run away starts learning afresh, and that step is marked in the result's ``failed``.

    Args:
        history: ``"approximate"`` (AP-APBM) feeds the network the past estimates, as if they were exact;
            ``"augmented"`` (AG-APBM) keeps the past states in the joint Gaussian.
        pull: ``λ``. Each measurement comes with a pseudo-measurement ``weights = anchor`` of variance ``1 / λ``.
        anchor: ``"physics"`` pulls to zero weights, and gates of 1 and 0; ``"start"`` pulls to the first weights.
        weight_variance: the first variance of each weight: a number, ``(W,)``, ``(tracks, 1)`` or ``(tracks, W)``.
        weight_noise: the variance that each step adds to each weight, in the same forms.
        weights: the first weights, ``(W,)`` or ``(tracks, W)``, gates first; by default the model's own.
    """

    pull: Tensor
    weight_variance: Tensor
    weight_noise: Tensor
    weights: Tensor | None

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
    ) -> None:
        super().__init__(model, adaptation=adaptation)
        if not isinstance(model.dynamics, HybridDynamics):
            raise InputError("APBM needs a model with HybridDynamics(physics, network)")
        self.history = check_choice(history, "history", ("approximate", "augmented"))
        self.anchor = check_choice(anchor, "anchor", ("physics", "start"))
        self._count = len(model.dynamics._weights())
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

    @property
    def _hybrid(self) -> HybridDynamics:
        return self.model.dynamics  # type: ignore[return-value]

    def learned(self, state: State, track: int = 0) -> HybridDynamics:
        """A copy of the model's dynamics with the weights that ``track`` has reached, as a plain module."""
        track = state._index(track)
        weights = self._learned_weights(state.belief).detach().expand(-1, state.tracks or 1)[:, track]
        dynamics = own_copy(select_tracks(self._hybrid, slice(track, track + 1)))
        torch.nn.utils.vector_to_parameters(weights.clone(), dynamics._learnable())
        return dynamics

    def _learned_weights(self, belief: Any) -> Tensor:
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
        return self._hybrid._weights() if self.weights is None else self.weights

    def _padded(self, per_weight: Tensor) -> Tensor:
        """A value for each weight as ``(..., N)``, with zeros for the states."""
        per_weight = torch.atleast_1d(per_weight)
        return torch.nn.functional.pad(per_weight.expand(*per_weight.shape[:-1], self._count), (self._carried, 0))

    def _initial(self, tracks: int) -> Belief:
        prior, carried = super()._initial(tracks), self._carried
        mean = join([prior.mean[:carried], batch_last(self._first_weights(), 1, 1)], 0)
        covariance = linalg.pad(prior.covariance[:carried, :carried], len(mean), len(mean))
        covariance = torch.diag_embed(self._padded(self.weight_variance)) + batch_first(covariance, 2)
        past = prior.mean[carried:] if len(prior.mean) > carried else None
        return Belief(
            mean, batch_last(covariance.expand(tracks, -1, -1), 2), past, torch.zeros_like(mean[: len(self.names)])
        )

    def _dynamics(self, steps: Steps) -> Mapping:
        noise = self._hybrid.covariance(*public_steps(steps))
        angles = self._hybrid.physics._angle_mask
        return Mapping(batch_last(noise, 2, steps.batch_rank), angles)

    def _sensor(self, steps: Steps) -> Mapping:
        return sensor_mapping(self.model.sensor, steps, len(self.names), len(self.names))

    def _newest(self, points: Tensor, past: Tensor | None, frame: Frame) -> Tensor:
        """The next ``x`` for joint states ``(N, ...)``."""
        states, weights = batch_first(points, 1).split([self._carried, self._count], -1)
        if past is not None:
            states = torch.cat([states, batch_first(past, 1).expand(*states.shape[:-1], -1)], -1)
        return batch_last(self._hybrid._newest(states, *public_steps(frame.steps), weights), 1)

    def _shifted(self, joint: Tensor, newest: Tensor) -> Tensor:
        """The linear part of the step along axis 0: put ``newest`` first, and drop the oldest state."""
        return join([newest, joint[: self._carried - len(newest)], joint[self._carried :]], 0)

    def _remembered(self, belief: Belief) -> Tensor | None:
        size = len(self.names)
        return None if belief.memory is None else join([belief.mean[:size], belief.memory[:-size]], 0)

    def _cubature(self, belief: Belief, frame: Frame) -> tuple[FactorProjection, Tensor]:
        """The projection onto the next ``x``, and the covariance ``(..., N, N)`` that its factor stands for."""
        factor, covariance = linalg.lapack_cholesky(batch_first(belief.covariance, 2))
        size, centre = len(belief.mean), batch_first(belief.mean, 1)[..., None, None]
        sides = torch.linspace(1, -1, 2, dtype=centre.dtype, device=centre.device) * CUBATURE.radius(size)
        points = (factor.unsqueeze(-2) * sides.unsqueeze(-1)).add_(centre)
        values = self._newest(batch_last(points.flatten(-2), 2), belief.memory, frame)  # the points run along memory
        moved = wrap(values - values[:, :1], frame.dynamics.angles)  # equal weights allow any point as the reference
        shift, slope, curvature = CUBATURE.moments(moved[:, :size], moved[:, size:])
        mean = wrap(values[:, 0] + shift, frame.dynamics.angles)
        return FactorProjection(mean, batch_last(factor, 2), slope, curvature), covariance

    def _predict(self, belief: Any, frame: Frame) -> Belief:
        projection, covariance = self._cubature(belief, frame)
        size, carried = len(self.names), self._carried
        cross = linalg.transpose(linalg.matmul(projection.slope, linalg.transpose(projection.factor)))
        if carried > size:
            covariance[..., size:carried, :] = covariance[..., : carried - size, :].clone()
            covariance[..., :, size:carried] = covariance[..., :, : carried - size].clone()
        _set_leading(covariance, self._shifted(cross, projection.covariance(frame.dynamics.noise)))
        covariance.diagonal(0, -2, -1).add_(self._padded(self.weight_noise))
        mean = self._shifted(belief.mean, projection.mean)
        return Belief(mean, batch_last(covariance, 2), self._remembered(belief), belief.growth)

    def _transition(self, belief: Any, frame: Frame) -> tuple[FactorProjection, Tensor]:
        projection, total = self._cubature(belief, frame)[0], len(belief.mean)
        drift = batch_last(torch.diag_embed(self._padded(self.weight_noise)), 2, belief.mean.ndim - 1)
        whole = FactorProjection(
            self._shifted(belief.mean, projection.mean),
            projection.factor,
            self._shifted(projection.factor, projection.slope),
            linalg.pad(projection.curvature, total, total),
        )
        return whole, linalg.pad(frame.dynamics.noise, total, total) + drift

    def _project(self, belief: Any, mapping: Mapping) -> LinearProjection:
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
        short = _less(batch_first(projection.prior, 2), leading, batch_first(projection.across, 2))
        excess = projection.excess(batch_last(short, 2), gain, noise)
        covariance = _less(short, batch_first(excess, 2), leading.mT)
        covariance[..., :size, :size] = (covariance[..., :size, :size] + covariance[..., :size, :size].mT) / 2
        return batch_last(covariance, 2)

    def _update(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Belief, Score]:
        belief, score = super()._update(belief, frame, reading)
        if not self._pulls:
            return belief, score
        strength = self.pull if reading.observed is None else self.pull * reading.observed.amax(0)
        return self._pulled(belief, strength[..., None, None]), score

    def _step(self, belief: Any, frame: Frame, reading: Reading) -> tuple[Belief, Score]:
        after, score = super()._step(belief, frame, reading)
        size, copies = len(self.names), self._carried // len(self.names)
        before, variances = (linalg.diagonal(each.covariance)[:size] for each in (belief, after))
        growth = runaway.added_growth(belief.growth, before, variances, reading.observed)
        restarts = growth.amax(0) > runaway.LIMIT
        rank, state = restarts.ndim, after.mean[:size]
        state = torch.where(growth > runaway.LIMIT / 2, batch_last(self.model.prior_mean[..., :size], 1, rank), state)
        mean = join([state] * copies + [batch_last(self._first_weights(), 1, rank)], 0)
        spread = batch_last(self._padded(self.weight_variance)[..., self._carried :], 1, rank)
        spread = join([variances * (-growth).exp()] * copies + [spread], 0)
        covariance = batch_first(after.covariance, 2).mul_((~restarts).to(mean.dtype)[..., None, None])  # ours alone
        covariance.diagonal(0, -2, -1).add_(batch_first(spread * restarts, 1))
        memory = after.memory
        if memory is not None:
            memory = torch.where(restarts, state.repeat(len(memory) // size, *[1] * rank), memory)
        after = Belief(torch.where(restarts, mean, after.mean), batch_last(covariance, 2), memory, growth * ~restarts)
        return after, score._replace(extras=score.extras | {"failed": restarts})

    def _anchor(self) -> Tensor:
        first = self._first_weights()
        if self.anchor == "start":
            return first
        return (torch.arange(self._count, device=first.device) < int(self._hybrid.gates)).to(first.dtype)

    def _pulled(self, belief: Belief, strength: Tensor) -> Belief:
        """Condition on ``weights = anchor``: with ``L Lᵀ = I + λ P_ww`` and ``Z = L⁻¹ P_w``, ``P`` loses ``λ Zᵀ Z``."""
        mean, covariance, carried = batch_first(belief.mean, 1), batch_first(belief.covariance, 2), self._carried
        eye = torch.eye(self._count, dtype=mean.dtype, device=mean.device)
        factor = torch.linalg.cholesky_ex(torch.addcmul(eye, strength, covariance[..., carried:, carried:]).mT).L
        miss = (mean[..., carried:] - self._anchor()).unsqueeze(-2)
        right = torch.cat([covariance[..., carried:], miss], -2).mT  # column-major, as LAPACK takes it
        solved = torch.linalg.solve_triangular(factor, right, upper=False).mT
        weighted = solved[..., :-1, :] * strength
        mean = mean - (weighted * solved[..., -1:, :]).sum(-1)
        covariance = _less(covariance, weighted, solved[..., :-1, :].mT)
        return belief.with_moments(wrap(batch_last(mean, 1), self._angle_mask()), batch_last(covariance, 2))

    def _moved(self, belief: Any, shift: Tensor) -> Any:
        shifts = torch.cat([shift] * self._hybrid.lags)
        mean = join([belief.mean[: self._carried] + shifts[: self._carried], belief.mean[self._carried :]], 0)
        memory = None if belief.memory is None else belief.memory + shifts[self._carried :]
        return belief._replace(mean=mean, memory=memory)

    def _outlook(self, belief: Any) -> Any:
        return Belief(belief.mean, belief.mean[:0], belief.memory)

    def _carry_on(self, outlook: Any, frame: Frame) -> Any:
        newest = wrap(self._newest(outlook.mean, outlook.memory, frame), frame.dynamics.angles)
        return Belief(self._shifted(outlook.mean, newest), outlook.covariance, self._remembered(outlook))

    def _expected(self, outlook: Any) -> Tensor:
        return outlook.mean[: len(self.names)]


def _set_leading(covariance: Tensor, columns: Tensor) -> None:
    """Write batch-last ``columns`` ``(N, n, ...)`` into the first columns and rows of ``(..., N, N)``."""
    columns = batch_first(columns, 2)
    covariance[..., :, : columns.shape[-1]] = columns
    covariance[..., : columns.shape[-1], :] = columns.mT


def _less(matrix: Tensor, left: Tensor, right: Tensor) -> Tensor:
    """``matrix - left right``, batch first, in one call."""
    flat = [part.expand(*matrix.shape[:-2], -1, -1).flatten(0, -3) for part in (matrix, left, right)]
    return torch.baddbmm(*flat, alpha=-1).view(matrix.shape)
