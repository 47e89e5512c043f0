"""Noticing a start that is too vague, or too far from the origin, for the precision.

A measurement leaves a variance of about its own noise in one direction, and the start's variance in the others. A
covariance matrix holds both only while their ratio is well within the digits of its numbers.
"""

import warnings

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.errors import FilterWarning
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import batch_last
from hybridfilt.filters.gaussian.parts import dynamics_mapping, sensor_mapping
from hybridfilt.filters.gaussian.projections import project
from hybridfilt.models.contract import without_effects
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps
from hybridfilt.models.traits import quaternion_start

_TOLERATED = 2e-3  # the share of the least variance that rounding may change
_COARSEST = 0.5  # the largest gap between neighbouring numbers, in standard deviations of the noise


def check_start(name: str, model: Model, start: Gaussian | None, steps: Steps, resolution: float) -> None:
    """Warn if the filter called ``name`` cannot take one of ``steps`` from ``start``, which by default is the prior.

    ``resolution`` is the least share of a variance that the filter's arithmetic keeps.
    """
    dynamics, size = model.dynamics, model.dynamics.state_size
    with without_effects(model):
        if start is None:
            start = Gaussian(batch_last(model.prior.mean, 1, 1), batch_last(model.prior.covariance, 2, 1))
        start = Gaussian(start.mean[:size], start.covariance[:size, :size])
        try:
            motion = dynamics_mapping(dynamics, steps)
            sensor = sensor_mapping(model.sensor, steps, dynamics.size, size, quaternion_start(dynamics))
            moved, added = project(motion, start), motion.noise_at(start.mean)
            seen = [project(sensor, Gaussian(moved.mean, own)) for own in (moved.covariance(added), added)]
            spread, floor = (each.covariance(sensor.noise_at(moved.mean)) for each in seen)
        except Exception:  # a user's function need not take these points; the filter will raise its own errors
            return
    _warn_if_too_far(seen[1].mean, floor)
    if size > 1:
        _warn_if_too_vague(name, spread, floor, resolution)


def _warn_if_too_vague(name: str, spread: Tensor, floor: Tensor, resolution: float) -> None:
    """Batch last: ``spread`` is the covariance of the first measurement, and ``floor`` what a known state leaves."""
    widest, least = linalg.diagonal(spread), linalg.diagonal(floor)
    ratio = float(torch.where(least > 0, widest / least, 0.0).nan_to_num(0.0, 0.0).max())
    if ratio * resolution > _TOLERATED:
        wider = ", float64" if spread.dtype != torch.float64 else ""
        warnings.warn(
            f"the prior's variance is {ratio:.0e} times the noise, so {name} in {str(spread.dtype)[6:]} can lose its "
            f"first estimates to rounding; use a narrower prior{wider} or DiffuseKalmanFilter",
            FilterWarning,
            stacklevel=2,
        )


def _warn_if_too_far(expected: Tensor, floor: Tensor) -> None:
    """Batch last: ``expected`` is the first measurement, and ``floor`` as above."""
    least, gaps = linalg.diagonal(floor).sqrt(), expected.abs() * torch.finfo(expected.dtype).eps
    if ((least > 0) & (gaps > _COARSEST * least)).any():
        wider = ", or use float64" if expected.dtype != torch.float64 else ""
        warnings.warn(
            f"{str(expected.dtype)[6:]} rounds a measurement near {float(expected.abs().max()):.0e} by as much as its "
            f"noise; move the origin closer{wider}",
            FilterWarning,
            stacklevel=2,
        )
