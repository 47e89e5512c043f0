"""Trains one model by the loss and the optimiser that the options choose."""

from dataclasses import dataclass, field
from typing import Any

import torch

from hybridfilt import native
from hybridfilt.core.constraints import freeze
from hybridfilt.core.errors import InputError
from hybridfilt.learning.identification.marquardt import has_foreign_parametrization
from hybridfilt.learning.identification.uncertainty import ParameterEstimate, estimates
from hybridfilt.learning.parts import MakeFilter
from hybridfilt.learning.training.curriculum import Curriculum
from hybridfilt.learning.training.filter_stage import FilterStage
from hybridfilt.learning.training.noise import tune_noise
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import TRAINING, Split
from hybridfilt.learning.training.stage import Driver, Fitted, Stage
from hybridfilt.models.dynamics.state_space import state_space_in
from hybridfilt.models.model import Model

Groups = list[dict[str, Any]]

_MOST_FOR_MARQUARDT = 3000  # numbers; a step's time grows with their square
_POLISH = 0.1  # of Adam's learning rates, after Levenberg-Marquardt


@dataclass
class Stages:
    """What all stages of one training share.

    Attributes:
        window: the rows of a window in the last training by simulation.
        estimates: the physics' parameters, from the last training by simulation that had no network.
    """

    data: Split
    options: Options
    make_filter: MakeFilter
    driver: Driver
    window: int | None = None
    estimates: dict[str, ParameterEstimate] = field(default_factory=dict)

    @native.own_ledger(long_run=True)
    def run(self, name: str, model: Model, groups: Groups, epochs: int) -> Fitted:
        """Train the optimiser's ``groups`` of parameters, and leave ``model`` frozen at its best validation loss."""
        by_marquardt = self._by_marquardt(model, groups)
        if self.options.loss == "simulation":
            fitted = self._by_simulation(name, model, groups, epochs, by_marquardt)
        else:
            if by_marquardt and epochs and self._start_by_simulation(name, model, groups, epochs):
                groups = [group | {"lr": group["lr"] * (1 if _is_noise(group) else _POLISH)} for group in groups]
            fitted = self._filter_stage(name, model, groups).fit(epochs)
        freeze(model.cpu())
        return fitted

    @native.own_ledger(long_run=True)
    def loss_to_beat(self, model: Model, loss: float, window: int | None) -> float:
        """``loss``, which ``model`` had in windows of ``window`` rows, in the windows of the last training."""
        if self.window is None or window == self.window:
            return loss
        return self._curriculum(model, False).at_length("rival", [], 0, self.window).loss

    def single(self, name: str, model: Model, groups: Groups) -> Stage:
        """The last stage of `run` alone, for a loop of the caller's own."""
        if self.options.loss != "simulation":
            if self.options.optimizer == "levenberg_marquardt":
                raise InputError("Within one Trainer, Levenberg-Marquardt needs loss='simulation'.")
            return self._filter_stage(name, model, groups)
        curriculum = self._curriculum(model, self._by_marquardt(model, groups))
        length = curriculum.lengths(self.options.window)[-1]
        return curriculum.stage(name, [group for group in groups if not _is_noise(group)], length)

    def _by_marquardt(self, model: Model, groups: Groups) -> bool:
        chosen, count = self.options.optimizer, sum(item.numel() for group in groups for item in group["params"])
        drops_out = any(isinstance(part, torch.nn.Dropout) and part.p > 0 for part in model.modules())
        possible = not (drops_out or has_foreign_parametrization(model)) and self.driver.dtype == torch.float64
        if chosen == "levenberg_marquardt" and not possible:
            raise InputError(
                "Levenberg-Marquardt takes no dropout, float32 or torch parametrizations; set training.optimizer=adam."
            )
        if chosen != "auto":
            return chosen == "levenberg_marquardt"
        suits = self.options.loss == "simulation" or state_space_in(model) is not None
        return suits and possible and count <= _MOST_FOR_MARQUARDT

    def _filter_stage(self, name: str, model: Model, groups: Groups) -> FilterStage:
        return FilterStage(name, self.make_filter(model), groups, self.data, self.options, self.driver)

    def _curriculum(self, model: Model, by_marquardt: bool) -> Curriculum:
        return Curriculum(self.make_filter(model), self.data, self.options, self.driver, by_marquardt)

    def _by_simulation(self, name: str, model: Model, groups: Groups, epochs: int, by_marquardt: bool) -> Fitted:
        """A simulation knows no noise, so the noise levels are tuned afterwards."""
        curriculum, moving = self._curriculum(model, by_marquardt), [item for item in groups if not _is_noise(item)]
        fitted = curriculum.run(name, moving, epochs, self.options.window)
        self.window = curriculum.length
        if moving and curriculum.trained is not None and not any("weight_decay" in group for group in moving):
            self.estimates = estimates(
                model, [item for group in moving for item in group["params"]], curriculum.trained
            )
        if "prior.mean" in self.options.learn and curriculum.trained is not None:
            first_states = curriculum.trained.starts[: model.prior_mean.shape[-1], curriculum.trained.opens_track]
            model.prior_mean = first_states.mean(-1).to(model.prior_mean)
        self._tune_noise(model, groups)
        return fitted

    def _start_by_simulation(self, name: str, model: Model, groups: Groups, epochs: int) -> bool:
        """Fit simulations a few forecasts long by Levenberg-Marquardt. Keep that if it lowers the validation loss."""
        learned = [item for group in groups for item in group["params"]]
        before, loss = [item.detach().clone() for item in learned], self._filter_stage(name, model, []).fit(0).loss
        moving, length = [group for group in groups if not _is_noise(group)], max(32, 4 * self.options.horizon)
        self._curriculum(model, True).run(f"{name}_simulation", moving, epochs, length)
        self._tune_noise(model, groups)
        if self._filter_stage(name, model, []).fit(0).loss < loss:
            return True
        with torch.no_grad():
            for item, value in zip(learned, before, strict=True):
                item.copy_(value)
        return False

    def _tune_noise(self, model: Model, groups: Groups) -> None:
        levels = [item for group in groups if _is_noise(group) for item in group["params"]]
        tune_noise(self.make_filter(model), levels, self.data.sample(TRAINING))


def _is_noise(group: dict[str, Any]) -> bool:
    return group["name"].endswith("noise")
