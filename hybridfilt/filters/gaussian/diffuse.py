"""The Kalman filter with an exact diffuse start, after de Jong (1991).

The first state is ``x₀ = m + A δ``. Given ``δ``, the filter is an ordinary one that starts with no uncertainty, and its
mean moves with ``δ`` by a matrix that the same gains carry on. What the measurements say of ``δ`` is kept as a
triangular factor of its information, which may be zero. No large variance is ever subtracted from another.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError, unknown
from hybridfilt.core.gaussian import Gaussian, draw_normal
from hybridfilt.core.layout import batch_last, join
from hybridfilt.core.linalg import matmul, matvec, transpose
from hybridfilt.filters.base import Filter, Score, choose
from hybridfilt.filters.engine.backward import Smoother, goes_on, run_backward
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Observation, Series
from hybridfilt.filters.gaussian.adaptation import Innovation
from hybridfilt.filters.gaussian.filter import StepModel
from hybridfilt.filters.gaussian.kalman import check_linear
from hybridfilt.filters.gaussian.parts import dynamics_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import linearized
from hybridfilt.filters.gaussian.smoother import Reversal
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps
from hybridfilt.models.traits import angle_mask_of, gates_of, noise_reads_state


class DiffuseBelief(NamedTuple):
    """``x | δ ~ N(mean + A (δ - start), C)``, where ``δ`` has the mean ``start`` and the information ``L Lᵀ``."""

    mean: Tensor
    conditional: Tensor  # C
    slope: Tensor  # A
    start: Tensor
    root: Tensor  # L, with a zero column for each direction of δ that is still open


class DiffuseKalmanFilter(Filter[DiffuseBelief, StepModel]):
    """The exact filter and smoother of a linear model about whose first state nothing is known.

    It is the limit of `KalmanFilter` for an infinite prior variance. A component that the measurements do not yet
    determine has an infinite variance, zero covariances and a mean that means nothing. The sum of the log-likelihoods
    is Durbin and Koopman's diffuse one: the limit, after adding half the log of that variance for each component.

    A step is marked in ``failed`` if it has neither sensor noise nor process noise in what it measures.

    Args:
        model: a linear model, with no gate and with noise that does not depend on the state.
        diffuse: the components whose prior is to be ignored; all by default. The others keep the model's prior, and
            however vague that is, it costs no digits. ``()`` thus suits a vague prior in float32.
    """

    _is_gaussian = needs_linear_model = True
    _fixed = ("diffuse",)
    _open: Tensor  # 1 for each component of the full state that has no prior

    def __init__(self, model: Model, *, diffuse: Sequence[str] | None = None) -> None:
        super().__init__()
        if not isinstance(model, Model):
            raise InputError(f"a filter takes a Model(dynamics, sensor, prior); got a {type(model).__name__}")
        check_linear(model, "DiffuseKalmanFilter")
        dynamics, sensor = model.dynamics, model.sensor
        if gates_of(sensor) or noise_reads_state(sensor) or noise_reads_state(dynamics):
            raise InputError("a gate, or a noise that depends on the state, needs a first estimate; use KalmanFilter")
        if isinstance(diffuse, str):
            raise InputError(f'diffuse is a list of components, such as ["{dynamics.names[0]}"], not one string')
        self.model, self.diffuse = model, dynamics.names if diffuse is None else tuple(diffuse)
        self.names, self.angles, self.measurement_size = dynamics.names, dynamics.angles, sensor.size
        for name in self.diffuse:
            if name not in self.names:
                raise InputError(unknown("component", name, self.names))
        flags = [name in self.diffuse for name in self.names] * dynamics.lags
        self._constant("_open", torch.tensor(flags, dtype=torch.float64))
        self._follow(model)

    def _linearizes(self) -> tuple[bool, bool]:
        return True, True

    def with_prior(self, prior: Gaussian) -> Self:
        view = super().with_prior(prior)
        view._open = torch.zeros_like(self._open)
        return view

    def initial_belief(self, tracks: int) -> DiffuseBelief:
        """Where there is a prior, ``δ`` is standard normal and ``A`` is the prior's Cholesky factor."""
        (mean, covariance), known = self.model.prior, batch_last(1 - self._open, 1, 1)
        mean, eye = batch_last(mean, 1, 1).expand(-1, tracks), linalg.identity(len(known), known, 1)
        slope = linalg.cholesky(batch_last(covariance, 2, 1) * linalg.outer(known)) + eye * (1 - known)
        return DiffuseBelief(mean, torch.zeros_like(eye), slope, torch.zeros_like(mean), eye * known)

    def discretize(self, steps: Steps) -> StepModel:
        dynamics = self.model.dynamics
        sensor = sensor_mapping(self.model.sensor, steps, dynamics.size, dynamics.state_size)
        return StepModel(dynamics_mapping(dynamics, steps), sensor, None, steps)

    def predict_belief(self, belief: DiffuseBelief, step_model: StepModel) -> DiffuseBelief:
        moved = linearized(step_model.dynamics, belief.mean, belief.conditional)
        return belief._replace(
            mean=wrap(moved.mean, step_model.dynamics.angles),
            conditional=moved.covariance(step_model.dynamics.noise),
            slope=matmul(moved.jacobian, belief.slope),
        )

    def update_belief(
        self, belief: DiffuseBelief, step_model: StepModel, observation: Observation
    ) -> tuple[DiffuseBelief, Score]:
        """Update the state as if ``δ`` were known. What that leaves unexplained is then a measurement of ``δ``."""
        seen, noise = linearized(step_model.sensor, belief.mean, belief.conditional), step_model.sensor.noise
        residual = wrap(observation.values - seen.mean, step_model.sensor.angles)
        whitening = Innovation(residual, seen.covariance(None), noise, noise, observation.observed).whitened(noise)[0]
        gain, effect = whitening.divide(seen.cross()), matmul(seen.jacobian, belief.slope)
        slope = matmul(gain, effect, belief.slope, -1)
        slope = slope * (slope.abs() > torch.finfo(slope.dtype).tiny ** 0.5)  # it fades, and denormals are slow

        evidence = transpose(matmul(whitening.matrix, effect))
        surprise = matvec(whitening.matrix, residual)
        root, pull, nis = self._informed(belief.root, evidence, surprise)
        inverse = _inverse(root)
        shift = matvec(transpose(inverse), pull)
        mean = wrap(belief.mean + matvec(gain, residual) + matvec(slope, shift), step_model.dynamics.angles)
        log_likelihood = whitening.log_normalizer() - nis / 2 + _log_volume(belief.root) - _log_volume(root)

        exact = (whitening.scales == 0) & (effect != 0).any(1)
        exact = exact if observation.observed is None else exact & (observation.observed > 0)
        extras = {"failed": (exact | surprise.square().isinf()).any(0)}
        if step_model.steps.details:
            through_start = matmul(matmul(slope, linalg.gram(transpose(inverse) * _closed(root))), evidence)
            before = self.summarize(belief)
            extras |= {
                "predicted_mean": before["mean"],
                "predicted_covariance": before["covariance"],
                "innovation": observation.where_measured(residual),
                "innovation_covariance": self.expected_measurement(belief, step_model).covariance,
                "gain": matmul(through_start, whitening.matrix, gain)[: len(self.names)],
            }
        after = DiffuseBelief(mean, seen.posterior(gain, noise), slope, belief.start + shift, root)
        return after, Score(log_likelihood, nis, extras)

    def _informed(self, root: Tensor, evidence: Tensor, surprise: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """One step of square-root least squares: the new ``L``, ``Lᵀ`` times the shift of ``δ``, and the NIS."""
        size, epsilon = len(root), torch.finfo(root.dtype).eps
        rows = join([evidence, surprise.unsqueeze(0)], 0)
        roundings = epsilon**-0.25 if self.diffuse else 4  # rounding must not pass for knowledge of an open direction
        factor = linalg.triangularize(linalg.pad(root, size + 1, size), rows, roundings=roundings)
        shared = linalg.triangularize(root, evidence, roundings=roundings)  # so that tracks can go on sharing it
        return shared, factor[size, :size], factor[size, size].square()

    def summarize_mean(self, belief: DiffuseBelief) -> Record:
        return {"mean": belief.mean[: len(self.names)]}

    def summarize(self, belief: DiffuseBelief) -> Record:
        size = len(self.names)
        covariance = _marginal(belief.conditional[:size, :size], belief.slope[:size], belief.root)
        return self.summarize_mean(belief) | {"covariance": covariance}

    def expected_measurement(self, belief: DiffuseBelief, step_model: StepModel) -> Gaussian:
        seen = linearized(step_model.sensor, belief.mean, belief.conditional)
        effect = matmul(seen.jacobian, belief.slope)
        covariance = _marginal(seen.covariance(step_model.sensor.noise), effect, belief.root)
        return Gaussian(wrap(seen.mean, step_model.sensor.angles), covariance)

    def shift_belief(self, belief: DiffuseBelief, shift: Tensor) -> DiffuseBelief:
        return belief._replace(mean=belief.mean + torch.cat([shift] * self.model.dynamics.lags))

    def smooth_backward(self, last: DiffuseBelief, filtered: DiffuseBelief, series: Series) -> Record:
        smoother = Smoother(_prepare, _step_back, lambda prepared: prepared, 3 * len(last.mean) ** 2)
        return run_backward(self, smoother, last, filtered, series)[1]

    def _sample(
        self, belief: DiffuseBelief, series: Series, paths: int, generator: torch.Generator | None
    ) -> tuple[DiffuseBelief, Record]:
        last, record = self.run_steps(belief, series, lambda belief: {"belief": belief})
        normals = draw_normal((len(last.mean), paths, series.length + 1, series.tracks), last.mean, generator)
        starts = matmul(transpose(_inverse(last.root)) * _closed(last.root), normals[..., 0, :])
        inputs = (record.pop("belief"), goes_on(series), normals[..., 1:, :], starts.unsqueeze(-2))
        following = series.later(1, slice(0, series.length))
        recursion = Recursion(_draw_earlier, (last, torch.zeros_like(starts)), following, inputs, series.length, True)
        return last, record | self._runner.run("drawing of paths", self, recursion)[1]


def _closed(root: Tensor) -> Tensor:
    """For each column of ``L``, whether it holds information."""
    return linalg.diagonal(root) > 0


def _inverse(root: Tensor) -> Tensor:
    """The inverse of ``L`` with 1 for each zero pivot. The rows for those pivots span the open directions of ``δ``."""
    pivots = torch.where(_closed(root), linalg.diagonal(root), 1.0)
    rows, done = linalg.identity(len(root), root, root.ndim - 2), []
    for index in range(len(root)):
        done.append(rows[0] / pivots[index])
        rows = torch.addcmul(rows[1:], root[index + 1 :, index].unsqueeze(1), done[-1], value=-1)
    return torch.stack(done)


def _log_volume(root: Tensor) -> Tensor:
    return torch.where(_closed(root), linalg.diagonal(root), 1.0).log().sum(0)


def _marginal(conditional: Tensor, slope: Tensor, root: Tensor) -> Tensor:
    """``C + A (L Lᵀ)⁻¹ Aᵀ``, with an infinite variance for each row of ``A`` that moves along an open direction."""
    inverse, closed = transpose(_inverse(root)), _closed(root)
    moves = matmul(slope, inverse)
    spread = linalg.gram(moves * closed)
    with torch.no_grad():
        reach = linalg.diagonal(spread).sqrt().unsqueeze(1) * root.square().sum(1).sqrt()
        rounding = torch.finfo(root.dtype).eps ** 0.5 * matmul(slope.abs(), inverse.abs(), reach)
        is_open = ((moves.abs() > rounding) & ~closed).any(1)
    own = linalg.identity(len(slope), slope, slope.ndim - 2) > 0
    return torch.where(is_open.unsqueeze(1) | is_open, torch.where(own, torch.inf, 0.0), conditional + spread)


class _Prepared(NamedTuple):
    filtered: DiffuseBelief
    reversal: Reversal  # given δ
    transition: Tensor


def _prepare(estimator: DiffuseKalmanFilter, belief: DiffuseBelief, step_model: StepModel) -> _Prepared:
    moved, noise = linearized(step_model.dynamics, belief.mean, belief.conditional), step_model.dynamics.noise
    gain = linalg.whiten(moved.covariance(noise)).divide(moved.cross())
    return _Prepared(belief, Reversal(moved.mean, gain, moved.posterior(gain, noise)), moved.jacobian)


def _step_back(
    estimator: DiffuseKalmanFilter, later: DiffuseBelief, prepared: _Prepared, follows: Tensor
) -> tuple[DiffuseBelief, Record]:
    """The Rauch-Tung-Striebel step given ``δ``, taken at the last estimate of ``δ``."""
    filtered, (predicted, gain, remaining), transition = prepared
    angles, shift = angle_mask_of(estimator.model.dynamics), matvec(filtered.slope, later.start - filtered.start)
    surprise = wrap(later.mean - predicted - matvec(transition, shift), angles)
    smoothed = later._replace(
        mean=wrap(filtered.mean + shift + matvec(gain, surprise), angles),
        conditional=linalg.sandwich(gain, later.conditional, remaining),
        slope=matmul(gain, matmul(transition, filtered.slope, later.slope, -1), filtered.slope),
    )
    smoothed = choose(follows, smoothed, filtered)
    return smoothed, estimator.summarize(smoothed)


def _draw_earlier(estimator: DiffuseKalmanFilter, carry: Any, step_model: StepModel, inputs: Any) -> tuple[Any, Record]:
    """A path is the smoothed mean, the effect of its draw of ``δ``, and an error that is drawn backwards."""
    (later, error), (belief, follows, normal, starts), size = carry, inputs, len(estimator.names)
    prepared = _prepare(estimator, belief, step_model)
    smoothed, report = _step_back(estimator, later, prepared, follows)
    spread = linalg.cholesky(torch.where(follows, prepared.reversal.covariance, belief.conditional))
    error = matmul(spread, normal, matmul(prepared.reversal.gain * follows, error))
    drawn = matmul(smoothed.slope, starts, smoothed.mean.unsqueeze(1) + error)
    drawn = wrap(drawn, angle_mask_of(estimator.model.dynamics))[:size].transpose(0, 1)
    paths = torch.where(linalg.diagonal(report["covariance"]).isinf(), torch.nan, drawn)
    return (smoothed, error), {"mean": report["mean"], "paths": paths}
