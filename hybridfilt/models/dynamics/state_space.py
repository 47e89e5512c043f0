"""A linear state-space model of a plant, for users who have no equations."""

import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.part import Part
from hybridfilt.core.settings import MATRIX, VECTOR, Values, as_tensor
from hybridfilt.models.dynamics.base import AffineDynamics, control_effect
from hybridfilt.models.noisy import Names

JITTER = 0.25  # of a step: how far a time may lie off the even grid


class StateSpace(AffineDynamics):
    """``y = C z + D u + output_offset`` and ``z' = A z + B u + offset``, with ``u = control - control_mean``.

    The state is the outputs ``y``, followed by the ``order`` components of ``z'``. So the dynamics alone give the
    outputs, and a network beside them corrects both equations. A step is one row, whatever its length.

    Args:
        matrix: ``A`` ``(order, order)``.
        output_matrix: ``C`` ``(outputs, order)``.
        noise: the covariance that a step adds to the whole state.
        control_matrix: ``B`` ``(order, inputs)``.
        direct_matrix: ``D`` ``(outputs, inputs)``; zero by default.
        offset: ``(order,)``; zero by default.
        output_offset: ``(outputs,)``; zero by default.
        control_mean: ``(inputs,)``; zero by default.
        outputs: the names of the outputs.
        integrated: the outputs for which ``C z + D u + output_offset`` is the change in one step, such as a position.
        feedthrough: whether a row's input acts on that row's outputs. Otherwise it acts until the next row, as for
            other dynamics. This decides which input of some `Tracks` is the ``control`` of a step.
    """

    _fixed = (*AffineDynamics._fixed, "outputs", "order", "integrated")
    matrix: Tensor
    output_matrix: Tensor
    control_matrix: Tensor | None
    direct_matrix: Tensor | None
    offset: Tensor
    output_offset: Tensor
    control_mean: Tensor | None
    _kept: Tensor

    def __init__(
        self,
        matrix: Values,
        output_matrix: Values,
        noise: Values,
        *,
        control_matrix: Values = None,
        direct_matrix: Values = None,
        offset: Values = None,
        output_offset: Values = None,
        control_mean: Values = None,
        outputs: Names | None = None,
        integrated: Sequence[str] = (),
        feedthrough: bool = False,
    ) -> None:
        count, order = torch.atleast_2d(as_tensor(output_matrix, "StateSpace's output_matrix")).shape[-2:]
        self.outputs = [f"y{index}" for index in range(count)] if outputs in (None, count) else outputs
        if not isinstance(self.outputs, (list, tuple)) or len(self.outputs) != count:
            raise InputError(f"outputs is a list of {count} names, one for each row of the output_matrix")
        super().__init__([*self.outputs, *(f"state{index}" for index in range(order))], noise)
        self.order, self.integrated, self.feedthrough = order, tuple(integrated), feedthrough
        if not set(integrated) <= set(self.outputs):
            raise InputError(f"integrated is a list of some of the outputs {', '.join(self.outputs)}; got {integrated}")
        kept = torch.tensor([name in self.integrated for name in self.names], dtype=torch.float64)
        self._constant("_kept", kept.diag())
        self._declare("matrix", matrix, MATRIX, (order, order))
        self._declare("output_matrix", output_matrix, MATRIX, (count, order))
        self._declare("offset", [0.0] * order if offset is None else offset, VECTOR, (order,))
        self._declare("output_offset", [0.0] * count if output_offset is None else output_offset, VECTOR, (count,))
        self._declare("control_matrix", control_matrix, MATRIX, (order, None))
        if self.control_matrix is not None:
            inputs = self.control_matrix.shape[-1]
            direct_matrix = [[0.0] * inputs] * count if direct_matrix is None else direct_matrix
            self._declare("direct_matrix", direct_matrix, MATRIX, (count, inputs))
            self._declare("control_mean", [0.0] * inputs if control_mean is None else control_mean, VECTOR, (inputs,))
        elif direct_matrix is not None or control_mean is not None or feedthrough:
            raise InputError("direct_matrix, control_mean and feedthrough are for inputs; give a control_matrix too")
        else:
            self.direct_matrix = self.control_mean = None

    def matrices(self, dt: Tensor, control: Tensor | None) -> tuple[Tensor, Tensor | None]:
        from_state = torch.cat([self.output_matrix, self.matrix], -2)
        matrix = torch.nn.functional.pad(from_state, (self.size - self.order, 0)) + self._kept
        offset = torch.cat([self.output_offset, self.offset], -1)
        if self.control_matrix is None or self.direct_matrix is None or self.control_mean is None:
            return matrix, offset
        if control is not None and control.shape[-1] >= (inputs := self.control_mean.shape[-1]):
            control = control[..., :inputs] - self.control_mean
        return matrix, offset + control_effect(torch.cat([self.direct_matrix, self.control_matrix], -2), control)


class AsChange(Part):
    """A decoder that takes the network's output, times ``scale`` ``(n,)``, as the change of state in one row."""

    scale: Tensor

    def __init__(self, scale: Values) -> None:
        super().__init__()
        self._declare("scale", scale, VECTOR)

    def forward(self, output: Tensor) -> Tensor:
        return output * self.scale


def state_space_in(module: torch.nn.Module) -> StateSpace | None:
    """The `StateSpace` within a model or a filter, if it has one."""
    return next((part for part in module.modules() if isinstance(part, StateSpace)), None)


def warn_of_other_steps(module: torch.nn.Module, dt: Tensor) -> None:
    """A `StateSpace` in ``module`` cannot follow a ``dt`` that is not the one that it was learned on."""
    space = state_space_in(module)
    if space is None or space.recorded_dt is None:
        return
    if ((dt > 0) & ((dt / space.recorded_dt - 1).abs() > JITTER)).any():
        warnings.warn(
            f"this state-space model takes each row as one step of {space.recorded_dt:g}, but some rows are further "
            "apart or closer; fill gaps with blank rows, or resample the record",
            FilterWarning,
            stacklevel=1,
        )
