"""Free simulation of windows side by side, and its derivatives with respect to their starts and the model's values.

Tensors are batch last: ``(..., windows)``, or ``(..., time, windows)``. A step of length 0 leaves the state as it is,
so a window whose first ``dt`` is 0 has its start at its first row.
"""

import functools
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn
from torch.func import functional_call, jacrev, vmap

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.models.dynamics.base import next_state
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import measure

Inputs = tuple[Tensor, Tensor | None]  # dt (1, time, windows) and control (inputs, time, windows)


def roll_out(model: Model, starts: Tensor, inputs: Inputs) -> tuple[Tensor, Tensor]:
    """The states ``(n, time, windows)`` and the outputs ``(m, time, windows)`` that follow from ``starts``."""
    return native.scan("simulation", functools.partial(_step, model), starts, inputs, inputs[0].shape[1])[1]


def _step(model: Model, state: Tensor, inputs: Inputs) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    dt, control = inputs[0].T, None if inputs[1] is None else inputs[1].T
    moved = torch.where(dt > 0, next_state(model.dynamics, state.T, dt, control), state.T)
    return moved.T, (moved.T, _sense(model, moved, control).T)


def _sense(model: Model, state: Tensor, control: Tensor | None) -> Tensor:
    return measure(model.sensor, state[..., : model.dynamics.size], control)


class Sensitivities:
    """Carries ``S = ∂x / ∂(start, values)`` beside the state, and gives the Jacobian of each output.

    With ``x' = f(x, θ)`` and ``y = h(x', θ)``:  ``S' = f_x S + f_θ``  and  ``J = h_x S' + h_θ``.

    Args:
        model: without parametrizations.
        values: the tensors ``θ`` of the model, by their paths. With none, only the starts are differentiated.
        starts: ``(n, windows)``.
    """

    def __init__(self, model: Model, values: Mapping[str, Tensor], starts: Tensor) -> None:
        size, count = len(starts), sum(value.numel() for value in values.values())
        own = {f"model.{path}": value for path, value in values.items()}
        self._step = functools.partial(_step_with_derivatives, _Applied(model), own)
        first = torch.eye(size, size + count, dtype=starts.dtype, device=starts.device)
        self._carry = starts, first.unsqueeze(-1).expand(-1, -1, starts.shape[-1])

    def advance(self, inputs: Inputs) -> Tensor:
        """Go on through some rows. Returns their Jacobian ``(m, n + values, time, windows)``."""
        try:
            self._carry, jacobian = native.scan("sensitivities", self._step, self._carry, inputs, inputs[0].shape[1])
        except RuntimeError as error:
            raise InputError(
                f"torch.func cannot differentiate the model ({str(error).splitlines()[0]}). Build results with "
                "torch.cat and torch.where: do not write into tensors, call item(), or branch on values."
            ) from error
        return jacobian

    @property
    def transitions(self) -> Tensor:
        """``(windows, n, n)``: how the present state depends on the start."""
        state, sensitivity = self._carry
        return sensitivity[:, : len(state)].permute(2, 0, 1)


class _Applied(nn.Module):
    """Lets `functional_call` run any function of a model."""

    def __init__(self, model: Model) -> None:
        super().__init__()
        self.model = model

    def forward(self, function: Callable[[Model], Tensor]) -> Tensor:
        return function(self.model)


def _step_with_derivatives(
    applied: _Applied, values: dict[str, Tensor], carry: tuple[Tensor, Tensor], inputs: Inputs
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    values = {path: value.clone() for path, value in values.items()}  # a tracer does not see what jacrev takes in

    def one_window(state: Tensor, sensitivity: Tensor, dt: Tensor, control: Tensor | None) -> tuple[Tensor, ...]:
        dt, control = dt[None], None if control is None else control[None]
        moved, carried = chained(lambda model, x: next_state(model.dynamics, x, dt, control), state, sensitivity)
        state, sensitivity = torch.where(dt[0] > 0, moved, state), torch.where(dt > 0, carried, sensitivity)
        return state, sensitivity, chained(lambda model, x: _sense(model, x, control), state, sensitivity)[1]

    def chained(
        function: Callable[[Model, Tensor], Tensor], state: Tensor, sensitivity: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The value of ``function``, and its total derivative by the chain rule."""

        def under(state: Tensor, values: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
            result = functional_call(applied, values, (lambda model: function(model, state[None]),))[0]
            return result, result

        (by_state, by_values), result = jacrev(under, (0, 1), has_aux=True)(state, values)
        direct = [torch.zeros_like(by_state), *(block.reshape(len(result), -1) for block in by_values.values())]
        return result, by_state @ sensitivity + torch.cat(direct, -1)

    mapped = vmap(one_window, (-1, -1, -1, None if inputs[1] is None else -1), -1)
    state, sensitivity, jacobian = mapped(*carry, *inputs)
    return (state, sensitivity), jacobian
