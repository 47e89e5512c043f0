"""Linear dynamics of high order."""

from collections.abc import Sequence

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import Setting, Values, as_tensor
from hybridfilt.models.dynamics.base import AffineDynamics
from hybridfilt.models.noisy import Names


class Autoregressive(AffineDynamics):
    """``x(k) = F₁ x(k-1) + ... + Fₚ x(k-p) + w``, filtered exactly by stacking the last ``p`` states.

    Args:
        coefficients: ``F₁ ... Fₚ`` as ``(p, n, n)``, or ``(p,)`` for a scalar series.
        noise: the covariance of ``w``.
        names: the state's components, or their number.
        angles: the components that are angles, in radians.
    """

    coefficients: Tensor
    _shift: Tensor

    def __init__(
        self, coefficients: Values, noise: Values, *, names: Names | None = None, angles: Sequence[str] = ()
    ) -> None:
        shape = as_tensor(coefficients, "Autoregressive's coefficients").shape
        if len(shape) not in (1, 3, 4):
            raise InputError(f"coefficients must have shape (lags, n, n) or (lags,); got {tuple(shape)}")
        scalar = len(shape) == 1
        lags, size = (shape[0], 1) if scalar else (shape[-3], shape[-1])
        super().__init__(names or size, noise, angles, lags)
        wanted = (lags,) if scalar else (lags, self.size, self.size)
        self._declare("coefficients", coefficients, Setting(len(wanted)), wanted)
        self._constant("_shift", torch.eye(self.state_size, dtype=torch.float64)[: -self.size])
        self._scalar = scalar

    def matrices(self, dt: Tensor, control: Tensor | None) -> tuple[Tensor, None]:
        blocks = self.coefficients[..., None, None] if self._scalar else self.coefficients
        newest = blocks.transpose(-3, -2).flatten(-2)
        return torch.cat([newest, self._shift.expand(*newest.shape[:-2], -1, -1)], -2), None
