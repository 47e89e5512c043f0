"""Products and factorisations of matrices ``(..., rows, columns)``: unrolled if small, else by BLAS and LAPACK."""

import functools
import operator
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.lowering.arrays import Array, Arrays
from hybridfilt.native.lowering.formulas import is_nan, sqrt, unequal, where
from hybridfilt.native.lowering.graph import ONE, ZERO

# A product with fewer multiplications, rows, columns or terms in each sum is faster as a plain loop than in BLAS.
_LEAST_PRODUCTS, _LEAST_SIDE, _LEAST_INNER = 4096, 8, 4
_LARGEST_UNROLLED = 6  # in a step that has loops, a larger matrix is factored by LAPACK
_MOST_CALLS = 64  # for one batch of matrices


class BlasLayout(NamedTuple):
    """How a matrix lies in its buffer, in the terms of BLAS: ``leading`` is its leading dimension."""

    offset: int
    transposed: bool
    leading: int


def product(arrays: Arrays, left: Array, right: Array) -> Array:
    (rows, inner), columns = left.shape[-2:], right.shape[-1]
    if not inner:
        return np.zeros((*left.shape[:-1], columns), np.int64)
    large = rows * inner * columns >= max(_LEAST_PRODUCTS, arrays.largest) and min(rows, columns) >= _LEAST_SIDE
    if large and inner >= _LEAST_INNER and left[..., 0, 0].size <= _MOST_CALLS:
        return _each(functools.partial(_blas_product, arrays), left, right)[0]
    return arrays.reduce(operator.add, operator.mul, left[..., :, None, :], right.swapaxes(-1, -2)[..., None, :, :])


def _blas_product(arrays: Arrays, left: Array, right: Array) -> tuple[Array]:
    """BLAS stores by columns, so it is asked for the transposed product."""
    (rows, inner), columns = left.shape, right.shape[1]
    first, first_layout = _for_blas(arrays, right.T)
    second, second_layout = _for_blas(arrays, left.T)
    detail = (columns, rows, inner, first_layout, second_layout)
    buffer = arrays.graph.buffer(rows * columns, "gemm", (first, second), detail)
    return (arrays.cells(buffer).reshape(rows, columns),)


def _for_blas(arrays: Arrays, matrix: Array) -> tuple[int, BlasLayout]:
    """The buffer that holds ``matrix``, and its layout there. It is copied if BLAS cannot read it where it lies."""
    (rows, columns), (node, offset, (down, across)) = matrix.shape, arrays.strided(matrix)
    if offset is not None and down == 1 and across >= rows:
        return node, BlasLayout(offset, False, across)
    if offset is not None and across == 1 and down >= columns:
        return node, BlasLayout(offset, True, down)
    return arrays.buffer(matrix), BlasLayout(0, True, columns)


def cholesky(arrays: Arrays, matrix: Array, *, upper: bool = False, check_errors: bool = False) -> tuple[Array, Array]:
    """The factor, and 0 or the number of the first pivot that is not positive."""
    if check_errors:
        raise Unsupported("it checks a factorisation for errors, which reads a value")
    lower = matrix.swapaxes(-1, -2) if upper else matrix
    if _unrolls(arrays, lower):
        factor, info = _unrolled_cholesky(arrays, lower)
    else:
        factor, info = _each(functools.partial(_lapack_cholesky, arrays), lower)
    return factor.swapaxes(-1, -2) if upper else factor, info


def _unrolled_cholesky(arrays: Arrays, matrix: Array) -> tuple[Array, Array]:
    factor, info = np.zeros_like(matrix), np.zeros(matrix.shape[:-2], np.int64)
    for index in range(matrix.shape[-1]):
        known = product(arrays, factor[..., index:, :index], factor[..., index, :index, None])[..., 0]
        column = arrays.map(operator.sub, matrix[..., index:, index], known)
        pivot = column[..., 0]
        info = arrays.map(lambda info, pivot, n: where(unequal(info, 0) | (pivot > 0), info, n), info, pivot, index + 1)
        scale = arrays.map(lambda info, pivot: where(info, 0, 1 / sqrt(pivot)), info, pivot)
        factor[..., index:, index] = arrays.map(operator.mul, column, scale[..., None])
    return factor, info


def _lapack_cholesky(arrays: Arrays, matrix: Array) -> tuple[Array, Array]:
    size = len(matrix)
    given = arrays.buffer(np.tril(matrix).T)
    cells = arrays.cells(arrays.graph.buffer(size * size + 1, "potrf", [given], (size,)))  # the factor, then its info
    factor = cells[:-1].reshape(size, size).T
    # OpenBLAS lets a NaN through as a success.
    return factor, arrays.map(lambda info, last: where(is_nan(last), size, info), cells[-1], factor[-1, -1])


def solve_triangular(
    arrays: Arrays, matrix: Array, right: Array, *, upper: bool, left: bool = True, unitriangular: bool = False
) -> Array:
    if not left:
        transposed = (part.swapaxes(-1, -2) for part in (matrix, right))
        return solve_triangular(arrays, *transposed, upper=not upper, unitriangular=unitriangular).swapaxes(-1, -2)
    if unitriangular:
        matrix = np.where(np.eye(matrix.shape[-1], dtype=bool), ONE, matrix)
    batch = np.broadcast_shapes(matrix.shape[:-2], right.shape[:-2])
    matrix, right = (np.broadcast_to(part, (*batch, *part.shape[-2:])) for part in (matrix, right))
    if not _unrolls(arrays, matrix):
        return _each(functools.partial(_blas_solve, arrays, upper), matrix, right)[0]
    solution, size = np.zeros_like(right), matrix.shape[-1]
    for index in reversed(range(size)) if upper else range(size):
        done = slice(index + 1, size) if upper else slice(index)
        known = product(arrays, matrix[..., index, None, done], solution[..., done, :])[..., 0, :]
        inverse = arrays.map(lambda pivot: 1 / pivot, matrix[..., index, index, None])
        solution[..., index, :] = arrays.map(lambda b, s, scale: (b - s) * scale, right[..., index, :], known, inverse)
    return solution


def _blas_solve(arrays: Arrays, upper: bool, matrix: Array, right: Array) -> tuple[Array]:
    """Solves ``Xᵀ Aᵀ = Bᵀ``, so that the solution is stored by rows."""
    triangle, layout = _for_blas(arrays, matrix.T)
    is_stored_upper = upper == layout.transposed  # Aᵀ has the other triangle, unless its layout transposes it back
    detail = (*right.shape[::-1], layout, is_stored_upper)
    buffer = arrays.graph.buffer(right.size, "trsm", (triangle, arrays.buffer(right)), detail)
    return (arrays.cells(buffer).reshape(right.shape),)


def eigh(arrays: Arrays, matrix: Array, triangle: str = "L", with_vectors: bool = True) -> tuple[Array, Array]:
    """The rising eigenvalues of a symmetric matrix, and its eigenvectors as columns."""

    def one(lower: Array) -> tuple[Array, Array]:
        size = len(lower)
        given = arrays.buffer(np.tril(lower).T)
        # The buffer holds the eigenvectors, then the eigenvalues, then LAPACK's workspace of 3 * size numbers.
        cells = arrays.cells(arrays.graph.buffer(size * size + 4 * size, "syev", [given], (size, with_vectors)))
        return cells[size * size :][:size], cells[: size * size].reshape(size, size).T

    values, vectors = _each(one, matrix if triangle == "L" else matrix.swapaxes(-1, -2))
    return values, vectors if with_vectors else np.full(0, ZERO)


def _unrolls(arrays: Arrays, matrix: Array) -> bool:
    return matrix.shape[-1] <= _LARGEST_UNROLLED or matrix.shape[-1] ** 2 <= arrays.largest


def _each(function: Callable[..., tuple[Array, ...]], *matrices: Array) -> tuple[Array, ...]:
    """``function`` of each matrix of a batch."""
    batch = matrices[0].shape[:-2]
    if np.prod(batch) > _MOST_CALLS:
        raise Unsupported("it factors a large batch of matrices for each track")
    found = [function(*(matrix[index] for matrix in matrices)) for index in np.ndindex(batch)]
    return tuple(np.stack(parts).reshape((*batch, *parts[0].shape)) for parts in zip(*found, strict=True))
