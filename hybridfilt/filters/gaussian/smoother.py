"""The Rauch-Tung-Striebel smoother of any Gaussian filter, and the drawing of whole paths from it.

With ``m, P`` filtered at one step, ``m⁻, P⁻`` predicted for the next, and ``mˢ, Pˢ`` smoothed there:

    G = Cov(x, x') (P⁻)⁻¹        m + G (mˢ - m⁻)        P + G (Pˢ - P⁻) Gᵀ
"""

import functools
from typing import Any, NamedTuple, Protocol, Self, TypeVar

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.gaussian import Gaussian, draw_normal
from hybridfilt.core.layout import join, tree_map
from hybridfilt.core.scan import associative_scan
from hybridfilt.filters.base import Filter, choose
from hybridfilt.filters.engine.backward import Smoother, goes_on, run_backward
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Series, blocks, during
from hybridfilt.filters.hooks import Discretized


class HasMoments(Protocol):
    """A belief that stands for one Gaussian, in whatever form it keeps that."""

    @property
    def mean(self) -> Tensor: ...

    @property
    def covariance(self) -> Tensor: ...

    def with_moments(self, mean: Tensor, covariance: Tensor) -> Self: ...


Moments = TypeVar("Moments", bound=HasMoments)


class Reversal(NamedTuple):
    """The state given the next one: ``x | x' ~ N(m + gain (x' - predicted), covariance)``."""

    predicted: Tensor
    gain: Tensor
    covariance: Tensor


class Reversible(Filter[Moments, Discretized]):
    """A filter that can give a state's Gaussian given the next state. Its smoother and its paths follow from that."""

    def _reverse(self, belief: Moments, step_model: Discretized) -> Reversal:
        raise NotImplementedError

    def _angle_mask(self) -> Tensor | None:
        raise NotImplementedError

    def _scans(self, series: Series) -> bool:
        """Whether the eager loop is to treat time as a batch."""
        return False

    def smooth_backward(self, last: Moments, filtered: Moments, series: Series) -> Record:
        end = Gaussian(last.mean, last.covariance)
        smoother = Smoother(_prepare, _step_back, lambda prepared: prepared, len(end.mean) ** 2)
        scan = functools.partial(_in_parallel, self, end, filtered, series) if self._scans(series) else None
        return run_backward(self, smoother, end, filtered, series, scan)[1]

    def _sample(
        self, belief: Moments, series: Series, paths: int, generator: torch.Generator | None
    ) -> tuple[Moments, Record]:
        """Draw the last state from the filter, and each earlier one given the next."""
        belief, record = self.run_steps(belief, series, lambda belief: {"belief": belief})
        filtered = record.pop("belief")
        normals = draw_normal((len(belief.mean), paths, series.length, series.tracks), belief.mean, generator)
        inputs, following = (filtered, goes_on(series), normals), series.later(1, slice(0, series.length))
        start = torch.zeros_like(normals[..., 0, :])
        recursion = Recursion(_draw_earlier, start, following, inputs, series.length, reverse=True)
        drawn = self._runner.run("drawing of paths", self, recursion)[1]
        return belief, record | {"mean": filtered.mean, "paths": drawn.transpose(0, 1)}


def _draw_earlier(
    estimator: Reversible, later: Tensor, step_model: Any, inputs: tuple[Any, Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    (belief, follows, normal), angles = inputs, estimator._angle_mask()
    predicted, gain, covariance = estimator._reverse(belief, step_model)
    shift = linalg.matmul(gain * follows, wrap(later - predicted.unsqueeze(1), angles))
    spread = linalg.cholesky(torch.where(follows, covariance, belief.covariance))
    drawn = wrap(linalg.matmul(spread, normal, belief.mean.unsqueeze(1) + shift), angles)
    return drawn, drawn[: len(estimator.names)]


def _prepare(estimator: Reversible, belief: HasMoments, step_model: Any) -> tuple[Gaussian, Reversal]:
    return Gaussian(belief.mean, belief.covariance), estimator._reverse(belief, step_model)


def _step_back(
    estimator: Reversible, later: Gaussian, prepared: tuple[Gaussian, Reversal], follows: Tensor
) -> tuple[Gaussian, Record]:
    (filtered, (predicted, gain, covariance)), angles = prepared, estimator._angle_mask()
    mean = wrap(filtered.mean + linalg.matvec(gain, wrap(later.mean - predicted, angles)), angles)
    smoothed = choose(follows, Gaussian(mean, linalg.sandwich(gain, later.covariance, covariance)), filtered)
    return smoothed, estimator.summarize(smoothed)


def _in_parallel(estimator: Reversible, last: Gaussian, filtered: Any, series: Series) -> tuple[None, Record]:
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
