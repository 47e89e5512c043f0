"""One step of the dynamics, or of the sensor, as filters see it: a batch-last function with additive noise."""

from collections.abc import Callable, Sequence

from torch import Tensor

from hybridfilt.core import linalg
from hybridfilt.core.layout import batch_first, batch_last, join
from hybridfilt.models.sensors.gaussian import Limit
from hybridfilt.models.steps import public_steps

__all__ = ["AffineMapping", "Mapping", "PartMapping", "as_matrix", "public_steps", "stack_mappings"]


class Mapping:
    """``y = g(x) + noise``. ``angles`` marks the angles of ``y``."""

    locate: Callable[[Tensor, Tensor], Tensor] | None = None  # a sensor's `locate`, if it is to be used
    noise_of: Callable[[Tensor], Tensor] | None = None  # for a noise that depends on ``x``; ``noise`` is then NaN
    limits: tuple[Limit, ...] = ()  # a sensor's gates

    def __init__(self, noise: Tensor, angles: Tensor | None) -> None:
        self.noise, self.angles = noise, angles

    def noise_at(self, point: Tensor) -> Tensor:
        return self.noise if self.noise_of is None else self.noise_of(point)

    def __call__(self, point: Tensor) -> Tensor:
        """``g(x)``. The point may have more batch axes than the step."""
        raise NotImplementedError

    def linearize(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """``g(x)`` and its Jacobian."""
        raise NotImplementedError


class AffineMapping(Mapping):
    def __init__(self, matrix: Tensor, offset: Tensor | None, noise: Tensor, angles: Tensor | None) -> None:
        super().__init__(noise, angles)
        self.matrix, self.offset = matrix, offset

    def __call__(self, point: Tensor) -> Tensor:
        value = linalg.matvec(_lifted(self.matrix, 2, point.ndim - 1), point)
        return value if self.offset is None else value + _lifted(self.offset, 1, point.ndim - 1)

    def linearize(self, point: Tensor) -> tuple[Tensor, Tensor]:
        return self(point), self.matrix


def _lifted(tensor: Tensor, event_rank: int, batch_rank: int) -> Tensor:
    for _ in range(batch_rank + event_rank - tensor.ndim):
        tensor = tensor.unsqueeze(event_rank)
    return tensor


class PartMapping(Mapping):
    """A nonlinear part of the model, which reads the first ``inputs`` components of the state."""

    def __init__(
        self,
        function: Callable[[Tensor], Tensor],
        linearization: Callable[[Tensor], tuple[Tensor, Tensor]],
        inputs: int,
        noise: Tensor,
        angles: Tensor | None,
    ) -> None:
        super().__init__(noise, angles)
        self._function, self._linearization, self._inputs = function, linearization, inputs

    def __call__(self, point: Tensor) -> Tensor:
        return batch_last(self._function(batch_first(point[: self._inputs], 1)), 1).contiguous()

    def linearize(self, point: Tensor) -> tuple[Tensor, Tensor]:
        value, jacobian = self._linearization(batch_first(point[: self._inputs], 1))
        jacobian = linalg.pad(as_matrix(jacobian, point.ndim - 1), value.shape[-1], len(point))
        return batch_last(value, 1).contiguous(), jacobian


class StackedMapping(Mapping):
    """One mapping for each mode, along axis -2."""

    def __init__(self, members: Sequence[Mapping]) -> None:
        super().__init__(join([member.noise for member in members], -2), members[0].angles)
        self._members = members
        self.limits = members[0].limits  # stacked members have the same gates, and all or none relinearise
        if members[0].locate is not None:
            self.locate = self._locate
        if any(member.noise_of is not None for member in members):
            self.noise_of = self._noise_of

    def _noise_of(self, point: Tensor) -> Tensor:
        pairs = zip(self._members, point.split(1, -2), strict=True)
        return join([member.noise_at(part) for member, part in pairs], -2)

    def _locate(self, measurement: Tensor, state: Tensor) -> Tensor:
        pairs = zip(self._members, measurement.split(1, -2), state.split(1, -2), strict=True)
        return join([member.locate(seen, part) for member, seen, part in pairs if member.locate], -2)

    def __call__(self, point: Tensor) -> Tensor:
        return join([member(part) for member, part in zip(self._members, point.split(1, -2), strict=True)], -2)

    def linearize(self, point: Tensor) -> tuple[Tensor, Tensor]:
        pairs = [member.linearize(part) for member, part in zip(self._members, point.split(1, -2), strict=True)]
        return join([value for value, _ in pairs], -2), join([jacobian for _, jacobian in pairs], -2)


def stack_mappings(members: Sequence[Mapping]) -> Mapping:
    """Join mappings whose mode axis has length 1. A mapping that all modes share is not repeated."""
    if all(member is members[0] for member in members):
        return members[0]
    affine = [member for member in members if isinstance(member, AffineMapping)]
    apart = StackedMapping(members)
    if len(affine) < len(members):
        return apart
    offset = None
    if any(member.offset is not None for member in affine):
        offset = join([0 * member.matrix[:, 0] if member.offset is None else member.offset for member in affine], -2)
    stacked = AffineMapping(join([member.matrix for member in affine], -2), offset, apart.noise, apart.angles)
    stacked.noise_of, stacked.limits = apart.noise_of, apart.limits
    return stacked


def as_matrix(matrix: Tensor, batch_rank: int) -> Tensor:
    """A model's matrix with the batch last; in memory too if it is small."""
    matrix = batch_last(matrix, 2, batch_rank)
    return matrix.contiguous() if matrix.shape[1] <= linalg.SMALL else matrix
