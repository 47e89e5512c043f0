"""The Rauch-Tung-Striebel smoother of any Gaussian filter."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.scan import associative_scan
from hybridfilt.filters.base import choose
from hybridfilt.filters.engine.backward import Smoother, goes_on, run_backward
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Series, blocks, during

if TYPE_CHECKING:
    from hybridfilt.filters.gaussian.filter import GaussianFilter


class Reversal(NamedTuple):
    """The state given the next one: ``x | x' ~ N(m + gain (x' - predicted), covariance)``."""

    predicted: Tensor
    gain: Tensor
    covariance: Tensor


def smooth(estimator: "GaussianFilter", belief: Any, filtered: Any, series: Series) -> Record:
    last = Gaussian(belief.mean, belief.covariance)
    smoother = Smoother(_prepare, _step_back, lambda prepared: prepared, len(last.mean) ** 2)
    scan = functools.partial(_in_parallel, estimator, last, filtered, series) if estimator._scans(series) else None
    return run_backward(estimator, smoother, last, filtered, series, scan)[1]


def _prepare(estimator: "GaussianFilter", belief: Any, step_model: Any) -> tuple[Gaussian, Reversal]:
    return Gaussian(belief.mean, belief.covariance), estimator._reverse(belief, step_model)


def _step_back(
    estimator: "GaussianFilter", later: Gaussian, prepared: tuple[Gaussian, Reversal], follows: Tensor
) -> tuple[Gaussian, Record]:
    (filtered, (predicted, gain, covariance)), angles = prepared, estimator._angle_mask()
    mean = wrap(filtered.mean + linalg.matvec(gain, wrap(later.mean - predicted, angles)), angles)
    smoothed = choose(follows, Gaussian(mean, linalg.sandwich(gain, later.covariance, covariance)), filtered)
    return smoothed, estimator.summarize(smoothed)


def _in_parallel(estimator: "GaussianFilter", last: Gaussian, filtered: Any, series: Series) -> tuple[None, Record]:
    """Smooth blocks of steps, last block first, each by a scan. A track's last row is independent of what follows."""
    parts, follows = [tree_map(lambda leaf: leaf.unsqueeze(-2), last)], goes_on(series)
    for block in reversed(blocks(series.length - 1, len(last.mean) ** 2 * series.tracks)):
        beliefs, following = during(filtered, block), series.steps.during(slice(block.start + 1, block.stop + 1))
        predicted, gain, covariance = estimator._reverse(beliefs, estimator.discretize(following))
        reversal = Reversal(
            predicted, gain * follows[block], torch.where(follows[block], covariance, beliefs.covariance)
        )
        parts.append(_scan_back(during(parts[-1], 0), beliefs.mean, reversal))
    return None, estimator.summarize(tree_map(lambda *leaves: join(leaves[::-1], -2), *parts))


def _scan_back(later: Gaussian, means: Tensor, reversal: Reversal) -> Gaussian:
    """The recursion of `_step_back` is affine, so its steps compose associatively."""

    def compose(after: tuple[Tensor, ...], before: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
        gain, shift, covariance = before
        return (
            linalg.matmul(gain, after[0]),
            shift + linalg.matvec(gain, after[1]),
            linalg.sandwich(gain, after[2], covariance),
        )

    predicted, gain, covariance = reversal
    following = join([means[..., 1:, :], later.mean.unsqueeze(-2)], -2)  # work in offsets from the filtered means
    elements = tuple(tensor.flip(-2) for tensor in (gain, linalg.matvec(gain, following - predicted), covariance))
    gain, shift, covariance = (tensor.flip(-2) for tensor in associative_scan(compose, elements))
    return Gaussian(means + shift, linalg.sandwich(gain, later.covariance.unsqueeze(-2), covariance))
