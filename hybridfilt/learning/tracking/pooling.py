"""Fits a forecaster's prior to the leading parts of all tracks together.

Every choice is made on forecasts out of sample: each track is cut into five spans, and each span is forecast from the
spans before it. The first is forecast from the others.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_map
from hybridfilt.learning.tracking.forecaster import DEGREES_OF_FREEDOM, Forecaster, capped
from hybridfilt.learning.tracking.motion import (
    ALL_TAPS,
    CENTRES,
    FURTHER_TAPS,
    TAPS,
    Motion,
    MotionExperts,
    RadialNetwork,
    back_to_measurement,
    heading_agreement,
    heading_inputs,
    heading_of,
    map_inputs,
    tap_features,
    turned,
)
from hybridfilt.learning.tracking.spread import COVERAGE, QUANTILE, Spread, log_growth

FOLDS = 5
FEWEST_FORECASTS = 30  # below which nothing is fitted
_PRIOR_ROWS = 400  # the prior of a track's weights counts for at most this many of its own rows
_CANDIDATE_PRECISION = 10.0  # of a candidate's weight, before any data


class Backtest(NamedTuple):
    """The leading forecasts that can be scored, one to a row."""

    error: Tensor  # (rows, m): the target less the physics' forecast
    learned: Tensor | None  # (rows, m): the learner's forecast less the physics'
    motion: Motion | None
    lead: Tensor  # (rows,), in usual leads
    unrest: Tensor  # (rows,): see `Spread`
    fold: Tensor  # (rows,)
    log_likelihood: Tensor  # (rows,), of the row that a forecast starts from


class _Ridge(NamedTuple):
    weights: Tensor  # (features, outputs)
    precision: Tensor  # of the weights, from a share of the rows
    forecast: Tensor  # out of sample, shaped like the targets
    loss: float


def _ridge(features: Tensor, targets: Tensor, weights: Tensor, fold: Tensor, penalties: Iterable[Tensor]) -> _Ridge:
    """The best penalty's fit of ``targets`` ``(rows, axes, outputs)`` on ``features`` ``(rows, axes, features)``."""
    rows = [fold == number for number in range(FOLDS)]
    spans = [(features[own], targets[own], weights[own, None, None]) for own in rows]
    grams = torch.stack([(x * weight).flatten(0, 1).T @ x.flatten(0, 1) for x, _, weight in spans])
    moments = torch.stack([(x * weight).flatten(0, 1).T @ y.flatten(0, 1) for x, y, weight in spans])

    def known(sums: Tensor) -> Tensor:
        """For each span, the sum over the spans that it is forecast from; and last, the sum over all."""
        return torch.cat([sums[1:].sum(0, keepdim=True), sums.cumsum(0)])

    best = None
    for penalty in penalties:
        *earlier, whole = torch.linalg.solve(known(grams) + penalty.diag(), known(moments))
        forecast = torch.zeros_like(targets)
        for own, (x, _, _), solution in zip(rows, spans, earlier, strict=True):
            forecast[own] = x @ solution
        loss = float(((forecast - targets).square().sum((1, 2)) * weights).sum())
        if best is None or loss < best.loss:
            best = _Ridge(whole, grams.sum(0) * min(1, _PRIOR_ROWS / len(fold)) + penalty.diag(), forecast, loss)
    assert best is not None
    return best


def _robust_weights(residuals: Tensor, degrees: float = DEGREES_OF_FREEDOM) -> Tensor:
    squares = residuals.square().sum(-1)
    return (degrees + 1) / (degrees + squares / squares.mean().clamp_min(1e-12))


def _fit_taps(features: Tensor, error: Tensor, fold: Tensor) -> _Ridge:
    """The penalty pulls towards the physics or towards standing still, and may pull older taps harder."""
    sizes = features.square().sum(1).mean(0)
    sizes[:TAPS] = sizes[:TAPS].max()  # short tracks never reach the oldest taps, which must not go unpenalised
    sizes = sizes.clamp_min(1e-2 * sizes[0] + 1e-12)
    ages = torch.nn.functional.pad(torch.arange(TAPS).to(sizes), (0, FURTHER_TAPS))
    penalties = [10.0**level * (1 + ages) ** fading * sizes for level in range(4, -5, -1) for fading in (2, 0)]

    def around(centre: Tensor, weights: Tensor) -> _Ridge:
        expected = features @ centre
        fit = _ridge(features, error.unsqueeze(-1) - expected, weights, fold, penalties)
        return fit._replace(weights=fit.weights + centre, forecast=fit.forecast + expected)

    centres = [torch.zeros(len(sizes), 1).to(sizes), back_to_measurement(torch.eye(len(sizes)).to(sizes)).unsqueeze(-1)]
    firsts = [around(centre, torch.ones_like(error[:, 0])) for centre in centres]
    centre, first = min(zip(centres, firsts, strict=True), key=lambda pair: pair[1].loss)
    fit = around(centre, _robust_weights(error - first.forecast[..., 0]))
    return fit._replace(precision=fit.precision + sizes.diag())  # one more row, so that no tap starts wholly free


def _fit_network(
    inputs: Tensor, offset: Tensor, scale: Tensor, motion: Motion, residual: Tensor, fold: Tensor, of_map: bool
) -> tuple[RadialNetwork, Tensor]:
    """The network, and its forecasts out of sample. Its centres are rows spread evenly over the sample."""
    scaled, weights = (inputs - offset) * scale, _robust_weights(residual, 4 * DEGREES_OF_FREEDOM)
    centres, width = scaled[torch.arange(CENTRES) * len(scaled) // CENTRES], scaled.var(0).sum().clamp_min(1e-12)
    count = CENTRES + len(scale)
    penalties, fits = [scale.new_full((count,), 10.0**level) for level in range(4, -3, -1)], []
    for sharpness in (0.25, 1.0, 4.0):
        network = RadialNetwork(offset, scale, centres, sharpness / width, scale.new_zeros(count, residual.shape[-1]))
        basis = network.basis(inputs) * motion.lead * (heading_agreement(network, motion) if of_map else 1)
        fits.append((network, _ridge(basis.unsqueeze(1), residual.unsqueeze(1), weights, fold, penalties)))
    network, fit = min(fits, key=lambda pair: pair[1].loss)
    network.weights.copy_(fit.weights)
    return network, fit.forecast[:, 0]


def _inverse_sizes(vectors: Tensor, axes: int) -> Tensor:
    """For ``(rows, count × axes)``, one over the RMS length of each vector, for each of its components."""
    squares = vectors.unflatten(-1, (-1, axes)).square().sum(-1).mean(0)
    return torch.where(squares > 1e-20 * squares.max(), squares.rsqrt(), 0.0).repeat_interleave(axes)


def _fit_experts(
    motion: Motion, error: Tensor, scale: Tensor, fold: Tensor, groups: list[list[int]]
) -> tuple[MotionExperts, Tensor, list[Tensor]]:
    """The experts; their forecasts out of sample ``(rows, axes, 3)``; and each group's precision of its taps."""
    axes, features = error.shape[-1], tap_features(motion) / scale.unsqueeze(-1)
    fits = [_fit_taps(features[:, own], error[:, own], fold) for own in groups]
    taps = torch.cat([fit.weights.T.expand(len(own), -1) for fit, own in zip(fits, groups, strict=True)])
    linear = torch.cat([fit.forecast[..., 0] for fit in fits], 1)

    heading, inputs = heading_of(motion.strides[:, 0]), heading_inputs(motion)
    sizes = torch.nn.functional.pad(_inverse_sizes(inputs[:, :-1], axes), (0, 1), value=1.0)
    sizes[:axes] *= 2  # the speed
    turns, by_heading = _fit_network(inputs, 0 * sizes, sizes, motion, turned(error - linear, heading), fold, False)

    inputs = map_inputs(motion)
    offset = torch.nn.functional.pad(motion.position.mean(0), (0, axes))
    positions, velocities = (inputs - offset).chunk(2, 1)
    sizes = torch.cat([2 * _inverse_sizes(positions, axes), 1.5 * _inverse_sizes(velocities, axes)])
    place, by_place = _fit_network(inputs, offset, sizes, motion, error - linear, fold, True)
    forecasts = torch.stack([turned(by_heading, heading, back=True), by_place, linear], -1)
    return MotionExperts(taps, turns, place), forecasts, [fit.precision for fit in fits]


def component_groups(components: int, of_motion: bool) -> list[list[int]]:
    """The plane shares its weights, and the height has its own."""
    return [[0, 1], [2]] if of_motion and components == 3 else [list(range(components))]


def _numbered(groups: list[list[int]]) -> list[int]:
    return [number for number, own in enumerate(groups) for _ in own]


def zero_forecaster(components: int, of_motion: bool, learner: bool) -> Forecaster:
    """A forecaster that corrects nothing. It has the final shapes, so the backtest and tracking share a kernel."""
    groups = component_groups(components, of_motion)
    count = int(learner) + (ALL_TAPS + 1 + TAPS + FURTHER_TAPS if of_motion else 0)
    weights, covariance = torch.zeros(len(groups), count), torch.zeros(len(groups), count, count)
    experts = MotionExperts.zero(components) if of_motion else None
    return Forecaster([1.0] * components, _numbered(groups), weights, covariance, [1.0] * len(groups), experts, learner)


def fit_forecaster(backtest: Backtest, horizon: int, trust: float, fallback_scale: Tensor) -> tuple[Forecaster, Tensor]:
    """The forecaster, and its errors out of sample. ``trust`` is the learner's weight before any evidence."""
    error, learned, motion, fold = backtest.error, backtest.learned, backtest.motion, backtest.fold
    (rows, components), of_motion = error.shape, motion is not None
    scale = error.square().mean(0).nan_to_num(0.0)
    scale = torch.where(scale > 0, scale, fallback_scale.square())
    scale = (scale.sum().expand(components) if of_motion else scale * components).sqrt().contiguous()
    error, groups = error / scale, component_groups(components, of_motion)
    experts, columns, prior, tap_precisions = None, error.new_zeros(rows, components, 0), [], list[Tensor]()
    if motion is not None:
        experts, columns, tap_precisions = _fit_experts(motion, error, scale, fold, groups)
        prior = [0.0, 0.0, 1.0]
    linear = columns[..., ALL_TAPS] if of_motion else torch.zeros_like(error)
    if learned is not None:
        learned = capped((learned / scale).nan_to_num(0.0, 0.0, 0.0).T, error.new_zeros(())).T
        columns, prior = torch.cat([(learned - linear).unsqueeze(-1), columns], -1), [trust, *prior]

    means, covariances, variances, left = [], [], [], error.clone()
    for number, own in enumerate(groups):
        mean, precision, variance = _stack(
            columns[:, own], error[:, own], linear[:, own], error.new_tensor(prior), horizon
        )
        left[:, own] -= columns[:, own] @ mean
        blocks = [precision, tap_precisions[number] / (horizon * variance)] if of_motion else [precision]
        covariances.append(torch.block_diag(*map(_inverse, blocks)))
        means.append(torch.nn.functional.pad(mean, (0, len(covariances[-1]) - len(mean))))
        variances.append(variance)
    stacked = torch.stack(means), torch.stack(covariances), torch.stack(variances)
    return Forecaster(scale, _numbered(groups), *stacked, experts, learned is not None), left * scale


def _stack(
    columns: Tensor, error: Tensor, linear: Tensor, prior: Tensor, horizon: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The candidates' weights, their precision for a new track, and the variance of an error."""
    weights = _robust_weights(error - linear)[:, None]
    variance = ((error - linear).square() * weights).mean().nan_to_num(1.0).clamp_min(1e-9)
    weighted = (columns * weights.unsqueeze(-1)).flatten(0, 1).T / (horizon * variance)
    gram, vague = weighted @ columns.flatten(0, 1), _CANDIDATE_PRECISION * torch.eye(len(prior)).to(prior)
    mean = torch.linalg.solve(gram + vague, weighted @ error.flatten() + vague @ prior)
    return mean, gram * min(1, _PRIOR_ROWS / max(len(error), 1)) + vague, variance


def _inverse(precision: Tensor) -> Tensor:
    scales = precision.diagonal().rsqrt()
    inverse = torch.linalg.inv(precision * scales * scales.unsqueeze(-1)) * scales * scales.unsqueeze(-1)
    return (inverse + inverse.T) / 2


def fit_spread(errors: Tensor, backtest: Backtest, one_step: Tensor, horizon: int) -> Spread:
    """From forecast ``errors`` ``(rows, m)``, and the RMS error ``one_step`` ``(m,)`` ahead, for their growth."""
    if len(errors) < FEWEST_FORECASTS / 3:
        return Spread(one_step * horizon, 1.0)
    late = backtest.fold >= FOLDS - 2  # these forecasts had nearly all the sample to learn from
    if late.sum() >= FEWEST_FORECASTS:
        errors, backtest = errors[late], rows_of(backtest, late)
    growth = float((errors.square().mean(0).sqrt() / one_step).log().nanmean().nan_to_num(0.0))
    exponent = min(max(growth / math.log(horizon), 0.5), 1.5) if horizon > 1 else 1.0
    lead, fits = backtest.lead.clamp_min(0.5 / horizon), []
    for response in (0.0, 0.25, 0.5):  # the one whose bands are narrowest wins
        logs = log_growth(lead, backtest.unrest, exponent, response)
        std = ((errors.abs() * (-logs).exp().unsqueeze(-1)).quantile(COVERAGE, 0) / QUANTILE).maximum(1e-3 * one_step)
        fits.append((float(std.log().mean() + logs.mean()), Spread(std, exponent, response)))
    return min(fits, key=lambda fit: fit[0])[1]


def rows_of(backtest: Backtest, kept: Tensor) -> Backtest:
    return tree_map(lambda values: values[kept], backtest)
