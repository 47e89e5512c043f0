"""The best linear state-space model of some records, and the choice of its order."""

import statistics
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.core.settings import check_count
from hybridfilt.data.tracks import Tracks
from hybridfilt.learning.identification.judge import Judge
from hybridfilt.learning.identification.marquardt import LevenbergMarquardt, fit_starts
from hybridfilt.learning.identification.records import Records, records_of
from hybridfilt.learning.identification.shooting import Shooting, stable_length
from hybridfilt.learning.identification.subspace import Structure, first_guesses, may_integrate, shows_feedthrough
from hybridfilt.learning.sharing import OneProcess
from hybridfilt.models.dynamics.state_space import StateSpace
from hybridfilt.models.model import Model

_ROWS, _ITERATIONS = 16_000, 20  # of the short fit by which first guesses are compared
_HIGHEST_ORDER, _PATIENCE, _GAIN = 12, 3, 0.02  # orders without a gain of 2% end the search
_TIE = 0.005
_NEARLY_ONE = 0.02  # a pole that may be an integrator
# Friction gives a linear model of a drive large errors, and a pole just off 1 fits some of them by chance. A network
# then cannot stop the drift. So an exact integrator may have a loss that is higher by this much.
_FOR_AN_INTEGRATOR = 1.0


@dataclass(frozen=True)
class FromData:
    """Stands for a `StateSpace` that `train` is to find in the data. See `state_space`."""

    order: int | None = None
    feedthrough: bool | None = None
    integrated: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.order is not None:
            check_count(self.order, "physics.order")
        if self.feedthrough is not None and not isinstance(self.feedthrough, bool):
            raise InputError(f"physics.feedthrough={self.feedthrough} is not allowed; give true or false.")


class Candidate(NamedTuple):
    model: Model
    structure: Structure
    length: int  # of the windows that it was fitted in


@torch.no_grad()
def linear_model(wanted: FromData, tracks: Tracks, trains: Tensor, validates: Tensor | None) -> Model:
    """The model that the rows in the mask ``trains`` give. Those in ``validates`` settle what is left open."""
    if wanted.order is None and validates is None:
        raise InputError("The order is chosen on validation rows; set physics.order, or validation above 0.")
    if strangers := [name for name in wanted.integrated or () if name not in tracks.axes]:
        raise InputError(unknown("output in physics.integrated", strangers[0], tracks.axes))
    search, feedthrough = _Search(tracks, trains, validates), wanted.feedthrough
    if feedthrough is None:
        feedthrough = shows_feedthrough(search.records(True, trains))
    structure = Structure(tracks.axes, wanted.order or 1, feedthrough)
    best = search.fit(structure) if wanted.order else search.lowest_order(structure)
    if wanted.integrated:
        best = search.fit(_integrating(best.structure, wanted.integrated))
    for index, name in enumerate(tracks.axes) if wanted.integrated is None else ():
        has_slow_mode = (_poles(best.model) - 1).abs().min() < _NEARLY_ONE
        if has_slow_mode and may_integrate(search.records(feedthrough, trains).leading(3 * _ROWS), index):
            best = search.better(search.fit(_integrating(best.structure, [name])), best, -_FOR_AN_INTEGRATOR)
    if wanted.feedthrough is None and feedthrough:  # feedback can pass for feedthrough, but not in a simulation
        best = search.better(search.fit(best.structure._replace(feedthrough=False)), best, _GAIN)
    return best.model


def _integrating(structure: Structure, outputs: Sequence[str]) -> Structure:
    """An output that is integrated is a state itself, and counts towards the order."""
    order = max(1, structure.order - len(outputs))
    return structure._replace(order=order, integrated=(*structure.integrated, *outputs))


@dataclass(frozen=True)
class _Search:
    tracks: Tracks
    trains: Tensor
    validates: Tensor | None

    def records(self, feedthrough: bool, rows: Tensor) -> Records:
        return records_of(replace(self.tracks, feedthrough=feedthrough), rows, even=True)

    def fit(self, structure: Structure) -> Candidate:
        return _best_guess(self.records(structure.feedthrough, self.trains), structure)

    def loss(self, candidate: Candidate, length: int) -> float:
        rows = self.trains if self.validates is None else self.validates
        return _loss(candidate.model, self.records(candidate.structure.feedthrough, rows), length)

    def better(self, challenger: Candidate, holder: Candidate, gain: float) -> Candidate:
        """``challenger``, if its loss is lower by at least ``gain``."""
        length = max(challenger.length, holder.length)
        return challenger if self.loss(challenger, length) < self.loss(holder, length) - gain else holder

    def lowest_order(self, structure: Structure) -> Candidate:
        """The one of the lowest order whose loss is about the best."""
        highest = min(_HIGHEST_ORDER, int(self.records(False, self.trains).lengths.max()) // 4)
        found: list[Candidate] = []
        while True:
            found.append(self.fit(structure._replace(order=len(found) + 1)))
            losses = [self.loss(candidate, found[-1].length) for candidate in found]
            lowest = next(index for index, loss in enumerate(losses) if loss <= min(losses) + _GAIN)
            if len(found) >= min(lowest + 1 + _PATIENCE, highest):
                return found[lowest]


def _best_guess(records: Records, structure: Structure) -> Candidate:
    """A linear model's error has local minima, so each first guess gets a short fit."""
    guesses = list(first_guesses(records.leading(3 * _ROWS), structure))
    length = stable_length(statistics.median(map(_spectral_radius, guesses)))
    for model in guesses:
        windows = Shooting(*_arguments(model, records, length))
        fit_starts(windows, model, 3)
        solver = LevenbergMarquardt([{"params": list(model.parameters())}], model, windows, OneProcess())
        for _ in range(_ITERATIONS):
            solver.step()
    losses = [_loss(model, records, length) for model in guesses]
    equals = [model for model, loss in zip(guesses, losses, strict=True) if loss <= min(losses) + _TIE]
    return Candidate(min(equals, key=_spectral_radius), structure, length)  # a slow mode that gains nothing is spurious


def _poles(model: Model) -> Tensor:
    assert isinstance(model.dynamics, StateSpace)
    return torch.linalg.eigvals(model.dynamics.matrix)


def _spectral_radius(model: Model) -> float:
    return float(_poles(model).abs().max())


def _loss(model: Model, records: Records, length: int) -> float:
    return Judge(*_arguments(model, records, length)).loss(model, 5)


def _arguments(model: Model, records: Records, length: int) -> tuple[Records, int, Tensor]:
    """For windows on the leading rows. A linear model finds its starts from any guess."""
    records = records.leading(_ROWS)
    return records, max(length, 4 * model.dynamics.size), model.prior_mean.expand(len(records.dt), -1)
