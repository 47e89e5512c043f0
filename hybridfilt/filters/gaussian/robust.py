"""Sayed's (2001) regularised robust filter, for dynamics that are uncertain within known bounds."""

from collections.abc import Hashable
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last, tree_map
from hybridfilt.core.linalg import matmul, matvec, transpose
from hybridfilt.core.part import Part
from hybridfilt.core.settings import MATRIX, Values
from hybridfilt.filters.base import Score
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Adaptation, Innovation
from hybridfilt.filters.gaussian.filter import GaussianBelief, GaussianFilter, StepModel, sensor_at_state
from hybridfilt.filters.gaussian.projections import LinearProjection
from hybridfilt.models.dynamics.base import LinearDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.steps import public_steps
from hybridfilt.models.traits import noise_before_gain

_GRID, _ROUNDS, _REACH = 17, 7, 14.0  # the search for log(λ / λ₀ - 1) in ±_REACH narrows eightfold each round


class Uncertainty(Part):
    """Bounded errors in ``x' = F x + G w``: ``[δF δG] = M Δ [E_f E_g]`` for any ``Δ`` of norm at most 1.

    Args:
        effect: ``M``, ``(n, p)``: the directions in which the state can be wrong.
        state: ``E_f``, ``(q, n)``: how the error grows with the state.
        noise: ``E_g``, ``(q, noises)``: how it grows with ``w``. ``G`` is a `LinearDynamics`' ``noise_gain``, or ``I``.
    """

    effect: Tensor
    state: Tensor
    noise: Tensor | None

    def __init__(self, effect: Values, state: Values, noise: Values = None) -> None:
        super().__init__()
        self._declare("effect", effect, MATRIX)
        self._declare("state", state, MATRIX, (None, self.effect.shape[-2]))
        self._declare("noise", noise, MATRIX, (self.state.shape[-2], None))


class RobustFilter(GaussianFilter[GaussianBelief]):
    """Sayed's (2001) robust filter, which minimises each step's cost under the worst error within known bounds.

    The solution is a pseudo-measurement ``E_f x + E_g w = 0`` of variance ``1 / λ``, then a Kalman step with
    ``R - H M Mᵀ Hᵀ / λ`` for ``R``. A nonlinear model is linearised at the mean. A step with no measurement, a
    forecast and the smoother's backward pass use the nominal model.

    Args:
        model: the nominal `Model`.
        uncertainty: an `Uncertainty`, with the bounds ``M``, ``E_f`` and ``E_g`` on the errors of the dynamics.
        adaptation: a factor, such as `Huber`, that raises the sensor's noise for surprising measurements.
        margin: sets ``λ = (1 + margin) ‖Mᵀ Hᵀ R⁻¹ H M‖``. None searches for the ``λ`` of the exact min-max solution.
    """

    _stacks = True
    why_inseparable = "the robust filter's prediction depends on what is measured"

    def __init__(
        self,
        model: Model,
        uncertainty: Uncertainty,
        *,
        adaptation: Adaptation | None = None,
        margin: float | None = 0.5,
    ) -> None:
        super().__init__(model, adaptation=adaptation)
        if margin is not None and not margin > 0:
            raise InputError(f"margin must be positive, or None to search; got {margin}")
        self.uncertainty, self.margin = uncertainty, margin
        size, gain = model.dynamics.state_size, getattr(model.dynamics, "noise_gain", None)
        if uncertainty.effect.shape[-2] != size:
            raise InputError(
                f"the uncertainty is for {uncertainty.effect.shape[-2]} components, but the state has {size}"
            )
        noises = size if gain is None else gain.shape[-1]
        if uncertainty.noise is not None and uncertainty.noise.shape[-1] != noises:
            raise InputError(f"the uncertainty's noise needs {noises} columns, one for each process noise")
        self._follow(model)

    def _kind(self) -> Hashable:
        dynamics = None if self.uncertainty.noise is None else id(self.model.dynamics)
        return super()._kind(), id(self.uncertainty), self.margin, dynamics

    def step_belief(
        self, belief: GaussianBelief, step_model: StepModel, observation: Observation
    ) -> tuple[GaussianBelief, Score]:
        moved, transition = step_model.dynamics.linearize(belief.mean)
        expected, sensitivity = step_model.sensor.linearize(moved)
        noise, added = step_model.sensor.noise_at(moved), step_model.dynamics.noise_at(belief.mean)
        seen = matmul(sensitivity, batch_last(self.uncertainty.effect, 2, moved.ndim - 1))  # H M
        if (moving := step_model.steps.moving) is not None:  # where no time passes, the dynamics cannot be wrong
            seen = seen * moving
        whitening = linalg.whiten(noise if observation.observed is None else noise * linalg.outer(observation.observed))
        least = _largest_eigenvalue(linalg.gram(transpose(matmul(whitening.matrix, seen))))
        parts = (belief, transition, added, self._couplings(step_model, belief.mean, added), seen, noise)
        if self.margin is None:
            residual = wrap(observation.values - expected, step_model.sensor.angles)
            strength = _search(least, parts, sensitivity, residual, observation.observed)
        else:
            strength = least * (1 + self.margin)
        shift, covariance, reduced, _ = _regularize(strength, *parts)
        predicted = GaussianBelief(wrap(moved + shift, step_model.dynamics.angles), covariance)
        across = matmul(sensitivity, covariance)
        projection = LinearProjection(expected + matvec(sensitivity, shift), sensitivity, covariance, across)
        return self._condition(
            predicted, *sensor_at_state(projection, predicted.mean, step_model, observation), observation, reduced
        )

    def _couplings(
        self, step_model: StepModel, mean: Tensor, added: Tensor
    ) -> tuple[Tensor, Tensor | None, Tensor | None]:
        """``E_f``, ``E_g Q Gᵀ`` and ``E_g Q E_gᵀ``."""
        rank, dynamics = step_model.steps.batch_rank, self.model.dynamics
        of_state = batch_last(self.uncertainty.state, 2, rank)
        if self.uncertainty.noise is None or step_model.steps.moves is False:
            return of_state, None, None
        of_noise = batch_last(self.uncertainty.noise, 2, rank)
        if isinstance(dynamics, LinearDynamics) and dynamics.noise_gain is not None:
            own = noise_before_gain(dynamics, *public_steps(step_model.steps), batch_first(mean, 1))
            weighted = matmul(of_noise, batch_last(own, 2, rank))
            across = matmul(weighted, transpose(batch_last(dynamics.noise_gain, 2, rank)))
        else:
            across = weighted = matmul(of_noise, added)
        return of_state, across, matmul(weighted, transpose(of_noise))


def _regularize(
    strength: Tensor,
    belief: GaussianBelief,
    transition: Tensor,
    process_noise: Tensor,
    couplings: tuple[Tensor, Tensor | None, Tensor | None],
    seen: Tensor,
    noise: Tensor,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The prediction's shift and covariance given the pseudo-measurement, the reduced ``R``, and the cost so far."""
    of_state, noise_across, noise_spread = couplings
    weighted = matmul(of_state, belief.covariance)
    eye = linalg.identity(len(of_state), weighted, weighted.ndim - 2)
    whitening = linalg.whiten(torch.addcmul(eye, strength, matmul(weighted, transpose(of_state), noise_spread)))
    across = matmul(whitening.matrix, matmul(weighted, transpose(transition), noise_across))
    miss = matvec(whitening.matrix, matvec(of_state, belief.mean))
    scaled = transpose(across) * strength
    covariance = matmul(scaled, across, linalg.sandwich(transition, belief.covariance, process_noise), -1)
    reduced = noise - linalg.gram(seen) / strength.masked_fill(strength <= 0, torch.inf)
    return -matvec(scaled, miss), covariance, reduced, strength * miss.square().sum(0)


def _search(least: Tensor, parts: Any, sensitivity: Tensor, residual: Tensor, observed: Tensor | None) -> Tensor:
    """The ``λ > least`` of least worst-case cost, by a narrowing grid that is one more batch axis."""
    lifted = tree_map(lambda leaf: leaf.detach().unsqueeze(-2), (least, parts, sensitivity, residual, observed))
    floor, parts, sensitivity, residual, observed = lifted
    grid = torch.linspace(-1, 1, _GRID, dtype=least.dtype, device=least.device).unsqueeze(-1)
    centre, reach = torch.zeros_like(floor), _REACH if least.dtype == torch.float64 else _REACH / 2
    bound = reach
    for _ in range(_ROUNDS):
        trials = (centre + reach * grid).clamp(-bound, bound)
        shift, covariance, reduced, cost = _regularize(floor * (1 + trials.exp()), *parts)
        spread = linalg.sandwich(sensitivity, covariance)
        cost = (
            cost
            + Innovation(residual - matvec(sensitivity, shift), spread, reduced, reduced, observed).whitened(reduced)[1]
        )
        centre, reach = trials.expand_as(cost).gather(-2, cost.argmin(-2, keepdim=True)), reach * 2 / (_GRID - 1)
    return least * (1 + centre.squeeze(-2).exp())


def _largest_eigenvalue(matrix: Tensor) -> Tensor:
    if len(matrix) == 1:
        return matrix[0, 0]
    return torch.linalg.eigvalsh(batch_first(matrix, 2).nan_to_num(0.0, 0.0, 0.0))[..., -1]
