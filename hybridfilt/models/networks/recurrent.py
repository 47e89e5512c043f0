"""A recurrent augmentation, for dynamics whose order is unknown.

The network's memory joins the state, so every filter runs it, and corrects the memory along with the rest.
"""

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import block_diagonal, full_covariance
from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, Values, check_count
from hybridfilt.models.dynamics.base import Dynamics, next_state
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.functions import Function, adopt, call, keywords_of
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import apply_layer
from hybridfilt.models.sensors.gaussian import PositionSensor, Sensor
from hybridfilt.models.sensors.wrappers import SensorWrapper


class GRU(Part):
    """One step of a gated recurrent unit, with a linear read-out that starts at zero. `recurrent` puts it in a model.

    The cell has the equations of torch's `GRUCell`.

    Args:
        features: the number of inputs, not counting the memory.
        memory: the number of components of the memory.
        outputs: the number of outputs, not counting the memory.
        generator: the source of the first weights.
    """

    _fixed = ("features", "memory", "outputs", "inputs")

    def __init__(self, features: int, memory: int, outputs: int, *, generator: torch.Generator | None = None) -> None:
        super().__init__()
        self.features, self.memory = check_count(features, "features"), check_count(memory, "memory")
        self.outputs, self.inputs = check_count(outputs, "outputs"), features + memory
        self._sizes = [3 * memory * size for size in (features, memory, 1, 1)] + [outputs * self.inputs, outputs]
        drawn = torch.randn(sum(self._sizes[:4]), generator=generator, dtype=torch.float64) * self.inputs**-0.5
        self.weights = nn.Parameter(nn.functional.pad(drawn, (0, sum(self._sizes[4:]))))

    def forward(self, inputs: Tensor) -> Tensor:
        """The outputs and the change of the memory ``(..., outputs + memory)``, for ``inputs`` ``(..., features +
        memory)``.
        """
        return self.with_weights(self.weights, inputs)

    def with_weights(self, weights: Tensor, inputs: Tensor) -> Tensor:
        """`forward` of ``inputs``, under ``weights`` ``(..., W)`` in place of the network's own."""
        on_features, on_memory, bias, memory_bias, read_out, read_out_bias = weights.split(self._sizes, -1)
        features, memory = inputs.split([self.features, self.memory], -1)
        fresh = (apply_layer(on_features, features) + bias).chunk(3, -1)
        held = (apply_layer(on_memory, memory) + memory_bias).chunk(3, -1)
        reset, keep = (fresh[0] + held[0]).sigmoid(), (fresh[1] + held[1]).sigmoid()
        change = (1 - keep) * ((fresh[2] + reset * held[2]).tanh() - memory)
        seen = torch.cat([features.expand(*change.shape[:-1], -1), memory + change], -1)
        return torch.cat([apply_layer(read_out, seen) + read_out_bias, change], -1)


class WithMemory(Dynamics):
    """``physics``, followed by ``memory`` components that stay as they are but for noise of ``memory_noise``."""

    memory_noise: Tensor

    def __init__(self, physics: Dynamics, memory: int, memory_noise: Values) -> None:
        super().__init__([*physics.names, *(f"memory{index}" for index in range(memory))], None, physics.angles)
        self.physics, self.memory = physics, memory
        self._declare("memory_noise", memory_noise, POSITIVE)
        self._follow(physics)

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return _beside(next_state(self.physics, state[..., : -self.memory], dt, control), state[..., -self.memory :])

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._with_own_noise(self.physics.covariance(dt, control))

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._with_own_noise(self.physics.covariance_at(state[..., : -self.memory], dt, control))

    def _with_own_noise(self, noise: Tensor) -> Tensor:
        return block_diagonal(noise, full_covariance(self.memory_noise[..., None, None], self.memory))


class MemoryEncoder(Part):
    """What ``encoder`` makes of the physical state, by default that state and the control; then the memory."""

    def __init__(self, memory: int, encoder: Function | None) -> None:
        super().__init__()
        self.memory, self.encoder = memory, None if encoder is None else adopt(encoder)
        self._keywords = () if encoder is None else keywords_of(encoder, 1)

    def forward(self, history: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        known, memory = history[..., : -self.memory], history[..., 0, -self.memory :]
        if self.encoder is not None:
            return _beside(call(self.encoder, self._keywords, known, dt=dt, control=control), memory)
        return _beside(known[..., 0, :] if control is None else _beside(known[..., 0, :], control), memory)


class MemoryDecoder(Part):
    """What ``decoder`` makes of the outputs, by default the outputs themselves; then the change of the memory."""

    def __init__(self, memory: int, decoder: Function | None) -> None:
        super().__init__()
        self.memory, self.decoder = memory, None if decoder is None else adopt(decoder)
        self._keywords = () if decoder is None else keywords_of(decoder, 1)

    def forward(self, output: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        change = output[..., : -self.memory]
        if self.decoder is not None:
            change = call(self.decoder, self._keywords, change, dt=dt, control=control)
        return _beside(change, output[..., -self.memory :])


class MemorySensor(SensorWrapper):
    """``sensor`` on a state that ends in ``memory`` components, which it does not see."""

    def __init__(self, sensor: Sensor, memory: int) -> None:
        super().__init__(sensor)
        self.memory = memory

    def _inner(self, state: Tensor, control: Tensor | None) -> Tensor:
        return state[..., : -self.memory]

    def _check_state(self, size: int) -> None:
        self.sensor._check_state(size - self.memory)


def recurrent(
    model: Model,
    network: GRU,
    *,
    memory_noise: Values = 1e-4,
    encoder: Function | None = None,
    decoder: Function | None = None,
) -> Model:
    """Augment a model's dynamics by a `GRU`, whose memory becomes part of the state.

    Args:
        model: a `Model` whose dynamics have one lag.
        network: the `GRU`.
        memory_noise: the variance that each step adds to each component of the memory, which lies within ±1.
        encoder: makes the features from the physical state, as in `HybridDynamics`.
        decoder: makes the change of the physical state from the outputs, as in `HybridDynamics`.

    Returns:
        A `Model` with `HybridDynamics`, so it trains like any other and `APBM` learns it online. Its state ends in
            ``memory0``, ``memory1`` and so on.
    """
    if not isinstance(model, Model) or model.dynamics.lags != 1 or not isinstance(network, GRU):
        raise InputError("recurrent takes a Model whose dynamics have one lag, and a GRU(features, memory, outputs)")
    if decoder is None and network.outputs != model.dynamics.size:
        raise InputError(f"the GRU needs {model.dynamics.size} outputs, one for each component, or else a decoder")
    memory, (mean, covariance) = network.memory, model.prior
    physics = WithMemory(model.dynamics, memory, memory_noise)
    dynamics = HybridDynamics(
        physics, network, encoder=MemoryEncoder(memory, encoder), decoder=MemoryDecoder(memory, decoder)
    )
    sensor = model.sensor if isinstance(model.sensor, PositionSensor) else MemorySensor(model.sensor, memory)
    unknown = full_covariance(covariance.new_tensor(0.1), memory)
    return Model(dynamics, sensor, (nn.functional.pad(mean, (0, memory)), block_diagonal(covariance, unknown)))


def _beside(first: Tensor, second: Tensor) -> Tensor:
    return join_batch_first([first, second], -1)
