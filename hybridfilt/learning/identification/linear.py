"""The best linear state-space model of some records, and the choice of its order."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.settings import check_count
from hybridfilt.learning.identification.judge import Judge
from hybridfilt.learning.identification.marquardt import LevenbergMarquardt, fit_starts
from hybridfilt.learning.identification.records import Records
from hybridfilt.learning.identification.shooting import Shooting, stable_length
from hybridfilt.learning.identification.subspace import first_guesses
from hybridfilt.learning.sharing import OneProcess
from hybridfilt.models.dynamics.state_space import StateSpace
from hybridfilt.models.model import Model

_ROWS, _ITERATIONS = 16_000, 20  # of the short fit by which first guesses are compared
_HIGHEST_ORDER, _PATIENCE, _GAIN = 12, 3, 0.02  # orders without a gain of 2% end the search
_TIE = 0.005


@dataclass(frozen=True)
class FromData:
    """Stands for a `StateSpace` that `train` is to find in the data. See `state_space`."""

    order: int | None = None
    feedthrough: bool | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count(self.order, "physics.order")
        if self.feedthrough is not None and not isinstance(self.feedthrough, bool):
            raise InputError(f"physics.feedthrough={self.feedthrough} is not allowed; give true or false.")


def linear_model(
    training: Records, validation: Records | None, order: int | None, names: Sequence[str], feedthrough: bool
) -> Model:
    """Of ``order``, or else of the lowest order whose simulations of the ``validation`` records are about the best."""
    if order is not None:
        return _best_guess(training, order, names, feedthrough)[0]
    if validation is None:
        raise InputError("The order is chosen on validation rows; set physics.order, or validation above 0.")
    found: list[tuple[Model, int]] = []
    while True:
        found.append(_best_guess(training, len(found) + 1, names, feedthrough))
        losses = [_loss(model, validation, found[-1][1]) for model, _ in found]
        lowest = next(index for index, loss in enumerate(losses) if loss <= min(losses) + _GAIN)
        if len(found) >= min(lowest + 1 + _PATIENCE, _HIGHEST_ORDER, int(training.lengths.max()) // 4):
            return found[lowest][0]


@torch.no_grad()
def _best_guess(records: Records, order: int, names: Sequence[str], feedthrough: bool) -> tuple[Model, int]:
    """A linear model's error has local minima, so each first guess gets a short fit. Also the length of its windows."""
    guesses = list(first_guesses(records.leading(3 * _ROWS), order, names, feedthrough))
    length = stable_length(statistics.median(map(_spectral_radius, guesses)))
    for model in guesses:
        windows = Shooting(*_arguments(model, records, length))
        fit_starts(windows, model, 3)
        solver = LevenbergMarquardt([{"params": list(model.parameters())}], model, windows, OneProcess())
        for _ in range(_ITERATIONS):
            solver.step()
    losses = [_loss(model, records, length) for model in guesses]
    equals = [model for model, loss in zip(guesses, losses, strict=True) if loss <= min(losses) + _TIE]
    return min(equals, key=_spectral_radius), length  # a slow mode that gains nothing is spurious


def _spectral_radius(model: Model) -> float:
    assert isinstance(model.dynamics, StateSpace)
    return float(torch.linalg.eigvals(model.dynamics.matrix).abs().max())


def _loss(model: Model, records: Records, length: int) -> float:
    return Judge(*_arguments(model, records, length)).loss(model, 5)


def _arguments(model: Model, records: Records, length: int) -> tuple[Records, int, Tensor]:
    """For windows on the leading rows. A linear model finds its starts from any guess."""
    records = records.leading(_ROWS)
    return records, max(length, 4 * model.dynamics.size), model.prior_mean.expand(len(records.dt), -1)
