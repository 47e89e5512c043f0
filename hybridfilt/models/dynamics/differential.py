"""Physics as a differential equation, and a network inside that equation."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.overrides import is_users
from hybridfilt.core.settings import Values, check_count
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.functions import Function, adopt, call, check_output, keywords_of
from hybridfilt.models.noisy import Names


class ODE(Dynamics):
    """``dx/dt = derivative(x, control)``, integrated by the classical Runge-Kutta method.

    A subclass writes `derivative`. The control is constant during a step.

    Args:
        names: the state's components, or their number.
        noise: the covariance that one unit of time adds, as a variance, variances or a matrix, or a function of
            ``control`` and ``state`` that returns it.
        substeps: the Runge-Kutta steps in one step. Each should be shorter than the fastest time constant.
        angles: the components that are angles, in radians.

    Examples:
        >>> class Spring(hf.ODE):
        ...     def derivative(self, state, control):
        ...         position, velocity = state.split(1, -1)
        ...         return torch.cat([velocity, -position], -1)
        >>> spring = Spring(["x", "v"], noise=0.01, substeps=4)
        >>> spring(torch.tensor([1.0, 0.0], dtype=torch.float64), dt=0.5)
        tensor([ 0.8776, -0.4794], dtype=torch.float64)
    """

    def __init__(self, names: Names, noise: Values, *, substeps: int = 1, angles: Sequence[str] = ()) -> None:
        super().__init__(names, None, angles)
        self.substeps = check_count(substeps, "substeps")
        if noise is not None or not (is_users(self, "covariance") or is_users(self, "covariance_at")):
            self._declare_noise(noise, self.size, ("control", "state"))

    def derivative(self, state: Tensor, control: Tensor | None) -> Tensor:
        """``dx/dt`` ``(..., n)``, for a ``state`` ``(..., n)`` and a ``control`` ``(..., inputs)`` or None."""
        raise NotImplementedError(f"{type(self).__name__} must write derivative(self, state, control)")

    def constrain(self, state: Tensor) -> Tensor:
        """``state`` within its limits, such as the rim of a tank. It is applied after each substep."""
        return state

    def advance(self, state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._integrate(lambda point: self.derivative(point.clone(), control), state, dt, control)

    def covariance(self, dt: Tensor, control: Tensor | None) -> Tensor:
        return self._discretized(self._noise_matrix(dt, control), dt)

    def _discretized(self, noise: Tensor, dt: Tensor) -> Tensor:
        return noise * dt.unsqueeze(-1)

    def _is_overridden(self) -> bool:
        return super()._is_overridden() or is_users(self, "derivative") or is_users(self, "constrain")

    def _integrate(self, rate: Callable[[Tensor], Tensor], state: Tensor, dt: Tensor, control: Tensor | None) -> Tensor:
        """Integrate a rate of change over one step.

        Args:
            rate: maps a state ``(..., n)`` to its derivative.
            state: ``(..., n)``, at the start of the step.
            dt: ``(..., 1)``.
            control: ``(..., inputs)`` or None. Only its leading axes are used.

        Returns:
            The state ``(..., n)`` at the end of the step.
        """
        batch = torch.broadcast_shapes(*(item.shape[:-1] for item in (state, dt, control) if item is not None))
        state, step = state.expand(*batch, -1), dt / self.substeps
        for _ in range(self.substeps):
            first = check_output(rate(state), batch, self.size, "the derivative")
            second = rate(state + step / 2 * first)
            third = rate(state + step / 2 * second)
            fourth = rate(state + step * third)
            state = self.constrain(state + step / 6 * (first + 2 * (second + third) + fourth))
        return state


def follows_derivative(dynamics: Dynamics) -> bool:
    """Whether a step of ``dynamics`` is the integral of its `ODE.derivative`, and nothing else."""
    return isinstance(dynamics, ODE) and not (is_users(dynamics, "advance") or is_users(dynamics, "forward"))


class FunctionODE(ODE):
    """``dx/dt = function(x)``, for any function or module, integrated as an `ODE` is.

    Args:
        function: maps ``(..., n)`` to ``(..., n)``. It also gets ``control`` ``(..., inputs)`` if it has an argument of
            that name.
        names: the state's components, or their number.
        noise: the covariance that one unit of time adds, as a variance, variances or a matrix, or a function of
            ``control`` and ``state`` that returns it.
        substeps: the Runge-Kutta steps in one step. Each should be shorter than the fastest time constant.
        angles: the components that are angles, in radians.
    """

    def __init__(
        self, function: Function, names: Names, noise: Values, *, substeps: int = 1, angles: Sequence[str] = ()
    ) -> None:
        super().__init__(names, noise, substeps=substeps, angles=angles)
        self.function, self._keywords = adopt(function), keywords_of(function, 1, ("control",))

    def derivative(self, state: Tensor, control: Tensor | None) -> Tensor:
        return call(self.function, self._keywords, state, control=control)


class HybridODE(HybridDynamics):
    """``dx/dt = physics.derivative(x) + network(x)``, integrated as the physics is, and with its noise.

    The network gives a rate of change, so what it learns holds for steps of any length.

    Args:
        physics: an `ODE`.
        network: any module from ``(..., features)`` to ``(..., outputs)``.
        encoder: as in `HybridDynamics`. If it takes ``dt``, it gets 1.
        decoder: as in `HybridDynamics`, but it gives a rate. If it takes ``dt``, it gets 1.
    """

    physics: ODE

    def __init__(
        self, physics: ODE, network: nn.Module, *, encoder: Function | None = None, decoder: Function | None = None
    ) -> None:
        if not follows_derivative(physics):
            raise InputError("the physics must be an ODE that writes no advance of its own; else use HybridDynamics")
        super().__init__(physics, network, encoder=encoder, decoder=decoder)

    def _newest(self, state: Tensor, dt: Tensor, control: Tensor | None, weights: Tensor | None = None) -> Tensor:
        unit = torch.ones_like(dt)

        def rate(point: Tensor) -> Tensor:
            return self.physics.derivative(point.clone(), control) + self._change(point, unit, control, weights)

        return self.physics._integrate(rate, state, dt, control)
