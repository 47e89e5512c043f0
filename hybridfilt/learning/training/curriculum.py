"""Multiple shooting on ever longer windows.

Long windows weigh what a free simulation gets wrong in the end, so the last ones are as long as the plant's stability
allows. Short ones find the right valley from a poor start, since no error has time to grow. They can also lead a good
start astray, because their free starts hide much of the error. So both ways get a short trial.
"""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.part import reference_tensor
from hybridfilt.filters.base import Filter
from hybridfilt.learning.identification.judge import Judge
from hybridfilt.learning.identification.records import Records, records_of
from hybridfilt.learning.identification.shooting import LENGTHS, Shooting, stable_length
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.shooting_stage import MarquardtStage, ShootingStage
from hybridfilt.learning.training.split import TRAINING, VALIDATION, Split
from hybridfilt.learning.training.stage import Driver, Fitted
from hybridfilt.models.dynamics.state_space import state_space_in
from hybridfilt.models.model import model_of

_SHORT_EPOCHS, _SHORT_ROWS = 10, 25_000  # the most for a trial
_SHORT_PATIENCE, _SHORT_PROGRESS = 2, 0.05  # a trial goes on only while its loss falls fast
_FAR_BEHIND = math.log(2)  # twice the error
_MOST_PADDING = 3  # cells of the windows for each row


class Curriculum:
    """Trains the model of ``estimator``. The filter itself only makes the first guess at the states."""

    def __init__(self, estimator: Filter, data: Split, options: Options, driver: Driver, by_marquardt: bool) -> None:
        self.model, self.options, self.driver = model_of(estimator), options, driver
        self._kind = MarquardtStage if by_marquardt else ShootingStage
        even, roles = state_space_in(self.model) is not None, (TRAINING, VALIDATION if options.validation else TRAINING)
        self.records = [records_of(data.tracks, data.roles == role, even) for role in roles]
        self.states = [guessed_states(estimator, records) for records in self.records]
        self.trained: Shooting | None = None

    def run(self, name: str, groups: list[dict[str, Any]], epochs: int, longest: int | None) -> Fitted:
        """Train on windows of at most ``longest`` rows. If that is None, the plant's memory decides."""
        short, lengths = min(epochs, _SHORT_EPOCHS), self.lengths(longest)
        trial = self._trials(name, groups, short, lengths) if short and groups else []
        reached = lengths[-1]  # a model that began unstable may allow more by now
        while (longer := [length for length in self.lengths(longest) if length > reached]) and short and groups:
            reached = longer[0]
            self.at_length(f"{name}_{reached}", groups, short, reached, _SHORT_ROWS)
        last = self.at_length(name, groups, epochs, reached)
        return Fitted(last.loss, trial + last.history)

    def _trials(self, name: str, groups: list[dict[str, Any]], epochs: int, lengths: list[int]) -> list[float]:
        """Try the longest windows at once, then all ``lengths`` in turn, and keep the better model.

        Returns the validation losses that led up to that model.
        """
        if len(lengths) == 1:
            return self.at_length(f"{name}_{lengths[0]}", groups, epochs, lengths[0], _SHORT_ROWS).history[:-1]
        before = self._snapshot(groups)
        direct = self.at_length(f"{name}_direct", groups, epochs, lengths[-1], _SHORT_ROWS)
        after_direct, to_beat = self._snapshot(groups), self._training_loss(lengths[0])
        _restore(before)
        if self._gradually(name, groups, epochs, lengths, to_beat) + ShootingStage.least_gain < direct.loss:
            return direct.history[:1]
        _restore(after_direct)
        return direct.history[:-1]

    def _gradually(
        self, name: str, groups: list[dict[str, Any]], epochs: int, lengths: list[int], to_beat: float
    ) -> float:
        """The validation loss after the last of ``lengths``.

        It is infinite if the shortest windows, even after training on them, fit far worse than ``to_beat``, which is
        the other trial's loss on them. They have then found no better valley, and the trial is given up.
        """
        physical = [group for group in groups if "weight_decay" not in group]
        if 0 < len(physical) < len(groups):  # or the network would learn what long windows did to the physics
            self.at_length(f"{name}_physics", physical, epochs, lengths[0], _SHORT_ROWS)
        self.at_length(f"{name}_{lengths[0]}", groups, epochs, lengths[0], _SHORT_ROWS)
        if self._training_loss(lengths[0]) > to_beat + _FAR_BEHIND:
            return math.inf
        for length in lengths[1:]:
            fitted = self.at_length(f"{name}_{length}", groups, epochs, length, _SHORT_ROWS)
        return fitted.loss

    def _training_loss(self, length: int) -> float:
        """Of the present model on the rows of a trial, in windows of ``length`` that each have their best start."""
        stage = self.stage("comparison", [], length, _SHORT_ROWS)
        stage.start()
        return stage.training_loss()

    @torch.no_grad()
    def lengths(self, longest: int | None) -> list[int]:
        """From the shortest windows to the longest that the records, and by default the present model, allow."""
        runs, least = self.records[0].lengths, 4 * self.model.dynamics.state_size
        if longest is None:
            probe = Shooting(self.records[0].leading(_SHORT_ROWS), max(LENGTHS[1], least), self.states[0])
            longest = max(stable_length(probe.to(reference_tensor(self.model).device).growth(self.model)), least)
            _warn_if_slow(min(longest, int(runs.max())))
            longest, most_cells = min(longest, int(runs.max())), _MOST_PADDING * runs.sum().clamp_min(_SHORT_ROWS)
            while longest > LENGTHS[0] and longest * (runs / longest).ceil().sum() > most_cells:
                longest //= 2
        longest = min(longest, int(runs.max()))
        return [*(length for length in LENGTHS if least <= length <= longest / 2), longest]

    def _snapshot(self, groups: list[dict[str, Any]]) -> list[tuple[Tensor, Tensor]]:
        tensors = [*self.states, *(item for group in groups for item in group["params"])]
        return [(tensor, tensor.detach().clone()) for tensor in tensors]

    def stage(self, name: str, groups: list[dict[str, Any]], length: int, rows: int | None = None) -> ShootingStage:
        """On windows of ``length``. With ``rows`` it is a trial, on that many leading rows of the records."""
        records = self.records if rows is None else [records.leading(rows) for records in self.records]
        trained, judged = Shooting(records[0], length, self.states[0]), Judge(records[1], length, self.states[1])
        stage = self._kind(name, self.model, groups, trained, judged, self.options, self.driver)
        if rows is not None:
            stage.options, stage.progress = replace(self.options, patience=_SHORT_PATIENCE), _SHORT_PROGRESS
        return stage

    def at_length(
        self, name: str, groups: list[dict[str, Any]], epochs: int, length: int, rows: int | None = None
    ) -> Fitted:
        """Fit one `stage`. It leaves better guesses at the states."""
        stage = self.stage(name, groups, length, rows)
        fitted, self.length, self.trained = stage.fit(epochs), length, stage.trained
        with torch.no_grad():
            for own, states in zip((stage.trained, stage.judged.leading), self.states, strict=True):
                found = own.states(self.model).cpu()
                states[: len(found)] = torch.where(found.isfinite(), found, states[: len(found)])
        return fitted


def _warn_if_slow(length: int) -> None:
    """An eager loop pays for each row of a window, and little for the number of windows."""
    for path in native.last_loops():
        if path.loop == "sensitivities" and not path.native and length > LENGTHS[1]:
            warnings.warn(f"{path} Training will be slow; training.window={LENGTHS[1]} is faster.", stacklevel=1)


@torch.no_grad()
def _restore(snapshot: list[tuple[Tensor, Tensor]]) -> None:
    for tensor, value in snapshot:
        tensor.copy_(value)


@torch.no_grad()
def guessed_states(estimator: Filter, records: Records) -> Tensor:
    """``(rows, n)``: the filter's estimate at each row, or the prior's mean where that fails."""
    model = model_of(estimator)
    states = model.prior.mean.cpu().repeat(len(records.dt), 1)
    for rows, batch in records.padded():
        means = estimator(batch.measurements, dt=batch.dt, control=batch.control, lengths=batch.lengths).mean
        found = batch.flatten(means).cpu().tile(model.dynamics.lags)
        states[rows] = torch.where(found.isfinite(), found, states[rows])
    return states
