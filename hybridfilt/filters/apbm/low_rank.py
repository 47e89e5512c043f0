"""APBM for large networks, at a cost that is linear in the number of weights.

The state is kept as a regression on the weights, as in Friedland's two-stage filter (1969). The weights' precision is
a diagonal plus a low rank, as in LO-FI (Chang et al., 2023). Inside the functions here the batch is first.
"""

# Its hooks take a LowRankBelief where those of APBM take a GaussianBelief.
# mypy: disable-error-code="override, arg-type"

from collections.abc import Hashable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import batch_first, batch_last, join
from hybridfilt.core.settings import Values, check_count
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.runaway import Restart
from hybridfilt.filters.base import Score, choose
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Adaptation, Innovation
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter, StepModel
from hybridfilt.filters.gaussian.smoother import Reversal
from hybridfilt.models.functions import value_and_jacobian
from hybridfilt.models.model import Model

_PROBES = 4  # pairs of points that measure the error of the linearisation


class LowRankBelief(NamedTuple):
    """``x | w ~ N(mean + B (w - weights), C)`` and ``w ~ N(weights, Σ)``, with ``Σ⁻¹ = 1 / variances + Uᵀ U``."""

    mean: Tensor
    conditional: Tensor  # C
    explained: Tensor  # B Σ Bᵀ
    slope: Tensor  # B, (n, W, ...)
    weights: Tensor
    variances: Tensor
    directions: Tensor  # U, (rank, W, ...)
    memory: Tensor | None
    growth: Tensor  # see runaway.py

    @property
    def covariance(self) -> Tensor:
        return self.conditional + self.explained

    def with_moments(self, mean: Tensor, covariance: Tensor) -> "LowRankBelief":
        """Stretch the state to the new covariance, which keeps its correlation with the weights."""
        stretch = linalg.matmul(linalg.cholesky(covariance), linalg.whiten(self.covariance).matrix)
        explained, slope = linalg.sandwich(stretch, self.explained), linalg.matmul(stretch, self.slope)
        return self._replace(mean=mean, conditional=covariance - explained, explained=explained, slope=slope)


class LowRankAPBM(APBM):
    """`APBM` with a covariance of the weights that takes ``rank × W`` numbers instead of ``W²``.

    Where `APBM` evaluates the dynamics at ``2 W`` points, this linearises them by autograd. The error of that
    linearisation, measured at a few points, counts as noise. Its smoother corrects the states but not the weights. In
    a bank it mixes its states with the other members', but not its weights.

    Args:
        model: a `Model` with `HybridDynamics`, which have ``W`` weights.
        rank: how many directions in the space of weights are tracked exactly. What the data say about the others is
            kept for each weight apart.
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
    """

    _signs: Tensor

    def __init__(
        self,
        model: Model,
        *,
        rank: int = 20,
        history: str = "approximate",
        pull: Values = 0.05,
        anchor: str = "physics",
        weight_variance: Values = 0.01,
        weight_noise: Values = 1e-6,
        weights: Values = None,
        adaptation: Adaptation | None = None,
        frozen: Sequence[str] | None = None,
    ) -> None:
        super().__init__(
            model,
            history=history,
            pull=pull,
            anchor=anchor,
            weight_variance=weight_variance,
            weight_noise=weight_noise,
            weights=weights,
            adaptation=adaptation,
            frozen=frozen,
        )
        self.rank = check_count(rank, "rank")
        shape = (_PROBES, self._count + self._carried)
        signs = torch.randint(2, shape, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
        self._constant("_signs", 2 * signs - 1)
        self._follow(model)

    def _linearizes(self) -> tuple[bool, bool]:
        return True, False

    def _resolution(self, epsilon: float, smoothing: bool) -> float:
        return epsilon

    def _covariance_cells(self) -> int:
        return (self._carried + self.rank) * self._count

    def _learned_weights(self, belief: LowRankBelief) -> Tensor:
        return belief.weights

    def _components(self) -> tuple[Hashable, ...]:
        return GaussianFilter._components(self)[: self._carried]

    def _angle_mask(self) -> Tensor | None:
        mask = GaussianFilter._angle_mask(self)
        return None if mask is None else mask[: self._carried]

    def initial_belief(self, tracks: int) -> LowRankBelief:
        (mean, covariance, *_), size, count = self._prior_belief(tracks), self._carried, self._count
        covariance = covariance[:size, :size].expand(-1, -1, tracks)
        weights, variances = (
            batch_last(torch.atleast_1d(value), 1, 1).expand(count, tracks)
            for value in (self._first_weights(), self._if_free(self.weight_variance))
        )
        slope, directions = (batch_last(mean.new_zeros(tracks, rows, count), 2) for rows in (size, self.rank))
        past = mean[size:] if len(mean) > size else None
        growth = torch.zeros_like(mean[: len(self.names)])
        return LowRankBelief(
            mean[:size], covariance, 0 * covariance, slope, weights, variances, directions, past, growth
        )

    def _restarted(self, belief: LowRankBelief, restart: Restart) -> LowRankBelief:
        copies, rank, none = self._carried // len(self.names), restart.due.ndim, belief.mean.new_zeros(())
        variances = linalg.identity(self._carried, none, rank) * join([restart.variances] * copies, 0)
        weights = (batch_last(value, 1, rank) for value in (self._first_weights(), self._if_free(self.weight_variance)))
        fresh = (join([restart.state] * copies, 0), variances, none, none, *weights, none)
        return LowRankBelief(*choose(restart.due, fresh, belief[: len(fresh)]), *belief[len(fresh) :])

    def _linearized(self, belief: LowRankBelief, step_model: StepModel) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The next mean, its Jacobian for the state, and the next ``B`` and ``C``, while the weights stand still."""
        size, carried = len(self.names), self._carried

        def newest(joint: Tensor) -> Tensor:
            return batch_first(self._newest(batch_last(joint, 1), belief.memory, step_model), 1)

        centre, offsets = batch_first(join([belief.mean, belief.weights], 0), 1), self._probes(belief)
        value, jacobian = value_and_jacobian(newest, centre, size)
        errors = newest(centre + offsets.movedim(-2, 0)) - value - (offsets @ jacobian.mT).movedim(-2, 0)
        missed = linalg.gram(wrap(batch_last(errors, 1), step_model.dynamics.angles)) / len(errors)
        noise = step_model.dynamics.noise_at(belief.mean) + missed
        on_state, on_weights = batch_last(jacobian, 2).split([carried, self._count], 1)
        mean = self._shifted(belief.mean, wrap(batch_last(value, 1), step_model.dynamics.angles))
        matrix = self._shifted(linalg.identity(carried, mean, mean.ndim - 1), on_state)
        slope = linalg.matmul(matrix, belief.slope, linalg.pad(on_weights, carried, self._count))
        return mean, matrix, slope, linalg.sandwich(matrix, belief.conditional, linalg.pad(noise, carried, carried))

    def _probes(self, belief: LowRankBelief) -> Tensor:
        """Offsets ``(..., points, n + W)`` in opposite pairs: fixed signs, shrunk where the weights are well known."""
        own, state = self._signs.split([self._count, self._carried], -1)
        variances, directions = batch_first(belief.variances, 1).unsqueeze(-2), batch_first(belief.directions, 2)
        loose = own * variances.clamp_min(torch.finfo(own.dtype).tiny).sqrt()
        weights = loose - _times_covariance(loose @ directions.mT @ directions, variances, directions)
        factor = batch_first(linalg.cholesky(belief.conditional), 2)
        offsets = torch.cat([weights @ batch_first(belief.slope, 2).mT + state @ factor.mT, weights], -1)
        return torch.cat([offsets, -offsets], -2)

    def _prediction(self, belief: LowRankBelief, step_model: StepModel) -> LowRankBelief:
        """With drift ``q``, ``B`` loses ``B q Σ⁻¹``, and ``C`` gains what ``B`` then no longer explains."""
        if self._free is not None:  # a weight that was frozen on the way stays where it has come to
            belief = belief._replace(variances=belief.variances * batch_last(self._free, 1, belief.mean.ndim - 1))
        mean, _, slope, conditional = self._linearized(belief, step_model)
        slope, directions = batch_first(slope, 2), batch_first(belief.directions, 2)
        before, drift = (
            batch_first(belief.variances, 1).unsqueeze(-2),
            self._if_free(self.weight_noise)[..., None, :],
        )
        after = before + drift
        kept = (before + (after == 0)) / (after + (after == 0))
        directions = _whitened(directions * (kept * drift) @ directions.mT, directions * kept)
        overlap = slope * drift @ directions.mT
        lost = slope * (kept * drift) @ slope.mT - overlap @ overlap.mT
        slope = slope * kept - overlap @ directions
        return LowRankBelief(
            mean,
            conditional + batch_last(lost, 2),
            batch_last(_times_covariance(slope, after, directions) @ slope.mT, 2),
            batch_last(slope, 2),
            belief.weights,
            batch_last(after.squeeze(-2), 1),
            batch_last(directions, 2),
            self._remembered(belief),
            belief.growth,
        )

    def update_belief(
        self, belief: LowRankBelief, step_model: StepModel, observation: Observation
    ) -> tuple[LowRankBelief, Score]:
        """Update the state as if the weights were known; what it could not explain then informs the weights."""
        seen, step_model = self._project_through_sensor(belief, step_model, observation)
        _, residual, noise, score, observed = self._correction(
            belief, seen, step_model, observation, step_model.sensor.noise
        )
        inputs = seen.jacobian.shape[1]
        given = seen._replace(
            prior=belief.conditional, across=linalg.matmul(seen.jacobian, belief.conditional[:inputs])
        )
        whitening = Innovation(residual, given.covariance(None), noise, noise, observed).whitened(noise)[0]
        gain, effect = whitening.divide(given.cross()), linalg.matmul(seen.jacobian, belief.slope[:inputs])
        slope = batch_first(linalg.matmul(gain, effect, belief.slope, -1), 2)

        evidence = batch_first(linalg.matmul(whitening.matrix, effect), 2)
        surprise = batch_first(linalg.matvec(whitening.matrix, residual), 1).unsqueeze(-2)
        strength = self.pull if observation.observed is None else self.pull * observation.observed.amax(0)
        strength, variances = strength[..., None, None], batch_first(belief.variances, 1).unsqueeze(-2)
        miss = (batch_first(belief.weights, 1) - self._anchor()).unsqueeze(-2)
        variances = variances / (1 + strength * variances)
        directions = join([batch_first(belief.directions, 2), evidence], -2)
        step = _times_covariance(surprise @ evidence - strength * miss, variances, directions)
        variances, directions = _truncated(variances, directions, self.rank)

        mean = belief.mean + linalg.matvec(gain, residual) + batch_last((slope * step).sum(-1), 1)
        return LowRankBelief(
            wrap(mean, self._angle_mask()),
            given.posterior(gain, noise),
            batch_last(_times_covariance(slope, variances, directions) @ slope.mT, 2),
            batch_last(slope, 2),
            belief.weights + batch_last(step.squeeze(-2), 1),
            batch_last(variances.squeeze(-2), 1),
            batch_last(directions, 2),
            belief.memory,
            belief.growth,
        ), score

    def _reversal(self, belief: LowRankBelief, step_model: StepModel) -> Reversal:
        mean, matrix, slope, conditional = self._linearized(belief, step_model)
        variances, directions = batch_first(belief.variances, 1).unsqueeze(-2), batch_first(belief.directions, 2)
        spread = batch_last(_times_covariance(batch_first(slope, 2), variances, directions).mT, 2)
        cross = linalg.matmul(belief.conditional, linalg.transpose(matrix), linalg.matmul(belief.slope, spread))
        gain = linalg.whiten(linalg.matmul(slope, spread, conditional)).divide(cross)
        remaining = linalg.matmul(gain, linalg.transpose(cross), belief.covariance, -1)
        return Reversal(mean, gain, linalg.symmetrize(remaining))

    def forecast_origin(self, belief: LowRankBelief) -> GaussianBelief:
        return GaussianBelief(join([belief.mean, belief.weights], 0), belief.mean[:0], belief.memory)


def _whitened(gram: Tensor, rows: Tensor) -> Tensor:
    """``L⁻¹ rows``, where ``L Lᵀ = I + gram``."""
    factor = torch.linalg.cholesky_ex(gram + torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)).L
    return torch.linalg.solve_triangular(factor, rows, upper=False)


def _times_covariance(rows: Tensor, variances: Tensor, directions: Tensor) -> Tensor:
    """``rows Σ`` by Woodbury's identity, for ``variances`` ``(..., 1, W)`` and ``directions`` ``(..., rank, W)``."""
    scaled = directions * variances
    spread = _whitened(scaled @ directions.mT, scaled)
    return rows * variances - rows @ spread.mT @ spread


def _truncated(variances: Tensor, directions: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """Keep the ``rank`` directions that narrow the weights most, and of the others only the diagonal."""
    gram = (directions * variances @ directions.mT).nan_to_num(0.0, 0.0, 0.0)  # a failed track must not raise
    values, vectors = torch.linalg.eigh(gram.detach())
    (weak, strong), count = vectors.mT.tensor_split([-rank], -2), values.shape[-1] - rank
    if gram.requires_grad:  # autograd's own rule divides by gaps within each group, which are often zero
        gaps = values[..., count:, None] - values[..., None, :count]
        apart = gaps > values[..., -1:, None] * torch.finfo(gram.dtype).eps ** 0.75
        turn = strong @ (gram - gram.detach()) @ weak.mT * apart / gaps.masked_fill(~apart, 1.0)
        weak, strong = weak - turn.mT @ strong, strong + turn @ weak
    dropped = (weak @ directions).square().sum(-2, keepdim=True)
    return variances / (1 + variances * dropped), strong @ directions
