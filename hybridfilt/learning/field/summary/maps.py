"""A fitted field on a lattice, and its peak."""

import csv
import math
from pathlib import Path

import torch
from torch import Tensor

from hybridfilt.data.tracks import AXES
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.models.field import basis_at

_DRAWS = 400


class FieldMap:
    """The field over the box that the tracks span.

    Attributes:
        axes: The names of the dimensions.
        lines: The lattice's coordinates along each.
        points: ``(*lattice, dimensions)``.
        known: ``(*lattice)``, where a track passed near.
        potential: ``(*lattice)``, NaN where unknown, as are ``potential_std``, and ``force`` and ``force_std``, which
            are ``(*lattice, dimensions)``.
        peak: ``(dimensions,)``, the highest known place.
        peak_draws: ``(draws, dimensions)``, the peaks of fields drawn from the fit's uncertainty.
    """

    def __init__(self, fit: FieldFit, generator: torch.Generator) -> None:
        field, low, high = fit.field, fit.visited.amin(0), fit.visited.amax(0)
        self.axes, step = [AXES[axis] for axis in fit.axes], float(field.spacing) / (3 if len(low) == 3 else 6)
        counts = [max(2, math.ceil(side / step - 1e-6) + 1) for side in (high - low).tolist()]
        self.lines = [torch.linspace(*line, dtype=low.dtype) for line in zip(low, high, counts, strict=True)]
        self.points = _lattice(self.lines)
        self.known = fit.known(self.points)
        points = self.points[self.known]
        self.potential, self.potential_std = self._spread(field(points)), self._spread(fit.potential_std(points))
        self.force, self.force_std = self._spread(field.gradient(points)), self._spread(fit.force_std(points))

        near = _lattice([torch.linspace(-step, step, 13, dtype=low.dtype)] * len(low)).flatten(0, -2)
        near = near + points[field(points).argmax()]
        near = near[fit.known(near)].clamp(low, high)
        self.peak = near[field(near).argmax()]
        self.peak_draws = points[_drawn_potentials(fit, points, generator).argmax(0)]

    def _spread(self, values: Tensor) -> Tensor:
        result = values.new_full((*self.known.shape, *values.shape[1:]), torch.nan)
        result[self.known] = values
        return result

    def write(self, path: Path) -> None:
        """One line for each point. Where no track passed, the status is ``unknown`` and the values are blank."""

        def by_axis(prefix: str, values: Tensor) -> dict[str, Tensor]:
            return {prefix + axis: values[..., index] for index, axis in enumerate(self.axes)}

        columns = by_axis("", self.points) | {"potential": self.potential} | by_axis("force_", self.force)
        columns |= {"std_potential": self.potential_std} | by_axis("std_force_", self.force_std)
        rows = torch.stack([values.flatten() for values in columns.values()], 1).tolist()
        with path.open("w", encoding="utf-8", newline="") as file:
            table = csv.writer(file, lineterminator="\n")
            table.writerow([*columns, "status"])
            for row, known in zip(rows, self.known.flatten().tolist(), strict=True):
                cells = ["" if math.isnan(value) else value for value in row]
                table.writerow([*cells, "estimated" if known else "unknown"])


def _lattice(lines: list[Tensor]) -> Tensor:
    return torch.stack(torch.meshgrid(*lines, indexing="ij"), -1)


def _drawn_potentials(fit: FieldFit, points: Tensor, generator: torch.Generator) -> Tensor:
    """``(points, draws)``."""
    covariance, basis = fit.covariance, basis_at(fit.field, points.T)
    factor = torch.linalg.cholesky(
        covariance + 1e-9 * covariance.diagonal().max() * torch.eye(len(covariance)).double()
    )
    noise = torch.randn(len(factor), _DRAWS, generator=generator, dtype=factor.dtype)
    coefficients = fit.field.coefficients.view(-1, 1) + factor @ noise
    return torch.nn.functional.embedding_bag(
        basis.indices.T, coefficients, per_sample_weights=basis.values.T, mode="sum"
    )
