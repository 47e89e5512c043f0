"""Standard errors from the curvature of the log-likelihood."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import tree_map
from hybridfilt.learning.field.coordinates import Coordinates
from hybridfilt.learning.field.likelihood import scores_at, summed
from hybridfilt.learning.field.maximization import steadied
from hybridfilt.learning.field.parameters import Parameters, Structure, scatter_of
from hybridfilt.learning.field.pieces import Pieces
from hybridfilt.learning.field.smoothness import overdispersion

_SHAPES = 16  # how many of the field's best-known shapes have their curvature measured
_MOVES = 20_000  # about the most moves that it is measured on
_LONG_RUN = 1024  # frames
_NUDGE = 0.05  # the step of the differences, in standard errors


class Errors(NamedTuple):
    """How well the parameters of each group are known.

    Attributes:
        covariance: ``(groups, splines, splines)``, of the coefficients.
        std: of every parameter.
        responding_std: ``(groups,)``, of the share of time that the chain spends in responsive modes in the long run.
        inverse_curvature: ``(groups, size, size)``, over all `Coordinates`, and not widened.
    """

    covariance: Tensor
    std: Parameters
    responding_std: Tensor
    inverse_curvature: Tensor


def standard_errors(
    structure: Structure, parameters: Parameters, pieces: Pieces, penalty: Tensor, information: Tensor
) -> Errors:
    """Invert the curvature at a maximum, and widen the result as far as tracks differ more than the model allows."""
    coordinates, groups = Coordinates(structure), len(information)
    vector, precision, splines = coordinates.pack(parameters), coordinates.precision(penalty), coordinates.splines
    scatter = structure.total(scatter_of(scores_at(structure, vector, parameters, pieces)[1], pieces, groups))

    # Directions of about one standard error each: the other parameters, then the field's shapes, best known first.
    whitening = torch.linalg.inv(torch.linalg.cholesky(steadied(information + penalty)))
    known, shapes = (part.flip(-1) for part in torch.linalg.eigh(whitening @ information @ whitening.mT))
    if not penalty.any():  # all shapes are then equally well known, and rounding would choose among them
        known, shapes = (whitening @ information @ whitening.mT).diagonal(0, 1, 2), torch.eye(splines).to(shapes)
    shapes = whitening.mT @ shapes
    shapes = shapes * shapes.gather(1, shapes.abs().argmax(1, keepdim=True)).sign()
    scales = (scatter + precision).diagonal(0, 1, 2)[:, splines:].rsqrt()
    others = scales.shape[1]
    basis = torch.zeros_like(scatter)
    basis[:, splines:, :others], basis[:, :splines, others:] = scales.diag_embed(), shapes

    count = others + min(_SHAPES, splines)
    measured = basis.mT @ _curvature_along(structure, vector, parameters, pieces, basis[..., :count])
    observed = measured[:, others:count, others:].diagonal(0, 1, 2).sum(1) / (known[:, :_SHAPES].sum(1) + 1e-12)
    curvature = torch.cat([scales * 0, observed.clamp(0, 1)[:, None] * known], 1).diag_embed()
    curvature[:, :count, :count] = (measured[:, :count] + measured[:, :count].mT) / 2
    sizes, axes = torch.linalg.eigh(curvature)
    curvature = (axes * sizes.clamp_min(0).unsqueeze(1)) @ axes.mT

    prior, scatter = basis.mT @ precision @ basis, basis.mT @ scatter @ basis
    widths = torch.ones_like(vector)
    for block in (slice(0, others), slice(others, None)):
        if widths[:, block].numel():
            excess = overdispersion(*(matrix[:, block, block] for matrix in (curvature, scatter, prior)))
            widths[:, block] = excess.sqrt().unsqueeze(1)
    factor = torch.linalg.inv(torch.linalg.cholesky(steadied(curvature + prior))).mT
    narrow, wide = basis @ factor, (basis * widths.unsqueeze(1)) @ factor
    covariance = wide @ wide.mT
    std, responding_std = _spread(structure, vector, parameters, covariance)
    return Errors(covariance[:, :splines, :splines], std, responding_std, narrow @ narrow.mT)


def _curvature_along(
    structure: Structure, vector: Tensor, held: Parameters, pieces: Pieces, directions: Tensor
) -> Tensor:
    """Minus the Hessian times ``directions`` ``(groups, size, count)``, from differences of the gradient."""
    groups, copies = len(vector), directions.shape[-1] + 1
    moves = structure.total(pieces.moves(groups))
    sample = pieces.thinned(moves, _MOVES)
    share = structure.total(sample.moves(groups)) / moves
    points = vector.unsqueeze(1) + _NUDGE * torch.nn.functional.pad(directions, (1, 0)).mT
    owners, sample = torch.arange(groups).repeat_interleave(copies), sample.repeated(copies)
    scores = scores_at(structure, points.flatten(0, 1), held.select(owners), sample)[1]
    gradients = summed(structure, scores, sample, groups * copies).view(groups, copies, -1)
    return (gradients[:, :1] - gradients[:, 1:]).mT / (_NUDGE * share[:, None, None])


def _spread(structure: Structure, vector: Tensor, held: Parameters, covariance: Tensor) -> tuple[Parameters, Tensor]:
    """The delta method, for the parameters and for the share of time in responsive modes."""
    coordinates = Coordinates(structure)
    splines = coordinates.splines

    def levels(others: Tensor) -> tuple[Tensor, ...]:
        own = coordinates.unpack(torch.cat([vector[:, :splines], others], 1), held)
        long_run = torch.linalg.matrix_power(own.transitions, _LONG_RUN).mean(1)
        return tuple(leaf.sum(0) for leaf in (*own[1:], long_run @ long_run.new_tensor(structure.responsive)))

    def std(jacobian: Tensor) -> Tensor:
        jacobian = jacobian.movedim(-2, 0)
        rows = jacobian.reshape(len(jacobian), -1, jacobian.shape[-1])
        return ((rows @ covariance[:, splines:, splines:]) * rows).sum(-1).sqrt().view(jacobian.shape[:-1])

    spread = covariance.diagonal(0, 1, 2)[:, :splines].sqrt()
    if vector.shape[1] == splines:
        return tree_map(torch.zeros_like, held)._replace(coefficients=spread), vector.new_zeros(len(vector))
    *others, responding = map(std, torch.autograd.functional.jacobian(levels, vector[:, splines:]))
    return Parameters(spread, *others), responding
