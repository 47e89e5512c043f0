"""A smoothness penalty on the coefficients, with its strength and its length chosen from the data."""

import functools
import itertools
import math

import torch
from torch import Tensor

from hybridfilt.learning.field.expectation import Statistics
from hybridfilt.learning.field.maximization import steadied

_LENGTHS = (1 / 8, 1 / 4, 1 / 2, 1)  # as shares of the grid's longest side
_DECADES = (-7.0, 1.0)  # of the strength, from the one that halves the best-known shape


class Smoothness:
    """The penalty ``strength (|∇U|² + 2 length² |∇²U|² + length⁴ |∇³U|²)``, summed over the ``grid`` by differences.

    It makes the force a smooth random field that is much the same over ``length``. A further term fixes the
    potential's mean, of which the data say nothing.
    """

    def __init__(self, grid: tuple[int, ...], device: torch.device) -> None:
        self._orders = [_roughness(grid, order).to(device) for order in (1, 2, 3)]
        self._lengths = torch.tensor(_LENGTHS, dtype=torch.float64, device=device) * max(max(grid) - 3, 1)
        factors = torch.linalg.cholesky(self._matrix(self._lengths[:, None, None]))
        self._whitening = torch.linalg.inv(factors)

    def _matrix(self, length: Tensor) -> Tensor:
        first, second, third = self._orders
        return first + 2 * length**2 * second + length**4 * third + 1 / len(first)

    def mild(self) -> Tensor:
        """A penalty to start from."""
        return self._matrix(self._lengths[0])

    def choose(self, coefficients: Tensor, statistics: Statistics, penalty: Tensor) -> Tensor:
        """The next penalty ``(groups, splines, splines)``, after the current one.

        It is the most likely one in the E-step's regression, where the data count for less as far as whole tracks
        disagree more than their steps would explain.
        """
        information = statistics.information
        excess = overdispersion(information, statistics.scatter, penalty)
        pull = statistics.score + (information @ coefficients.unsqueeze(-1)).squeeze(-1)
        return excess[:, None, None] * self.most_likely(information / excess[:, None, None], pull / excess[:, None])

    def most_likely(self, information: Tensor, pull: Tensor) -> Tensor:
        """The penalty ``(groups, splines, splines)`` for the log-likelihood ``θᵀ pull - θᵀ information θ / 2``.

        Strength and length are averaged, as logarithms, under their marginal likelihood.
        """
        whitening, pull = self._whitening, pull.unsqueeze(-1)
        sizes, shapes = torch.linalg.eigh(whitening @ information.unsqueeze(1) @ whitening.mT)
        signal, sizes = shapes.mT @ (whitening @ pull.unsqueeze(1)), sizes.clamp_min(0).unsqueeze(-1)
        decades = torch.linspace(*_DECADES, 65, dtype=sizes.dtype, device=sizes.device)
        strengths = sizes.amax(2, keepdim=True).clamp_min(1e-9) * 10**decades
        evidence = (signal.square() / (sizes + strengths) - (sizes / strengths).log1p()).sum(2) / 2
        weights = evidence.flatten(1).softmax(1).view_as(evidence)  # (groups, lengths, strengths)
        choices = (strengths.squeeze(2), self._lengths[:, None])
        strength, length = ((weights * value.log()).sum((1, 2), keepdim=True).exp() for value in choices)
        return strength * self._matrix(length)


def log_evidence(coefficients: Tensor, statistics: Statistics, penalty: Tensor) -> Tensor:
    """The log-likelihood ``(groups,)`` with the coefficients integrated out, by Laplace's approximation."""
    cost = (coefficients.unsqueeze(1) @ penalty @ coefficients.unsqueeze(2)).flatten()
    return statistics.log_likelihood - (cost + (statistics.information + penalty).logdet() - penalty.logdet()) / 2


def overdispersion(information: Tensor, scatter: Tensor, penalty: Tensor) -> Tensor:
    """How many times more the tracks' scores vary than the model says, in the shapes that are fitted; at least 1."""
    inverse = torch.linalg.inv(steadied(information + penalty))
    found, expected = ((inverse * matrix).sum((-2, -1)) for matrix in (scatter, information))
    return (found / expected.clamp_min(1e-12)).clamp_min(1.0)


def _roughness(grid: tuple[int, ...], order: int) -> Tensor:
    """The sum of the squares of all differences of that order, as a quadratic form."""
    total = torch.zeros(math.prod(grid), math.prod(grid), dtype=torch.float64)
    for axes in itertools.product(range(len(grid)), repeat=order):
        steps = [torch.eye(size, dtype=torch.float64).diff(axes.count(axis), 0) for axis, size in enumerate(grid)]
        total += functools.reduce(torch.kron, [step.T @ step for step in steps])
    return total
