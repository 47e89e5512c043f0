"""Drawing whole paths from a Gaussian smoother: the last state from the filter, and each earlier one given the next."""

from typing import Any

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.filters.engine.backward import goes_on
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Series


def draw_paths(estimator: Any, filtered: Any, series: Series, normals: Tensor) -> Tensor:
    """Paths ``(n, paths, time, tracks)``, from standard ``normals`` of that shape for the whole belief."""
    inputs, following = (filtered, goes_on(series), normals), series.later(1, slice(0, series.length))
    recursion = Recursion(_draw_earlier, torch.zeros_like(normals[..., 0, :]), following, inputs, series.length, True)
    return estimator._runner.run("drawing of paths", estimator, recursion)[1]


def _draw_earlier(
    estimator: Any, later: Tensor, step_model: Any, inputs: tuple[Any, Tensor, Tensor]
) -> tuple[Tensor, Tensor]:
    (belief, follows, normal), angles = inputs, estimator._angle_mask()
    predicted, gain, covariance = estimator._reverse(belief, step_model)
    shift = linalg.matmul(gain * follows, wrap(later - predicted.unsqueeze(1), angles))
    spread = linalg.cholesky(torch.where(follows, covariance, belief.covariance))
    drawn = wrap(linalg.matmul(spread, normal, belief.mean.unsqueeze(1) + shift), angles)
    return drawn, drawn[: len(estimator.names)]
