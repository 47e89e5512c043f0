"""The models that training starts from, with every scale taken from the data."""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.part import own_copy
from hybridfilt.data.tracks import Batch
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.learning import catalog
from hybridfilt.learning.parts import motion_axes, try_out
from hybridfilt.learning.training.ballistics import guess_ballistic, motion_scales
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.tuning import Physics, tune_physics
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.differential import ODE, HybridODE, follows_derivative
from hybridfilt.models.dynamics.hidden import HiddenDecoder, with_hidden_states
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.dynamics.physics import ConstantVelocity, motion_names
from hybridfilt.models.dynamics.state_space import AsChange, StateSpace
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import MLP
from hybridfilt.models.networks.motion import AsAcceleration
from hybridfilt.models.networks.recurrent import GRU, MemoryEncoder, recurrent
from hybridfilt.models.networks.scaling import AsRate, Standardized
from hybridfilt.models.sensors.gaussian import PositionSensor, Sensor
from hybridfilt.models.traits import check_state_size

_SHARE = 0.3


def tuned_levels(sample: Batch, step: float, options: Options) -> Physics:
    """The noise levels of the constant-velocity filter with the least error on the forecasts that are scored.

    The belief about the first velocity, which all methods share, is twice as wide as the velocities that it finds.
    """
    targets = sample.measurements.clone()
    targets[:, : options.warm_up + options.horizon] = torch.nan
    levels = tune_physics(sample.measurements, sample.dt, step, options.horizon, None, targets)[0]
    states = smoothed_states(KalmanFilter(levels.model(sample.measurements)), sample)
    squares = states[..., len(levels.noise) :].square().nanmean((0, 1)) + levels.noise * step
    return levels._replace(speed_variance=4 * squares + squares.mean() / 10)


def constant_velocity(levels: Physics, sample: Batch, prior: Any) -> Model:
    physics = ConstantVelocity(len(levels.noise), levels.noise.clone(), piecewise=levels.piecewise)
    return physical_model(physics, None, levels, sample, prior)


def free_flight(baseline: Model, levels: Physics, sample: Batch, step: float) -> tuple[Dynamics, dict[str, float]]:
    """A first guess at the physics, and the size of a change that matters for some of its settings."""
    states = smoothed_states(KalmanFilter(baseline), sample)
    scales = motion_scales(states, sample.dt, step, levels.noise)
    physics = guess_ballistic(states, sample.dt, scales, levels.noise.clone(), levels.sensor_noise)
    sizes = {"gravity": 0.3 * scales.acceleration, "drag": 1.0}
    if physics.floor is not None:
        sizes |= {"floor": 0.3 * scales.speed * step, "normal": 0.02, "restitution": 0.2, "slide": 0.2}
    return physics, {f"physics.{name}": size for name, size in sizes.items()}


def physical_model(physics: Dynamics, sensor: Sensor | None, levels: Physics, sample: Batch, prior: Any) -> Model:
    """By default the sensor measures the leading components. Either part of the ``prior`` may be None."""
    sensor = sensor or PositionSensor(sample.measurements.shape[-1], levels.sensor_noise.clone())
    mean, variance = prior
    if mean is None or variance is None:
        if not isinstance(sensor, PositionSensor):
            raise InputError(
                "With your own sensor the first state cannot be guessed; set prior.mean and prior.variance."
            )
        check_state_size(sensor, physics.size)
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
    inputs: int,
    step: float,
    options: Options,
    generator: torch.Generator,
) -> tuple[Model, nn.Module]:
    """A copy of ``physical`` with a network, and that network. A built-in one starts with an output of zero."""
    physical, known = copy.deepcopy(physical), physical.dynamics
    axes = motion_axes(known)
    decoder = parts.get("decoder") or default_decoder(known, states, sample, step, options)
    encoder = parts.get("encoder") or standardizing_encoder(
        states, sample.control, inputs, axes, options.lags, options.position
    )
    if isinstance(known, StateSpace) and "encoder" not in parts:
        encoder.weight[: known.size - known.order] = 0  # the outputs do not feed back
    elif not options.position and not axes:
        encoder.weight[: sample.measurements.shape[-1]] = 0
    outputs = axes if isinstance(decoder, AsAcceleration) or (axes and "decoder" in parts) else known.size
    if extra := options.hidden_states:
        times = step * torch.logspace(0.5, 1.5, extra + 2, dtype=torch.float64)[1:-1]
        physical = with_hidden_states(physical, times)
        encoder, decoder = MemoryEncoder(extra, encoder), HiddenDecoder(times, decoder)
    features = known.size * options.lags + (0 if sample.control is None else sample.control.shape[-1]) + extra
    outputs += extra
    network = parts.get("network")
    if not isinstance(network, nn.Module):
        network = network_for(network, features, outputs, generator, extra)
    if network is None and options.memory:
        network = GRU(features, options.memory, outputs, generator=generator)
    elif network is None:
        activation = options.activation or "tanh"
        network = MLP(
            features, options.widths, outputs, activation=activation, spread=features**-0.5, generator=generator
        )
        silence(network, extra)
    model = _joined(physical, network, encoder, decoder, options.lags)
    sizes = f"the built-in encoder gives {features} features, and the built-in decoder takes {outputs} outputs"
    try_out(model.eval(), sample, step, sizes)
    return model, network


def _joined(physical: Model, network: nn.Module, encoder: Any, decoder: Any, lags: int) -> Model:
    if isinstance(network, GRU):
        return recurrent(physical, network, encoder=encoder, decoder=decoder)
    if isinstance(physical.dynamics, ODE) and follows_derivative(physical.dynamics) and lags == 1:
        dynamics: Dynamics = HybridODE(physical.dynamics, network, encoder=encoder, decoder=decoder)
    else:
        dynamics = HybridDynamics(physical.dynamics, network, lags=lags, encoder=encoder, decoder=decoder)
    return Model(dynamics, physical.sensor, (physical.prior_mean, physical.prior_covariance))


def network_for(given: Any, inputs: int, outputs: int, generator: torch.Generator, spared: int = 0) -> nn.Module | None:
    """A copy of the user's module, or what their factory makes. An `MLP` that is made goes through `silence`."""
    if given is None or isinstance(given, nn.Module):
        return None if given is None else own_copy(given).cpu().double()
    if not callable(given) or catalog.missing_arguments(given) != ["inputs", "outputs"]:
        raise InputError("network is a torch.nn.Module, or a function of inputs and outputs that makes one.")
    seeded = {"generator": generator} if getattr(given, "func", given) is MLP else {}
    network = given(inputs=inputs, outputs=outputs, **seeded)
    if isinstance(network, MLP):
        silence(network, spared)
    return network.double()


@torch.no_grad()
def silence(network: MLP, spared: int = 0) -> None:
    """Set the last layer to zero, but for its last ``spared`` outputs: a hidden state that stayed 0 could not learn."""
    width, outputs = [network.inputs, *network.hidden][-1], network.outputs
    sizes = [outputs * width, outputs, outputs * network.inputs * network.skip]
    matrix, bias, skip = network.weights[-sum(sizes) :].split(sizes)
    for weights in (matrix[: (outputs - spared) * width], bias, skip):
        weights.zero_()


def standardizing_encoder(
    states: Tensor, control: Tensor | None, inputs: int, axes: int, lags: int, position: bool
) -> Standardized:
    """Of the control the network sees the ``inputs``, and no station or accuracy. ``axes`` is as in `motion_axes`."""
    size = states.shape[-1]
    history = nn.functional.pad(states, (0, 0, lags - 1, 0), value=torch.nan).unfold(1, lags, 1).mT
    values = Standardized.values(history.flip(-2), control)[states.isfinite().all(-1)]
    centre = values.nanmean(0).nan_to_num(0.0)
    variances = (values - centre).square().nanmean(0).nan_to_num(0.0)
    variances[size * lags + inputs :] = 0
    if axes:  # one scale for all axes, so that an axis with nothing but noise stays small
        blocks = variances[: size * lags].view(lags, size)[:, : 2 * axes].unflatten(1, (2, axes))
        blocks.copy_(blocks.mean(-1, keepdim=True).expand_as(blocks))
        blocks[1:, 0] = 0  # a change of position says what the velocity says
        blocks[0, 0] *= position
    return Standardized(centre, torch.where(variances > (1e-12 * centre) ** 2, variances.rsqrt(), 0.0))


def default_decoder(physics: Dynamics, states: Tensor, sample: Batch, step: float, options: Options) -> nn.Module:
    """For a simulation the physics' one-step errors say little, so the scale is a share of the whole change."""
    if not (isinstance(physics, StateSpace | ODE) or options.loss == "simulation"):
        return rate_decoder(physics, states, sample, motion_axes(physics), step)
    changes = states.diff(dim=1)
    if isinstance(physics, StateSpace):
        return AsChange(_SHARE * changes.square().nanmean((0, 1)).nan_to_num(0.0).sqrt())
    rates = changes / sample.dt[:, 1:, None].masked_fill(sample.dt[:, 1:, None] == 0, torch.nan)
    squares, axes = _SHARE**2 * rates.square().nanmean((0, 1)).nan_to_num(0.0), motion_axes(physics)
    squares[:axes] = 0  # a position changes by its velocity alone
    return AsRate(squares.sqrt()) if isinstance(physics, ODE) else _as_rate(squares, axes, step)


def rate_decoder(physics: Dynamics, states: Tensor, sample: Batch, axes: int, step: float) -> nn.Module:
    """Its scale is the rate of change that the physics leaves unexplained."""
    dt, control = sample.dt[:, 1:], None if sample.control is None else sample.control[:, 1:]
    expected = physics(states[:, :-1], dt, control)
    dt = dt.masked_fill(dt == 0, torch.nan).unsqueeze(-1)
    missed, whole = (((states[:, 1:] - other) / dt).square().nanmean((0, 1)) for other in (expected, states[:, :-1]))
    return _as_rate((missed + 1e-4 * whole).nan_to_num(0.0), axes, step)


def _as_rate(squares: Tensor, axes: int, step: float) -> nn.Module:
    """From the mean square of each component's rate. With ``axes`` of motion, the output is an acceleration."""
    if not axes:
        return AsRate(squares.sqrt())
    return AsAcceleration(squares[axes : 2 * axes].mean().sqrt(), 10 * step, further=len(squares) - 2 * axes)
