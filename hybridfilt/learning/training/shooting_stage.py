"""A stage that lowers the error of free simulations, in windows of one length."""

from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import LambdaLR, LRScheduler

from hybridfilt.learning.identification.judge import Judge
from hybridfilt.learning.identification.marquardt import LevenbergMarquardt, fit_starts
from hybridfilt.learning.identification.shooting import Shooting
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.stage import Driver, Stage
from hybridfilt.models.model import Model

_FIRST_FIT, _REFIT = 20, 3  # the most iterations on the starts alone
_FLAT = 0.01  # 1% of the error


class ShootingStage(Stage):
    """By Adam, on batches of windows. Their starts are fitted anew after each epoch."""

    least_gain = 0.005  # less may be luck, and bought with a spurious slow mode

    def __init__(
        self,
        name: str,
        model: Model,
        groups: list[dict[str, Any]],
        trained: Shooting,
        judged: Judge,
        options: Options,
        driver: Driver,
    ) -> None:
        super().__init__(name, groups, options, driver)
        self.model, self.trained, self.judged = model, trained, judged

    def kept(self) -> list[Tensor]:
        return [*self.learned, self.trained.starts, self.judged.leading.starts]

    def begin(self) -> None:
        for windows in (self.trained, self.judged.leading):
            fit_starts(windows, self.model, _FIRST_FIT)

    def begin_epoch(self) -> None:
        self.scale = fit_starts(self.trained, self.model, _REFIT)

    def batch_loss(self) -> Tensor:
        drawn = torch.randperm(self.trained.count, generator=self.driver.generator)[: self.options.batch]
        mine, total = drawn[self.driver.share(len(drawn))], self.zero()
        if len(mine):
            total = total + self.scale.cost(self.trained.errors(self.model, windows=mine)).sum()
        return self.over_processes(total).clamp_min(1e-300).log() / 2

    @torch.no_grad()
    def training_loss(self) -> float:
        """Over all windows, from their present starts."""
        return self.trained.scale(self.trained.errors(self.model)).loss

    def validation_loss(self) -> float:
        return self.judged.loss(self.model, _REFIT)


class MarquardtStage(ShootingStage):
    """By Levenberg-Marquardt, on all windows at once. It moves their starts too."""

    solver: LevenbergMarquardt | None = None

    def optimizer(self, steps: int) -> tuple[torch.optim.Optimizer, LRScheduler]:
        self.solver = LevenbergMarquardt(self.groups, self.model, self.trained, self.driver)
        return self.solver, LambdaLR(self.solver, lambda _: 1.0)

    def begin_epoch(self) -> None:
        """Each step measures the scale of the errors itself."""

    def batch_loss(self) -> Tensor:
        """Only for the log: the solver takes its own derivatives."""
        return self.training_loss() + self.zero()

    def stalled(self) -> bool:
        return super().stalled() or self._is_flat() or (self.solver is not None and self.solver.settled)

    def _is_flat(self) -> bool:
        """Whether the validation loss has hardly moved, up or down, for half the patience.

        These steps have no noise of batches, so a flat loss shows sooner that the search has arrived.
        """
        epochs = max(self.options.patience // 2, 2)
        recent = self.history[-epochs - 1 :]
        return bool(self.options.validation) and len(recent) > epochs and max(recent) - min(recent) < _FLAT
