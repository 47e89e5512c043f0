"""Which shape of field the tracks support: a uniform drift, a source, or a free spline. Held-out tracks decide."""

import math

import torch
from torch import Tensor

from hybridfilt.learning.field.effects import unit_vectors
from hybridfilt.learning.field.patches import Patches, sum_by
from hybridfilt.learning.field.smoothness import Smoothness
from hybridfilt.learning.field.source import Source
from hybridfilt.models.field import SplineField, basis_at

_FOLDS = 10
_RESOLUTION = {1: 12, 2: 6, 3: 3}  # spline intervals along the longest axis, by dimensions
_FIELD_LEAD, _SPLINE_LEAD = 1.5, 2.0  # in standard errors: of any field over none, and of the spline over the others
_WIDEST = 1.5  # the largest radius of a source that counts as located, over the tracks' extent
_ALIGNED = 0.8  # a simple shape stands if this share of the spline's squared force points its way


class Comparison:
    """Each shape, fitted without each fold of the tracks and scored on it.

    Attributes:
        forces: for each shape, ``(patches, dimensions)``, the force that is predicted without the patch's fold.
        gains: for each shape, ``(groups,)``, the log-likelihood under those forces, less that with no field.
    """

    def __init__(self, patches: Patches, source: Source) -> None:
        folds = torch.arange(patches.groups) % _FOLDS
        fold, drift, radial = folds[patches.group], torch.zeros_like(patches.pull), torch.zeros_like(patches.pull)
        for index in folds.unique().tolist():
            counts, left_out = (folds != index).double(), fold == index
            drift[left_out] = uniform_force(patches, counts)
            radial[left_out] = source.force(counts, patches.position[left_out])
        spline = _held_out_spline(patches, fold, source.dispersion)
        self.forces = {"direction": drift, "source": radial, "irregular": spline}
        self.gains = {shape: patches.log_likelihood(force) / source.dispersion for shape, force in self.forces.items()}
        self._is_located, self._weight = source.radius < _WIDEST * patches.extent, patches.weight.sum(1)

    def confirms_a_field(self) -> bool:
        return any(_lead(gains) > _FIELD_LEAD for gains in self.gains.values())

    def best_shape(self) -> str:
        """The better simple shape, unless the spline is clearly better. A source that could be anywhere is none."""
        direction, source, spline = (self.gains[shape] for shape in ("direction", "source", "irregular"))
        simple = "source" if source.sum() > direction.sum() else "direction"
        if _lead(spline - self.gains[simple]) > _SPLINE_LEAD and self._alignment(simple) < _ALIGNED:
            return "irregular"
        if simple == "source" and self._is_located:
            return "source"
        return "direction" if direction.sum() > 0 else "irregular"

    def _alignment(self, shape: str) -> Tensor:
        """A spline that only has a better profile, and points the same way, says nothing against that ``shape``."""
        spline = self.forces["irregular"]
        along = (spline * unit_vectors(self.forces[shape])).sum(1).clamp_min(0)
        return self._weight @ along.square() / (self._weight @ spline.square().sum(1))


def _lead(differences: Tensor) -> float:
    """How many standard errors their mean is above 0."""
    return float(differences.mean() / differences.std().clamp_min(1e-300)) * math.sqrt(len(differences))


def uniform_force(patches: Patches, counts: Tensor) -> Tensor:
    """The best constant force ``(..., dimensions)``, if the groups count ``(..., groups)`` times."""
    pull, weight = (counts @ sum_by(patches.group, values) for values in (patches.pull, patches.weight))
    return pull / weight.clamp_min(1e-300)


def _held_out_spline(patches: Patches, fold: Tensor, dispersion: Tensor) -> Tensor:
    """At each patch, the gradient of the penalised spline that is fitted without its ``fold`` ``(patches,)``."""
    low, high = patches.position.amin(0), patches.position.amax(0)
    field = SplineField.covering(low, high, patches.extent / _RESOLUTION[len(low)])
    basis, design = basis_at(field, patches.position.T), low.new_zeros(len(low), field.coefficients.numel(), len(fold))
    design = design.scatter_add_(1, basis.indices.expand_as(basis.gradients), basis.gradients).permute(2, 0, 1)
    pulls = sum_by(fold, (design * patches.pull[..., None]).sum(1)) / dispersion
    weighted = design * (patches.weight / dispersion).sqrt()[..., None]
    factors = [weighted[fold == index].flatten(0, 1) for index in range(len(pulls))]
    informations = torch.stack([factor.T @ factor for factor in factors])
    pull, information = pulls.sum(0, keepdim=True), informations.sum(0, keepdim=True)
    penalty = Smoothness(field.grid, low.device).most_likely(information, pull)
    coefficients = torch.linalg.solve(information - informations + penalty, pull - pulls)
    return (design * coefficients[fold, None]).sum(2)
