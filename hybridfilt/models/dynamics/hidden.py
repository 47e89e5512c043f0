"""Hidden states, for what the physics leaves out: a lag in a motor, a temperature, a mode of vibration."""

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import block_diagonal
from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.settings import Constraint, Setting, Values, as_tensor
from hybridfilt.models.dynamics.base import Dynamics, next_state
from hybridfilt.models.dynamics.differential import ODE, follows_derivative
from hybridfilt.models.functions import Function
from hybridfilt.models.model import Model
from hybridfilt.models.networks.recurrent import MemoryDecoder, MemorySensor
from hybridfilt.models.sensors.gaussian import PositionSensor

_TIMES = Setting(1, Constraint.POSITIVE)


class WithHiddenStates(Dynamics):
    """``physics``, followed by states that decay with ``time_constants`` and gain ``hidden_noise`` in unit time."""

    time_constants: Tensor
    hidden_noise: Tensor

    def __init__(self, physics: Dynamics, time_constants: Values, hidden_noise: Values) -> None:
        count = as_tensor(time_constants, "time_constants").numel()
        Dynamics.__init__(self, [*physics.names, *(f"hidden{index}" for index in range(count))], None, physics.angles)
        self.physics = physics
        self._declare("time_constants", time_constants, _TIMES, (count,))
        self._declare("hidden_noise", hidden_noise, _TIMES, (count,))
        self._follow(physics)

    def _split(self, state: Tensor) -> tuple[Tensor, Tensor]:
        return state[..., : self.physics.size], state[..., self.physics.size :]

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        known, hidden = self._split(state)
        decayed = hidden * (-dt / self.time_constants).exp()
        return join_batch_first([next_state(self.physics, known, dt, control), decayed], -1)

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return block_diagonal(self.physics.covariance(dt, control), torch.diag_embed(self.hidden_noise * dt))

    def covariance_at(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        known = self.physics.covariance_at(self._split(state)[0], dt, control)
        return block_diagonal(known, torch.diag_embed(self.hidden_noise * dt))


class ODEWithHiddenStates(WithHiddenStates, ODE):
    """The same for physics that is an `ODE`. It is one too, so a network can go inside it."""

    physics: ODE

    def __init__(self, physics: ODE, time_constants: Values, hidden_noise: Values) -> None:
        super().__init__(physics, time_constants, hidden_noise)
        self.substeps = physics.substeps

    def derivative(self, state: Tensor, control: Tensor | None) -> Tensor:
        known, hidden = self._split(state)
        return join_batch_first([self.physics.derivative(known, control), -hidden / self.time_constants], -1)

    def constrain(self, state: Tensor) -> Tensor:
        known, hidden = self._split(state)
        return join_batch_first([self.physics.constrain(known), hidden], -1)


class HiddenDecoder(MemoryDecoder):
    """What ``decoder`` makes of the first outputs. The others are the values that the hidden states decay towards."""

    time_constants: Tensor

    def __init__(self, time_constants: Values, decoder: Function | None) -> None:
        super().__init__(as_tensor(time_constants, "time_constants").numel(), decoder)
        self._declare("time_constants", time_constants, _TIMES)

    def forward(self, output: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        change, targets = output[..., : -self.memory], output[..., -self.memory :]
        return super().forward(join_batch_first([change, targets * dt / self.time_constants], -1), dt, control)


def with_hidden_states(model: Model, time_constants: Values) -> Model:
    """Add hidden states to a model, for what its physics leaves out, such as the lag of a motor.

    A hidden state has a size of about 1, and by itself it only decays. A network in `HybridDynamics` or `HybridODE`
    drives it, and reads it. The sensor does not see it.

    Args:
        model: a `Model` whose dynamics have one lag.
        time_constants: ``(k,)``, how long each hidden state takes to decay, in the unit of ``dt``.

    Returns:
        A `Model` whose state ends in ``hidden0``, ``hidden1`` and so on.
    """
    if not isinstance(model, Model) or model.dynamics.lags != 1:
        raise InputError("with_hidden_states takes a Model whose dynamics have one lag")
    times = as_tensor(time_constants, "time_constants").flatten()
    if not len(times) or not (times > 0).all():
        raise InputError("time_constants are one or more numbers above 0")
    kind: type[nn.Module] = ODEWithHiddenStates if follows_derivative(model.dynamics) else WithHiddenStates
    count, (mean, covariance) = len(times), model.prior
    sensor = model.sensor if isinstance(model.sensor, PositionSensor) else MemorySensor(model.sensor, count)
    prior = nn.functional.pad(mean, (0, count)), block_diagonal(covariance, torch.eye(count).to(covariance))
    return Model(kind(model.dynamics, times, 1e-4 / times), sensor, prior)
