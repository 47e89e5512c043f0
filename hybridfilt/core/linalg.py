"""Matrix kernels with the batch last: vectors are ``(n, ...)`` and matrices ``(n, m, ...)``.

Small matrices take elementwise operations that run down the batch. Large products go to BLAS, and come back as views
of batch-first memory, so a chain of them copies nothing. Matrices of all sizes are factored by the same elimination.
Arguments of one call have equally many batch axes. No kernel raises on a singular matrix or reads a tensor's value,
and every threshold is relative to the matrix's own diagonal, so results do not depend on units.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import batch_first, batch_last, join

SMALL = 10  # the largest matrix size for which elementwise kernels beat LAPACK
_PANEL = 8  # the rows of a large matrix that are eliminated between two products
_CACHED = 100_000  # the most elements of a temporary that is still cheaper than a few more calls


def identity(size: int, like: Tensor, batch_rank: int) -> Tensor:
    """A shared identity matrix with the dtype and device of ``like``."""
    return torch.eye(size, dtype=like.dtype, device=like.device).view(size, size, *[1] * batch_rank)


def diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(0, 0, 1).movedim(-1, 0)


def transpose(matrix: Tensor) -> Tensor:
    return matrix.transpose(0, 1)


def symmetrize(matrix: Tensor) -> Tensor:
    return (matrix + transpose(matrix)).mul_(0.5)


def outer(vector: Tensor) -> Tensor:
    return vector.unsqueeze(1) * vector


def pad(matrix: Tensor, rows: int, columns: int) -> Tensor:
    """Extend with zeros to ``(rows, columns, ...)``."""
    if matrix.shape[:2] == (rows, columns):
        return matrix
    widths = [0, 0] * (matrix.ndim - 2) + [0, columns - matrix.shape[1], 0, rows - matrix.shape[0]]
    return torch.nn.functional.pad(matrix, widths)


def matmul(a: Tensor, b: Tensor, add: Tensor | None = None, sign: int = 1) -> Tensor:
    """``a b``, or ``add + sign a b``."""
    rows, inner, columns = a.shape[0], a.shape[1], b.shape[1]
    if max(rows, inner, columns) > 2 * SMALL + 1 or rows * inner * columns > SMALL**3:
        product = batch_last(batch_first(a, 2) @ batch_first(b, 2), 2)
    elif torch.compiler.is_compiling():
        product = (a.unsqueeze(2) * b).sum(1)
    elif inner > 1 and a.numel() == rows * inner:
        product = torch.mm(a.reshape(rows, inner), b.reshape(inner, -1)).view(rows, columns, *b.shape[2:])
    elif inner > 1 and b.numel() == inner * columns:
        shared = b.reshape(inner, columns).T.expand(rows, -1, -1)
        product = torch.bmm(shared, a.reshape(rows, inner, -1)).view(rows, columns, *a.shape[2:])
    elif inner > 1 and max(a.numel() * columns, b.numel() * rows) <= _CACHED:
        product = (a.unsqueeze(2) * b).sum(1)
    else:
        return _accumulate(a, b, add, sign)
    return product if add is None else torch.add(add, product, alpha=sign)


def _accumulate(a: Tensor, b: Tensor, add: Tensor | None, sign: int) -> Tensor:
    """A product as a sum of outer products, with no temporary larger than the result."""
    (column, row), *rest = zip(a.unsqueeze(2).unbind(1), b.unbind(0), strict=True)
    total, sign = (column * row, 1) if add is None else (torch.addcmul(add, column, row, value=sign), sign)
    for column, row in rest:
        total.addcmul_(column, row, value=sign)
    return total


def matvec(matrix: Tensor, vector: Tensor) -> Tensor:
    rows, inner = matrix.shape[:2]
    if matrix.numel() == rows * inner and not torch.compiler.is_compiling():
        return torch.mm(matrix.reshape(rows, inner), vector.reshape(inner, -1)).view(rows, *vector.shape[1:])
    return (matrix * vector).sum(1)


def gram(factor: Tensor, add: Tensor | None = None) -> Tensor:
    """``A Aᵀ``, plus ``add``."""
    return matmul(factor, transpose(factor), add)


def sandwich(a: Tensor, middle: Tensor, add: Tensor | None = None) -> Tensor:
    """``A M Aᵀ``, plus ``add``."""
    return matmul(matmul(a, middle), transpose(a), add)


class Whitening(NamedTuple):
    """A lower-triangular ``W`` for which ``Wᵀ W`` inverts a covariance on its support."""

    matrix: Tensor
    scales: Tensor  # the diagonal of W: zero where a component adds nothing to those before it

    def log_normalizer(self) -> Tensor:
        """The log of the Gaussian density at its mean, over the components that count."""
        return torch.where(self.scales == 0, 1.0, self.scales * (2 * math.pi) ** -0.5).log().sum(0)

    def divide(self, numerator: Tensor) -> Tensor:
        """``C S⁻¹``, for the covariance ``S`` that was whitened."""
        return matmul(matmul(numerator, transpose(self.matrix)), self.matrix)


def cholesky(covariance: Tensor) -> Tensor:
    """A lower-triangular ``L`` with ``L Lᵀ`` equal to a positive semidefinite matrix."""
    rows, _ = _eliminate(covariance, covariance)
    return transpose(rows) * _lower_triangle(len(covariance), covariance)


def whiten(covariance: Tensor) -> Whitening:
    """Invert the Cholesky factor of a positive semidefinite matrix, leaving out what has no variance."""
    size = covariance.shape[0]
    eye = identity(size, covariance, covariance.ndim - 2)
    rows, scales = _eliminate(torch.cat([covariance, eye.expand_as(covariance)], 1), covariance)
    return Whitening(rows[:, size:], torch.stack(scales))


def _eliminate(rows: Tensor, covariance: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Multiply ``rows = [S, ...]`` by ``L⁻¹``, where ``S = L Lᵀ``. A pivot lost in rounding gives a zero row.

    A large matrix goes panel by panel, so that most of the work is one product for each panel.
    """
    size, limits = len(covariance), torch.finfo(rows.dtype)
    floors = (diagonal(covariance.detach()) * (4 * limits.eps)).clamp_min_(limits.tiny).unbind(0)
    if size <= SMALL:
        return _eliminate_panel(rows, floors)
    panels, scales, width = [], [], rows.shape[1]
    for start in range(0, size, _PANEL):
        count = min(_PANEL, size - start)
        panel, own = _eliminate_panel(rows[:count].contiguous(), floors[start : start + count])
        panels.append(join([panel.new_zeros(count, width - panel.shape[1], *panel.shape[2:]), panel], 1))
        scales += own
        if start + count < size:
            rows = matmul(transpose(panel[:, count : size - start]), panel[:, count:], rows[count:, count:], -1)
    return torch.cat(panels), scales


def _eliminate_panel(rows: Tensor, floors: Sequence[Tensor]) -> tuple[Tensor, list[Tensor]]:
    done, scales = [], []
    for index, floor in enumerate(floors):
        row = rows[0]
        pivot = row[index]
        scales.append(pivot.masked_fill(pivot <= floor, math.inf).rsqrt())
        done.append(row * scales[-1])
        if index + 1 < len(floors):
            rows = torch.addcmul(rows[1:], done[-1][index + 1 : len(floors)].unsqueeze(1), done[-1], value=-1)
    return torch.stack(done), scales


def _lower_triangle(size: int, like: Tensor) -> Tensor:
    return torch.ones(size, size, dtype=like.dtype, device=like.device).tril_().view(size, size, *[1] * (like.ndim - 2))


def lapack_cholesky(covariance: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Factor ``(..., n, n)``, batch first. Returns ``L``, a new matrix that equals ``L Lᵀ``, and whether it is sound.

    That matrix is the input with its variances raised a little, so that a singular one factors. Where rounding has
    left it indefinite all the same, it is unsound: the variances alone, so that the track can go on.
    """
    variances = covariance.diagonal(0, -2, -1)
    absent = variances <= 0
    raised = (variances * (1 + torch.finfo(covariance.dtype).eps ** 0.75)).masked_fill(absent, 1.0)
    repaired = covariance.clone(memory_format=torch.contiguous_format)
    repaired.diagonal(0, -2, -1).copy_(raised)
    upper, info = torch.linalg.cholesky_ex(repaired.mT, upper=True)  # LAPACK's column-major U is a row-major L
    sound = (info == 0).unsqueeze(-1)
    scales = torch.where(sound, upper.diagonal(0, -2, -1), raised.sqrt()).masked_fill(absent, 0.0)
    kept = sound.unsqueeze(-1).to(covariance.dtype)
    factor = upper.mT * kept if upper.requires_grad else upper.mT.mul_(kept)
    factor.diagonal(0, -2, -1).copy_(scales)
    repaired.mul_(kept).diagonal(0, -2, -1).copy_(raised.masked_fill(absent, 0.0))
    return factor, repaired, sound.squeeze(-1)


def triangularize(*blocks: Tensor, roundings: float = 4) -> Tensor:
    """The Cholesky factor of ``A Aᵀ`` for ``A = [blocks]``, by modified Gram-Schmidt, without forming ``A Aᵀ``.

    A row that lies within some ``roundings`` of those before it gives a zero column.
    """
    rows = join(blocks, 1)
    size, limits = rows.shape[0], torch.finfo(rows.dtype)
    floors = (rows.detach().square().sum(1) * (roundings * limits.eps) ** 2).clamp_min_(limits.tiny)
    columns = []
    for index in range(size):
        squared = rows[0].square().sum(0)
        direction = rows[0] * squared.masked_fill(squared <= floors[index], math.inf).rsqrt()
        column = (rows * direction).sum(1)
        columns.append(torch.cat([column.new_zeros(index, *column.shape[1:]), column]))
        rows = torch.addcmul(rows[1:], column[1:].unsqueeze(1), direction, value=-1)
    return torch.stack(columns, 1)
