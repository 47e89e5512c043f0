"""A potential field made of cubic B-splines."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, VECTOR, Setting, Values, as_tensor, check_choice

# Six times the four splines that are not zero in a cell, as polynomials in the place within it, lowest power first.
_CUBICS = ((1, -3, 3, -1), (4, 0, -6, 3), (1, 3, 3, -3), (0, 0, 0, 1))


class Basis(NamedTuple):
    """The ``4 ** dimensions`` splines that are not zero at each point. Batch last.

    Attributes:
        indices: ``(splines, ...)``, into the flattened coefficients. Points of one cell have the same.
        values: ``(splines, ...)``.
        gradients: ``(dimensions, splines, ...)``.
        cells: ``(...)``, a number for the cell of the grid that holds the point.
    """

    indices: Tensor
    values: Tensor
    gradients: Tensor
    cells: Tensor


class SplineField(Part):
    """A potential in 1, 2 or 3 dimensions: a sum of uniform cubic B-splines. Higher attracts.

    A point reads only the ``4 ** dimensions`` splines around it, so its cost does not grow with the grid.

    Args:
        coefficients: one for each spline, with one axis for each dimension. One more leading axis gives each track
            its own field; the tracks are then the last batch axis of a position.
        origin: ``(dimensions,)``, the centre of the first spline.
        spacing: the distance between the centres of neighbours.
        outside: ``"flat"`` repeats the outermost coefficients, so that the potential levels off beyond the grid;
            ``"zero"`` lets it fall to zero within two spacings.
    """

    coefficients: Tensor
    origin: Tensor
    spacing: Tensor
    _polynomials: Tensor
    _sizes: Tensor

    def __init__(self, coefficients: Values, origin: Values, spacing: Values, *, outside: str = "flat") -> None:
        super().__init__()
        self._declare("origin", origin, VECTOR)
        self._declare("spacing", spacing, POSITIVE)
        if self.origin.ndim != 1 or len(self.origin) not in (1, 2, 3):
            raise InputError(f"a field's origin has 1, 2 or 3 coordinates; got shape {tuple(self.origin.shape)}")
        if self.spacing.ndim or not (self.spacing.is_meta or self.spacing > 0):
            raise InputError(f"a field's spacing is one positive number; got {self.spacing.tolist()}")
        self.dimensions, self.outside = len(self.origin), check_choice(outside, "outside", ("flat", "zero"))
        self._declare("coefficients", coefficients, Setting(self.dimensions))
        self.grid = tuple(self.coefficients.shape[-self.dimensions :])
        if 0 in self.grid:
            raise InputError(f"a field needs a coefficient along each axis; got shape {self.grid}")
        cubics = torch.tensor(_CUBICS, dtype=torch.float64) / 6
        derivative = torch.arange(1, 4, dtype=torch.float64).diag(-1)
        self._constant("_polynomials", torch.cat([cubics, cubics @ derivative, cubics @ derivative @ derivative]))
        self._constant("_sizes", torch.tensor(self.grid))

    @classmethod
    def covering(cls, low: Values, high: Values, spacing: float) -> "SplineField":
        """A field of zeros that can take any smooth shape in the box from ``low`` to ``high``, edges included."""
        low, high = as_tensor(low, "low"), as_tensor(high, "high")
        if low.ndim != 1 or low.shape != high.shape or not (high - low).isfinite().all() or (high < low).any():
            raise InputError("low and high are the box's corners: finite, equally long, and high not below low")
        if not spacing > 0:
            raise InputError(f"a field's spacing is one positive number; got {spacing}")
        cells = ((high - low) / spacing - 1e-6).ceil().clamp_min(1)
        return cls(low.new_zeros((cells + 3).long().tolist()), (low + high - (cells + 2) * spacing) / 2, spacing)

    def forward(self, position: Values) -> Tensor:
        """The potential ``(...)`` at ``position`` ``(..., dimensions)``."""
        return self._derivatives(as_points(self, position), 0)[(0,) * self.dimensions]

    def gradient(self, position: Values) -> Tensor:
        """The force ``(..., dimensions)``."""
        return batch_first(force_at(self, as_points(self, position)), 1)

    def hessian(self, position: Values) -> Tensor:
        """The force's Jacobian ``(..., dimensions, dimensions)``."""
        return batch_first(self._hessian(self._derivatives(as_points(self, position), 2)), 2)

    def _locate(self, points: Tensor, order: int) -> tuple[Tensor, Tensor, Tensor]:
        """For ``points`` ``(dimensions, ...)``: flat indices ``(4, [4, [4,]] ...)``, the splines' derivatives in grid
        units ``(order + 1, 4, dimensions, ...)``, and the cell ``(dimensions, ...)``, from -3."""
        ones = [1] * (points.ndim - 1)
        sizes = self._sizes.view(-1, *ones)
        scaled = (points - self.origin.view(-1, *ones)) / self.spacing
        whole = scaled.detach().floor()
        place = scaled - whole
        square = place * place
        powers = torch.stack([torch.ones_like(place), place, square, square * place])
        weights = (self._polynomials[: 4 * order + 4] @ powers.flatten(1)).view(order + 1, 4, *place.shape)
        cell = torch.minimum(whole.nan_to_num().clamp_min(-3), sizes + 1).long()
        wanted = cell + torch.arange(-1, 3, device=cell.device).view(4, 1, *ones)
        nearest = torch.minimum(wanted.clamp_min(0), sizes - 1)
        if self.outside == "zero":
            weights = weights * (wanted == nearest)
        indices = nearest[:, 0]
        for axis in range(1, self.dimensions):
            indices = indices.unsqueeze(axis) * self.grid[axis] + nearest[:, axis]
        return indices, weights, cell

    def _derivatives(self, points: Tensor, order: int) -> Tensor:
        """Entry ``[i, j, k]`` is the potential differentiated ``i`` times along x, and so on, in grid units."""
        indices, weights, _ = self._locate(points, order)
        if self.coefficients.ndim > self.dimensions and len(self.coefficients) > 1:
            tracks = torch.arange(len(self.coefficients), device=indices.device)
            indices = indices + tracks * self.coefficients[0].numel()
        table = self.coefficients.flatten().index_select(0, indices.flatten()).view(indices.shape)
        for axis, own in enumerate(weights.unbind(2)):
            later = [1] * (self.dimensions - axis - 1)
            table = (table.unsqueeze(axis) * own.view(order + 1, 4, *later, *own.shape[2:])).sum(axis + 1)
        return table

    def _entry(self, table: Tensor, *axes: int) -> Tensor:
        return table[tuple(sum([axis == other for other in axes]) for axis in range(self.dimensions))]

    def _gradient(self, table: Tensor) -> Tensor:
        return torch.stack([self._entry(table, axis) for axis in range(self.dimensions)]) / self.spacing

    def _hessian(self, table: Tensor) -> Tensor:
        axes = range(self.dimensions)
        entries = torch.stack([self._entry(table, row, column) for row in axes for column in axes])
        return entries.unflatten(0, (self.dimensions, self.dimensions)) / self.spacing**2


def as_points(field: SplineField, position: Values) -> Tensor:
    """``position`` ``(..., dimensions)``, checked against the field, as batch-last points ``(dimensions, ...)``."""
    position = as_tensor(position, "position", field.origin)
    if position.shape[-1:] != (field.dimensions,):
        raise InputError(f"positions must have shape (..., {field.dimensions}); got {tuple(position.shape)}")
    if field.coefficients.ndim > field.dimensions and len(field.coefficients) > 1:
        tracks = len(field.coefficients)
        if position.shape[-2:-1] not in ((), (1,), (tracks,)):
            raise InputError(f"the field has {tracks} tracks, so give positions (..., {tracks}, {field.dimensions})")
        position = position.expand(*position.shape[:-2], tracks, -1)
    return batch_last(position, 1)


def force_at(field: SplineField, points: Tensor) -> Tensor:
    """The gradient ``(dimensions, ...)`` at ``points`` ``(dimensions, ...)``."""
    return field._gradient(field._derivatives(points, 1))


def basis_at(field: SplineField, points: Tensor) -> Basis:
    """The splines at ``points`` ``(dimensions, ...)``."""
    indices, weights, cell = field._locate(points, 1)
    values, slopes = weights[0].unbind(1), (weights[1] / field.spacing).unbind(1)

    def product(differentiated: int | None) -> Tensor:
        first, *others = (slopes[axis] if axis == differentiated else values[axis] for axis in range(len(cell)))
        for factor in others:
            first = (first.unsqueeze(1) * factor).flatten(0, 1)
        return first

    number = cell[0] + 3
    for axis in range(1, field.dimensions):
        number = number * (field.grid[axis] + 5) + cell[axis] + 3
    gradients = torch.stack([product(axis) for axis in range(field.dimensions)])
    return Basis(indices.flatten(0, field.dimensions - 1), product(None), gradients, number)
