"""The models that training starts from, with every scale taken from the data."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from omegaconf import DictConfig
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.data.tracks import Batch
from hybridfilt.experiments.settings import plain
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning.ballistics import guess_ballistic, motion_scales
from hybridfilt.learning.tuning import Physics, tune_physics
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.dynamics.physics import ConstantVelocity, motion_names
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import MLP
from hybridfilt.models.networks.motion import AsAcceleration
from hybridfilt.models.networks.recurrent import GRU, recurrent
from hybridfilt.models.networks.scaling import AsRate, Standardized
from hybridfilt.models.sensors.gaussian import PositionSensor


def tuned_levels(sample: Batch, step: float, config: DictConfig) -> Physics:
    """The noise levels of the constant-velocity filter with the least error on the forecasts that are scored.

    The belief about the first velocity, which all methods share, is twice as wide as the velocities that it finds.
    """
    targets = sample.measurements.clone()
    targets[:, : config.warm_up + config.horizon] = torch.nan
    levels = tune_physics(sample.measurements, sample.dt, step, config.horizon, None, targets)[0]
    states = smoothed_states(KalmanFilter(levels.model(sample.measurements)), sample)
    squares = states[..., len(levels.noise) :].square().nanmean((0, 1)) + levels.noise * step
    return levels._replace(speed_variance=4 * squares + squares.mean() / 10)


def constant_velocity(levels: Physics, sample: Batch, config: DictConfig) -> Model:
    dimensions = len(levels.noise)
    return physical_model(
        {"physics": ConstantVelocity(dimensions, levels.noise.clone(), piecewise=levels.piecewise)},
        levels,
        sample,
        config,
    )


def free_flight(baseline: Model, levels: Physics, sample: Batch, step: float) -> tuple[Dynamics, dict[str, float]]:
    """A first guess at the physics, and the size of a change that matters for some of its settings."""
    states = smoothed_states(KalmanFilter(baseline), sample)
    scales = motion_scales(states, sample.dt, step, levels.noise)
    physics = guess_ballistic(states, sample.dt, scales, levels.noise.clone(), levels.sensor_noise)
    sizes = {"gravity": 0.3 * scales.acceleration, "drag": 1.0}
    if physics.floor is not None:
        sizes |= {"floor": 0.3 * scales.speed * step, "normal": 0.02, "restitution": 0.2, "slide": 0.2}
    return physics, {f"physics.{name}": size for name, size in sizes.items()}


def physical_model(parts: Mapping[str, Any], levels: Physics, sample: Batch, config: DictConfig) -> Model:
    """The physics of ``parts`` with their sensor, or one for the leading components, and a prior."""
    physics, columns = parts["physics"], sample.measurements.shape[-1]
    sensor = parts.get("sensor") or PositionSensor(columns, levels.sensor_noise.clone())
    if sensor.size != columns:
        raise InputError(f"The sensor has {sensor.size} components, but the file {columns}; set data.columns.position.")
    mean, variance = plain(config.prior.mean), plain(config.prior.variance)
    if mean is None or variance is None:
        if not isinstance(sensor, PositionSensor):
            raise InputError(
                "With your own sensor the first state cannot be guessed; set prior.mean and prior.variance."
            )
        sensor._check_state(physics.size)
        vague = _vague_prior(physics, levels, sample.measurements.flatten(0, 1))
        mean, variance = vague.mean if mean is None else mean, vague.covariance if variance is None else variance
    return Model(physics, sensor, (mean, variance))


def _vague_prior(physics: Dynamics, levels: Physics, measured: Tensor) -> Gaussian:
    """Around the data. A component that is neither measured nor a velocity starts at 0, as loosely as the others."""
    centre, columns = measured.nanmean(0).nan_to_num(0.0), measured.shape[-1]
    spread = 4 * (measured - centre).square().nan_to_num(0.0).amax(0) + 100 * levels.sensor_noise
    variances = torch.cat([spread, spread.mean().expand(physics.size - columns)])
    if physics.names[: 2 * columns] == tuple(motion_names(columns)):
        variances[columns : 2 * columns] = levels.speed_variance
    return Gaussian(nn.functional.pad(centre, (0, physics.size - columns)), variances)


@torch.no_grad()
def smoothed_states(estimator: Filter, sample: Batch) -> Tensor:
    """``(tracks, time, n)``, NaN in the padding."""
    means = estimator.smooth(sample.measurements, dt=sample.dt, control=sample.control, lengths=sample.lengths).mean
    return means.masked_fill((torch.arange(means.shape[1]) >= sample.lengths[:, None]).unsqueeze(-1), torch.nan)


@torch.no_grad()
def hybrid_model(
    physical: Model,
    parts: Mapping[str, Any],
    states: Tensor,
    sample: Batch,
    step: float,
    config: DictConfig,
    generator: torch.Generator,
) -> tuple[Model, nn.Module]:
    """A copy of ``physical`` with a network, and that network. A built-in one starts with an output of zero."""
    physical = copy.deepcopy(physical)
    physics = physical.dynamics
    axes = physics.size // 2 if physics.size in (2, 4, 6) else 1
    axes = axes if physics.names == tuple(motion_names(axes)) else 0  # 0: the state is not positions and velocities
    encoder = parts.get("encoder") or _encoder(states, sample.control, axes, config)
    decoder = parts.get("decoder") or _decoder(physics, states, sample, axes, step)
    network = parts.get("network")
    features, outputs = physics.size * config.lags + _inputs(sample), axes or physics.size
    if network is None and config.memory:
        network = GRU(features, config.memory, outputs, generator=generator)
    elif network is None:
        widths = list(config.hidden)
        network = MLP(features, widths, outputs, activation="tanh", spread=features**-0.5, generator=generator)
        network.weights[-([features, *widths][-1] + 1) * outputs :] = 0
    if isinstance(network, GRU):
        model = recurrent(physical, network, encoder=encoder, decoder=decoder)
    else:
        dynamics = HybridDynamics(physics, network, lags=config.lags, encoder=encoder, decoder=decoder)
        model = Model(dynamics, physical.sensor, (physical.prior_mean, physical.prior_covariance))
    sizes = f"the built-in encoder gives {features} features, and the built-in decoder takes {outputs} outputs"
    try_out(model.eval(), sample, step, sizes)
    return model, network


def try_out(model: Model, sample: Batch, step: float, cure: str) -> None:
    """Take one step, so that a part that does not fit is named before training starts."""
    state, control = model.prior.mean.expand(3, 5, -1), None if sample.control is None else sample.control[0, 0]
    try:
        moved = model.dynamics(state, step, control)
        seen = model.sensor(moved[..., : model.dynamics.size], control)
    except (RuntimeError, TypeError, IndexError, AttributeError, ValueError) as error:
        raise InputError(f"The model fails on a batch of states ({' '.join(str(error).split())}); {cure}.") from error
    if moved.shape != state.shape or seen.shape != (3, 5, model.sensor.size):
        raise InputError(
            f"For states {tuple(state.shape)} the physics returns {tuple(moved.shape)} and the sensor "
            f"{tuple(seen.shape)}; keep the leading axes, and put the components last."
        )


def _inputs(sample: Batch) -> int:
    return 0 if sample.control is None else sample.control.shape[-1]


def _encoder(states: Tensor, control: Tensor | None, axes: int, config: DictConfig) -> Standardized:
    size = states.shape[-1]
    history = nn.functional.pad(states, (0, 0, config.lags - 1, 0), value=torch.nan).unfold(1, config.lags, 1).mT
    values = Standardized.values(history.flip(-2), control)[states.isfinite().all(-1)]
    centre = values.nanmean(0).nan_to_num(0.0)
    variances = (values - centre).square().nanmean(0).nan_to_num(0.0)
    if axes:  # one scale for all axes, so that an axis with nothing but noise stays small
        blocks = variances[: size * config.lags].view(-1, axes)
        blocks.copy_(blocks.mean(1, keepdim=True).expand_as(blocks))
        blocks[2::2] = 0  # a change of position says what the velocity says
        blocks[0] *= config.position
    return Standardized(centre, torch.where(variances > (1e-12 * centre) ** 2, variances.rsqrt(), 0.0))


def _decoder(physics: Dynamics, states: Tensor, sample: Batch, axes: int, step: float) -> nn.Module:
    """Its scale is the rate of change that the physics leaves unexplained."""
    dt, control = sample.dt[:, 1:], None if sample.control is None else sample.control[:, 1:]
    expected = physics(states[:, :-1], dt, control)
    dt = dt.masked_fill(dt == 0, torch.nan).unsqueeze(-1)
    missed, whole = (((states[:, 1:] - other) / dt).square().nanmean((0, 1)) for other in (expected, states[:, :-1]))
    squares = (missed + 1e-4 * whole).nan_to_num(0.0)
    return AsAcceleration(squares[axes:].mean().sqrt(), 10 * step) if axes else AsRate(squares.sqrt())
