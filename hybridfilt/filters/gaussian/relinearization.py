"""A second try for updates whose linearisation has failed, as it does when a target passes close to the sensor."""

import torch
from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import tree_map
from hybridfilt.filters.engine.series import Observation
from hybridfilt.filters.gaussian.adaptation import Innovation
from hybridfilt.filters.gaussian.mappings import Mapping
from hybridfilt.filters.gaussian.projections import FactorProjection, LinearProjection, Projection

LIMIT = 10.0  # standard deviations of the sensor by which an update may end off its own linear model


def relinearized(
    projection: Projection, mean: Tensor, sensor: Mapping, noise: Tensor, observation: Observation
) -> Projection:
    """``projection`` where it holds over the update's step, and elsewhere the tangent at the measured position.

    The result's mean is on the measurement's own turn of any angle, so its residual must not be wrapped again.
    """
    assert sensor.locate is not None
    residual = wrap(observation.values - projection.mean, sensor.angles)
    innovation = Innovation(residual, projection.covariance(None), noise, noise, observation.observed)
    whitening = innovation.whitened(noise)[0].matrix
    weights = linalg.matvec(linalg.transpose(whitening), linalg.matvec(whitening, residual))
    linear = projection if isinstance(projection, LinearProjection) else None
    mean = mean if linear is None else mean[: linear.jacobian.shape[1]]
    reached = sensor(mean + linalg.matvec(projection.cross()[: len(mean)], weights))
    miss = wrap(reached - observation.values, sensor.angles) + linalg.matvec(noise, weights)
    failed = (miss.square() > LIMIT**2 * linalg.diagonal(noise)).any(0)
    if observation.observed is not None:
        failed = failed & (observation.observed.amin(0) > 0)

    point = sensor.locate(torch.where(failed, observation.values, projection.mean), mean)
    jacobian = sensor.linearize(point)[1]
    expected = observation.values + linalg.matvec(jacobian, mean - point)
    tangent: Projection
    if isinstance(projection, FactorProjection):
        slope = linalg.matmul(jacobian, projection.factor)
        tangent = FactorProjection(expected, projection.factor, slope, torch.zeros_like(projection.curvature))
    else:
        across = linalg.matmul(jacobian, projection.prior[: len(mean)])
        residual_noise = None if projection.residual is None else torch.zeros_like(projection.residual)
        tangent = LinearProjection(expected, jacobian, projection.prior, across, residual_noise)
    ordinary = projection._replace(mean=observation.values - residual)
    return tree_map(
        lambda first, second: first if first is second else torch.where(failed, first, second), tangent, ordinary
    )
