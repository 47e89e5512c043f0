"""The Rauch-Tung-Striebel smoother of any Gaussian filter."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.scan import associative_scan
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Recorder, Series, blocks, during

if TYPE_CHECKING:
    from hybridfilt.filters.gaussian.filter import GaussianFilter

_WIDE = 30_000  # from this many numbers in a step's covariances, batching over time gains nothing


class Reversal(NamedTuple):
    """The state given the next one: ``x | x' ~ N(m + gain (x' - predicted), covariance)``."""

    predicted: Tensor
    gain: Tensor
    covariance: Tensor


def smooth(estimator: "GaussianFilter", belief: Any, series: Series) -> tuple[Any, Record]:
    belief, record = estimator._loop(belief, series, lambda belief: {"belief": belief})
    filtered = record.pop("belief")
    last = during(filtered, -1)
    later = Gaussian(last.mean, last.covariance)
    if estimator._scans(series):
        parts = [tree_map(lambda leaf: leaf.unsqueeze(-2), later)]
        for means, reversal in _reversals(estimator, filtered, series):
            parts.append(_scan_back(during(parts[-1], 0), means, reversal))
        return belief, record | estimator._report(tree_map(lambda *leaves: join(leaves[::-1], -2), *parts))
    recorder = Recorder(series.length, backwards=True)
    recorder.add(estimator._report(later))
    if series.length > 1 and len(later.mean) ** 2 * series.tracks > _WIDE:
        frames = estimator._frames(series.steps)

        def inputs(time: int) -> tuple:
            goes_on = None if series.lengths is None else time + 1 < series.lengths
            return estimator, during(filtered, time), frames(time + 1), goes_on

        estimator._compiler.loop(_step_back, later, inputs, range(series.length - 2, -1, -1), recorder)
        return belief, record | recorder.result()
    for means, reversal in _reversals(estimator, filtered, series):
        steps = [(estimator, *parts) for parts in zip(*(part.unbind(-2) for part in (means, *reversal)), strict=True)]
        later = estimator._compiler.loop(_smoothed, later, steps.__getitem__, range(len(steps))[::-1], recorder)
    return belief, record | recorder.result()


def _reversals(estimator: "GaussianFilter", filtered: Any, series: Series) -> Iterator[tuple[Tensor, Reversal]]:
    """The filtered means and the reversals of blocks of steps, last block first, each computed as one batch."""
    for block in reversed(blocks(series.length - 1, len(filtered.mean) ** 2 * series.tracks)):
        beliefs, following, goes_on = during(filtered, block), slice(block.start + 1, block.stop + 1), None
        if series.lengths is not None:
            goes_on = torch.arange(following.start, following.stop).to(series.lengths)[:, None] < series.lengths
        reversal = estimator._compiler(_reversal)(
            estimator, beliefs, estimator._frame(series.steps.during(following)), goes_on
        )
        yield (
            beliefs.mean,
            Reversal(*(part.expand(*part.shape[:-2], block.stop - block.start, -1) for part in reversal)),
        )


def _reversal(estimator: "GaussianFilter", belief: Any, frame: Any, goes_on: Tensor | None) -> Reversal:
    """A track that does not go on is independent of what follows."""
    predicted, gain, covariance = estimator._reverse(belief, frame)
    if goes_on is None:
        return Reversal(predicted, gain, covariance)
    return Reversal(predicted, gain * goes_on, torch.where(goes_on, covariance, belief.covariance))


def _step_back(
    later: Gaussian, estimator: "GaussianFilter", belief: Any, frame: Any, goes_on: Tensor | None
) -> tuple[Gaussian, Record]:
    return _smoothed(later, estimator, belief.mean, *_reversal(estimator, belief, frame, goes_on))


def _smoothed(
    later: Gaussian, estimator: "GaussianFilter", mean: Tensor, predicted: Tensor, gain: Tensor, covariance: Tensor
) -> tuple[Gaussian, Record]:
    angles = estimator._angle_mask()
    mean = wrap(mean + linalg.matvec(gain, wrap(later.mean - predicted, angles)), angles)
    smoothed = Gaussian(mean, linalg.sandwich(gain, later.covariance, covariance))
    return smoothed, estimator._report(smoothed)


def _scan_back(later: Gaussian, means: Tensor, reversal: Reversal) -> Gaussian:
    """The recursion of `_smoothed` is affine, so its steps compose associatively."""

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
