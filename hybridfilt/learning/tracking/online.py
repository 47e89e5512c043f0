"""The online learners that `fit` tries: APBM on the tuned physics, in a few settings."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt.core.constraints import freeze
from hybridfilt.core.part import own_copy
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.low_rank import LowRankAPBM
from hybridfilt.filters.gaussian.adaptation import Huber
from hybridfilt.learning import parts
from hybridfilt.learning.tracking.physics import Leading
from hybridfilt.learning.tracking.tracker import Tracker
from hybridfilt.learning.training import assembly
from hybridfilt.models.dynamics.hybrid import HybridDynamics, named_weights
from hybridfilt.models.dynamics.physics import ConstantVelocity
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import MLP
from hybridfilt.models.networks.motion import AsAcceleration, MotionNetwork, VelocityFeatures

_FEWEST_ROWS = 40  # of a track's leading part, below which no network has time to learn
_MOST_DENSE_WEIGHTS = 160
_OUTLIER_CONFIDENCE = 0.999
_HIDING_SCALE = 1e100  # a scale that hides an input from the network


class Setting(NamedTuple):
    noise: float  # the process noise, as a multiple of the physics' own
    variance: float  # the first variance of a weight, or of the newest linear tap
    drift: float  # the variance that a step adds to a weight, as a share of its first variance


FOR_MOTION = (Setting(1.0, 0.1, 1e-5), Setting(0.3, 0.03, 1e-3), Setting(0.1, 0.1, 1e-5), Setting(50.0, 0.1, 1e-5))
FOR_ANY_STATE = (Setting(0.3, 0.03, 1e-4), Setting(0.03, 0.3, 1e-5), Setting(1.0, 0.003, 1e-5))
FOR_SAVED = (Setting(1.0, 0.0, 0.0), Setting(1.0, 1e-4, 1e-5), Setting(1.0, 1e-2, 1e-5))
_FADING, _MLP_SHARE = 0.7, 0.05  # of the variance: from a tap to the next older one, and for the MLP beside the taps


class Network(NamedTuple):
    """What the user chose. ``given`` is a module, or a factory of ``inputs`` and ``outputs``, or None."""

    given: Any
    lags: int | None
    hidden: int
    generator: torch.Generator


def new_hybrid(physical: Tracker, leading: Leading, network: Network, long_memory: int) -> HybridDynamics | None:
    """The physics with a network whose scales come from the data, or None if those are too short or too still."""
    batch, physics = leading.batch, own_copy(physical.model.dynamics)
    filled = torch.arange(batch.dt.shape[1]) < batch.lengths[:, None]
    states = physical(leading.tracks).mean.masked_fill(~filled.unsqueeze(-1), torch.nan)
    if batch.dt.shape[1] < _FEWEST_ROWS or not states[:, 3:].diff(dim=1).abs().nansum() > 0:
        return None
    if isinstance(physics, ConstantVelocity) and physics.piecewise:
        # Its noise has rank 1, which APBM cannot learn from.
        physics = ConstantVelocity(physics.dimensions, physics.noise)
    axes, inputs = parts.motion_axes(physics), parts.input_count(leading.tracks)
    if axes and network.given is None:
        return _motion_hybrid(
            physics, states[:, 3:, axes : 2 * axes], leading, network._replace(lags=network.lags or long_memory)
        )
    lags = network.lags or (min(long_memory, 2) if network.given is None else 1)
    encoder = assembly.standardizing_encoder(states, batch.control, inputs, axes, lags, position=not axes)
    decoder = assembly.rate_decoder(physics, states, batch, axes, leading.step)
    features, outputs = len(encoder.centre), axes or physics.size
    module = assembly.network_for(network.given, features, outputs, network.generator)
    if module is None:
        module = MLP(
            features, network.hidden, outputs, activation="tanh", skip=True, spread=0.5, generator=network.generator
        )
        assembly.silence(module)
    hybrid = HybridDynamics(physics, module, lags=lags, encoder=encoder, decoder=decoder)
    sizes = f"the encoder gives {features} features, and the decoder takes {outputs} outputs"
    parts.try_out(parts.with_dynamics(physical.model, hybrid.eval()), batch, leading.step, sizes)
    return hybrid


def _motion_hybrid(physics: Any, velocities: Tensor, leading: Leading, network: Network) -> HybridDynamics | None:
    speed, change = (values.square().nanmean().sqrt() for values in (velocities, velocities.diff(dim=1)))
    if not change > 0:
        return None
    control, axes, mean, spread = leading.tracks.steps()[1], velocities.shape[-1], None, None
    if control is not None and (inputs := parts.input_count(leading.tracks)):
        mean, spread = control.mean(0), control.std(0)
        spread = spread.masked_fill((spread == 0) | (torch.arange(len(spread)) >= inputs), _HIDING_SCALE)
    assert network.lags is not None
    frame = _principal_axes(velocities.flatten(0, 1).nan_to_num(0.0))
    module = MotionNetwork(
        axes, network.lags, network.hidden, 0 if spread is None else len(spread), generator=network.generator
    )
    encoder = VelocityFeatures(network.lags, speed, change, mean, spread, axes, frame)
    decoder = AsAcceleration(
        change / leading.step, 2 * leading.step, early=True, further=physics.size - 2 * axes, frame=frame
    )
    return HybridDynamics(physics, module, lags=network.lags, encoder=encoder, decoder=decoder)


def _principal_axes(velocities: Tensor) -> Tensor:
    """As columns, in the plane. They turn with the tracks, so the network learns the same whichever way is north."""
    frame, plane = torch.eye(velocities.shape[-1]).to(velocities), velocities[:, :2]
    axes = torch.linalg.eigh(plane.T @ plane).eigenvectors.flip(-1)
    frame[: len(axes), : len(axes)] = axes * torch.where((plane @ axes).pow(3).sum(0) < 0, -1, 1)
    return frame


def learners(model: Model, saved: bool, history: str, pull: float) -> Iterator[tuple[Setting, APBM]]:
    """APBM on the hybrid ``model``, in each of the settings that suit it."""
    hybrid: Any = model.dynamics
    of_motion = isinstance(hybrid.network, MotionNetwork)
    for_new_network = FOR_MOTION if of_motion else FOR_ANY_STATE
    for setting in FOR_SAVED if saved else for_new_network:
        own: Any = own_copy(hybrid)
        own.physics = parts.with_noise(own.physics, setting.noise)
        variance = torch.tensor(setting.variance, dtype=torch.float64)
        if of_motion and not saved:
            variance = own.network.variances(setting.variance, _FADING, _MLP_SHARE * setting.variance)
        kind = APBM if sum(map(nn.Parameter.numel, named_weights(own).values())) <= _MOST_DENSE_WEIGHTS else LowRankAPBM
        learner = kind(
            parts.with_dynamics(model, own),
            history=history,
            pull=pull,
            anchor="start",
            weight_variance=variance,
            weight_noise=variance * setting.drift,
            adaptation=Huber(_OUTLIER_CONFIDENCE),
            frozen=None if any(weight.requires_grad for weight in named_weights(own).values()) else (),
        )
        yield setting, freeze(learner)
