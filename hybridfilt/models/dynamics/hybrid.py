"""Physics augmented by a network."""

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.models.controls import ANY_WIDTH
from hybridfilt.models.dynamics.base import Augmented, Dynamics, next_state, push
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of
from hybridfilt.models.networks.mlp import run_with_weights


class HybridDynamics(Augmented):
    """``x(k) = w₀ physics(x(k-1)) + w₁ network(x(k-1), ..., x(k-lags))``, with the physics' noise.

    Any filter runs it with the weights held fixed; `APBM` learns them as it filters.

    Args:
        physics: the known `Dynamics`, with one lag.
        network: any module from ``(..., features)`` to ``(..., outputs)``.
        lags: how many states the network sees.
        gates: whether ``w₀`` and ``w₁`` are weights too. They start at 1, and otherwise stay there.
        encoder: makes the network's input from the states ``(..., lags, n)``, newest first. By default the input is
            those states in a row, followed by the control if there is one.
        decoder: makes the change of state ``(..., n)`` from the network's output. By default it is that output.

    The encoder and the decoder also get ``dt`` and ``control`` if they have arguments of those names.

    Examples:
        >>> hybrid = hf.HybridDynamics(hf.ConstantVelocity(1, 0.1), hf.MLP(4, 3, 2), lags=2)
        >>> hybrid(hybrid.state_from([[0.0, 1.0], [1.0, 1.0]])).shape
        torch.Size([4])
    """

    _fixed = (*Dynamics._fixed, "gates")

    def __init__(
        self,
        physics: Dynamics,
        network: nn.Module,
        *,
        lags: int = 1,
        gates: bool = False,
        encoder: Function | None = None,
        decoder: Function | None = None,
    ) -> None:
        if not isinstance(physics, Dynamics) or physics.lags != 1:
            raise InputError("the physics must be a Dynamics with one lag; wrap a plain function in FunctionDynamics")
        if not isinstance(network, nn.Module) or not list(network.parameters()):
            raise InputError("the network must be an nn.Module with parameters")
        super().__init__(physics.names, None, physics.angles, lags)
        self.physics, self.network, self.gates = physics, network.double(), gates
        self.gate_values = nn.Parameter(torch.ones(2, dtype=torch.float64)) if gates else None
        self.encoder, self.decoder = (None if part is None else adopt(part) for part in (encoder, decoder))
        self._encoder_keywords = () if encoder is None else keywords_of(encoder, 1)
        self._decoder_keywords = () if decoder is None else keywords_of(decoder, 1)
        self._follow(physics)

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return push(self._newest(state, dt, control), state)

    def _newest(self, state: Tensor, dt: Tensor, control: Tensor | None, weights: Tensor | None = None) -> Tensor:
        """The next state alone, under the module's own weights or under ``weights``."""
        gates: Tensor | None = self.gate_values
        if weights is not None:
            gates, weights = (weights[..., :2], weights[..., 2:]) if self.gates else (None, weights)
        change = self._change(state, dt, control, weights)
        known = next_state(self.physics, state[..., : self.size], dt, control)
        return change + known if gates is None else torch.addcmul(gates[..., 1:] * change, gates[..., :1], known)

    def _change(self, state: Tensor, dt: Tensor, control: Tensor | None, weights: Tensor | None) -> Tensor:
        """What the network adds, under its own weights or under ``weights``."""
        features = self._features(state, dt, control)
        expected = getattr(self.network, "inputs", features.shape[-1])
        if expected != features.shape[-1]:
            raise InputError(
                f"the network takes {expected} inputs, but the lags and the control give {features.shape[-1]}"
            )
        change = self.network(features) if weights is None else run_with_weights(self.network, weights, features)
        if self.decoder is not None:
            change = call(self.decoder, self._decoder_keywords, change, dt=dt, control=control)
        source = "the network" if self.decoder is None else "the decoder"
        return check_output(change, change.shape[:-1], self.size, source)

    def _features(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        if self.encoder is not None:
            history = state.unflatten(-1, (self.lags, self.size))
            return call(self.encoder, self._encoder_keywords, history, dt=dt, control=control)
        if control is None:
            return state.clone()  # which a first layer may change in place
        batch = torch.broadcast_shapes(state.shape[:-1], control.shape[:-1])
        return torch.cat([state.expand(*batch, -1), control.expand(*batch, -1)], -1)

    def _control_width(self) -> int:
        return ANY_WIDTH


def named_weights(hybrid: HybridDynamics) -> dict[str, nn.Parameter]:
    """The gates, if any, and then the network's parameters."""
    gates = {} if hybrid.gate_values is None else {"gate_values": hybrid.gate_values}
    return gates | dict(hybrid.network.named_parameters("network"))


def flat_weights(hybrid: HybridDynamics) -> Tensor:
    """`named_weights` in one vector ``(W,)``."""
    return torch.cat([parameter.flatten() for parameter in named_weights(hybrid).values()])


def newest_with_weights(
    hybrid: HybridDynamics, state: Tensor, dt: Tensor, control: Tensor | None, weights: Tensor
) -> Tensor:
    """The next state without its lags, under ``weights`` ``(..., W)`` in the order of `flat_weights`."""
    return hybrid._newest(state, dt, control, weights)
