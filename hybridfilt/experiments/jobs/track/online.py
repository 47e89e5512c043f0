"""The APBM methods: candidate settings run as one batch on the leading part, and the best one goes on."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.track.leading import Leading
from hybridfilt.experiments.jobs.track.plan import Plan
from hybridfilt.experiments.report.page import Table
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.adaptation import Huber
from hybridfilt.filters.results import State
from hybridfilt.learning.fallback import clearly_better, guarded
from hybridfilt.learning.tuning import root_mean_square
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.networks.motion import AsAcceleration, MotionNetwork, VelocityFeatures

_TRIAL_ROWS = 2_000
_FEWEST_ROWS = 40  # of a track's leading part, below which no network has time to learn
_ROWS_TO_EARN_TRUST = 100
OUTLIER_CONFIDENCE = 0.999


class Candidate(NamedTuple):
    noise: float  # the process noise, as a multiple of the physics' own
    linear: float  # the first variance of the newest taps
    fading: float  # of that variance, from each tap to the next older one
    mlp: float  # the first variance of the MLP's weights
    drift: float  # the variance that a step adds to a weight, as a share of its first variance


CANDIDATES = (
    Candidate(1.0, 0.1, 0.7, 0.01, 1e-5),
    Candidate(0.1, 0.1, 0.7, 0.01, 1e-5),
    Candidate(0.01, 0.1, 0.5, 0.001, 1e-5),
    Candidate(0.3, 0.01, 0.9, 0.03, 1e-6),
    Candidate(0.3, 0.03, 0.7, 0.001, 1e-3),
    Candidate(1.0, 0.003, 0.8, 0.0, 1e-5),
    Candidate(50.0, 0.1, 0.7, 0.0, 1e-5),
)


def plan(config: DictConfig, context: Context, leading: Leading) -> Plan:
    lags, hidden = (in_range(config, f"method.{key}", 1, whole=True) for key in ("lags", "hidden"))
    options = {
        "history": one_of(config, "method.history", ("approximate", "augmented")),
        "pull": in_range(config, "method.pull", 0),
    }
    measurements, _, control, lengths = leading.batch
    dimensions, generator = measurements.shape[-1], context.new_generator("network")
    filled = torch.arange(measurements.shape[1], device=lengths.device) < lengths[:, None]
    velocities = leading.run_physics().mean[..., dimensions:].masked_fill(~filled.unsqueeze(-1), torch.nan)[:, 3:]
    speed, change = (values.square().nanmean().sqrt() for values in (velocities, velocities.diff(dim=1)))
    if measurements.shape[1] < _FEWEST_ROWS or not change > 0:
        return Plan(
            notes=["The leading part is too short or too still to try a network on, so the physics stands alone."]
        )
    mean = None if control is None else control[filled].mean(0)
    spread = None if control is None else control[filled].std(0)
    encoder = VelocityFeatures(
        lags, speed, change, mean, None if spread is None else spread.masked_fill(spread == 0, 1e100)
    )
    decoder = AsAcceleration(change / leading.step, 2 * leading.step, early=True)
    network = MotionNetwork(dimensions, lags, hidden, 0 if control is None else control.shape[-1], generator=generator)

    def build(candidates: Sequence[Candidate], measurements: Tensor) -> APBM:
        def each(values: list[Tensor]) -> Tensor:
            stacked = torch.stack(values).to(measurements)
            return (
                stacked[0]
                if len(candidates) == 1
                else stacked.repeat_interleave(len(measurements) // len(candidates), 0)
            )

        variances = [network.variances(candidate.linear, candidate.fading, candidate.mlp) for candidate in candidates]
        noise = each([leading.physics.noise * candidate.noise for candidate in candidates])
        physical = leading.physics._replace(noise=noise, piecewise=False).model(measurements)
        dynamics = HybridDynamics(physical.dynamics, network, lags=lags, encoder=encoder, decoder=decoder)
        return APBM(
            Model(dynamics, physical.sensor, physical.prior),
            anchor="start",
            weight_variance=each(variances),
            weight_noise=each(
                [variance * candidate.drift for variance, candidate in zip(variances, candidates, strict=True)]
            ),
            adaptation=Huber(OUTLIER_CONFIDENCE),
            **options,
        )

    header = ["Process noise ÷ physics'", "Variance of taps", "Fading", "Variance of MLP", "Drift"]
    return choose(context, leading, CANDIDATES, header, build)


def choose(
    context: Context,
    leading: Leading,
    candidates: Sequence[Any],
    header: Sequence[str],
    build: Callable[[Sequence[Any], Tensor], APBM],
    trusted: bool = False,
) -> Plan:
    """Try ``candidates``, which ``build`` lays out one after the other along the track axis.

    A ``trusted`` model has learned elsewhere already, so it needs no proof here. Tracks that are too short to earn
    trust follow it unguarded, unless it does worse than the physics.
    """
    trial, count = leading.shortened(_TRIAL_ROWS), len(candidates)
    measurements, dimensions = trial.batch.measurements, trial.targets.shape[-1]
    physical = trial.run_physics().forecast
    assert physical is not None
    context.say(f"Trying {count} settings on {int(trial.batch.lengths.sum()):,} leading rows.")
    result = trial.run(build(candidates, measurements.repeat(count, 1, 1)), count)
    assert result.forecast is not None
    settled = slice(measurements.shape[1] // 5, None)  # the network has had time to learn
    baseline, forecasts = trial.errors(physical)[:, settled], result.forecast[..., :dimensions].chunk(count)
    errors = [trial.errors(forecast)[:, settled] for forecast in forecasts]
    short = measurements.shape[1] < _ROWS_TO_EARN_TRUST
    guard = not (trusted and short) or all(root_mean_square(error) > root_mean_square(baseline) for error in errors)
    if guard:
        blends = (
            guarded(forecast, physical[..., :dimensions], measurements, trial.horizon)[0] for forecast in forecasts
        )
        errors = [trial.errors(blend)[:, settled] for blend in blends]
    ratios = torch.stack([root_mean_square(error) for error in errors]) / root_mean_square(baseline)
    likelihoods = result.log_likelihood[:, settled].reshape(count, -1).sum(1).nan_to_num(-torch.inf)
    ratios = ratios.nan_to_num(torch.inf).masked_fill(likelihoods.isinf(), torch.inf)
    near = ratios <= ratios.min() + 0.05 * (1 - ratios.min()).clamp_min(0)
    best = int(likelihoods.masked_fill(~near, -torch.inf).argmax())  # of those that forecast alike, the best calibrated
    helps = trusted or clearly_better(errors[best], baseline, trial.horizon)
    rows = [
        [*candidate, ratio, "yes" if helps and index == best else ""]
        for index, (candidate, ratio) in enumerate(zip(candidates, ratios, strict=True))
    ]
    table = Table([*header, "Error ÷ physics'", "Chosen"], rows, "The candidates, scored on the leading part only.")
    if not helps:
        return Plan(
            notes=["No candidate clearly beat the physics on the leading part, so the physics stands alone.", table]
        )
    return Plan(lambda measurements: build([candidates[best]], measurements), _learned_model, guard, [table])


def _learned_model(estimator: Filter, state: State) -> Model:
    assert isinstance(estimator, APBM)
    return Model(
        estimator.learned(state), estimator.model.sensor, (estimator.model.prior_mean, estimator.model.prior_covariance)
    )
