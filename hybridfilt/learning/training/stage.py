"""One stage of training, and a plain loop that runs it.

Every process draws the same windows and works on its share of them. Sums are taken over all processes before they
are combined, so any number of processes takes the same steps, to rounding.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import LRScheduler, ReduceLROnPlateau

from hybridfilt.core.gaussian import generator_for
from hybridfilt.core.settings import check_count
from hybridfilt.learning.sharing import OneProcess
from hybridfilt.learning.training.optimizers import optimizer_for, schedule_for
from hybridfilt.learning.training.options import Options


class Fitted(NamedTuple):
    """The loss of the weights that were kept, and the validation loss before training and after each epoch."""

    loss: float
    history: list[float]


class Driver(OneProcess):
    """Runs stages in this one process on the CPU. A subclass may share them among processes, log and resume them."""

    dtype = torch.float64
    split_ignores_horizon = True  # as in `split`

    def __init__(self, seed: int) -> None:
        self.seed = check_count(seed, "seed", 0)
        self.generator = torch.Generator().manual_seed(seed)

    def new_generator(self, key: str) -> torch.Generator:
        return generator_for(self.seed, key)

    def run(self, stage: "Stage", epochs: int) -> int:
        """Train, and return the number of steps taken."""
        (optimizer, schedule), steps = stage.optimizer(epochs * stage.options.steps), 0
        for _ in range(epochs):
            stage.start_epoch()
            for _ in range(stage.options.steps):
                optimizer.zero_grad()
                stage.batch_loss().backward()
                stage.drop_unsound_gradient(optimizer)
                optimizer.step()
                if not isinstance(schedule, ReduceLROnPlateau):
                    schedule.step()
                steps += 1
            stage.judge()
            if isinstance(schedule, ReduceLROnPlateau):
                schedule.step(stage.history[-1])
            if stage.stalled():
                break
        return steps


class Stage(nn.Module):
    """Trains the optimiser's ``groups`` of parameters. A subclass says what the loss is."""

    least_gain = 0.0  # by which an epoch has to beat the best so far
    progress = 0.003  # the least fall in the validation loss that is worth going on for

    def __init__(self, name: str, groups: list[dict[str, Any]], options: Options, driver: Driver) -> None:
        super().__init__()
        self.name, self.groups, self.options, self.driver = name, groups, options, driver
        self.learned: list[nn.Parameter] = [parameter for group in groups for parameter in group["params"]]
        self.history: list[float] = []
        self.best: list[Tensor] = []
        self.best_loss, self.skipped = math.inf, 0

    def begin(self) -> None:
        """Give every window its start."""
        raise NotImplementedError

    def begin_epoch(self) -> None:
        raise NotImplementedError

    def batch_loss(self) -> Tensor:
        """The loss of the next batch, with this process's part of its gradient."""
        raise NotImplementedError

    def validation_loss(self) -> float:
        """In nats for each measured component. A difference of 0.01 is 1% of the RMS error, whatever the units."""
        raise NotImplementedError

    def kept(self) -> list[Tensor]:
        """The tensors that go back to the best epoch's values at the end."""
        return list(self.learned)

    def fit(self, epochs: int) -> Fitted:
        """Train, and go back to the best validation loss. The model as it came is what training has to beat."""
        self.start()
        if epochs and self.groups and self.skipped_too_many(steps := self.driver.run(self, epochs)):
            warnings.warn(
                f"{self.skipped} of {steps} steps on the {self.name} had no finite gradient; keep roots and "
                "logarithms in your physics away from 0, or lower the learning rates.",
                stacklevel=1,
            )
        self.keep_best()
        self.double()
        return Fitted(self.best_loss, self.history)

    def start(self) -> None:
        self.to(self.driver.device, self.driver.dtype).eval()
        self.begin()
        self.judge()

    def start_epoch(self) -> None:
        """Dropout and its like act on the batches alone."""
        self.eval().begin_epoch()
        self.train()

    def keep_best(self) -> None:
        for tensor, best in zip(self.kept(), self.best, strict=True):
            tensor.data = best.to(tensor.device, copy=True)
        self.eval()

    def optimizer(self, steps: int) -> tuple[torch.optim.Optimizer, LRScheduler]:
        optimizer = optimizer_for(self.options.optimizer, self.groups)
        return optimizer, schedule_for(self.options.schedule, optimizer, steps)

    def over_processes(self, sums: Tensor) -> Tensor:
        """The value is the sum over all processes. The gradient is this process's part, which the driver averages."""
        return self.driver.sum(sums) + self.driver.world_size * (sums - sums.detach())

    def zero(self) -> Tensor:
        """Adding this gives every parameter a gradient, as DDP needs: also one that the loss does not use."""
        return 0 * torch.stack([parameter.sum() for parameter in self.parameters() if parameter.requires_grad]).sum()

    def drop_unsound_gradient(self, optimizer: torch.optim.Optimizer) -> None:
        if not all(parameter.grad is not None and parameter.grad.isfinite().all() for parameter in self.learned):
            optimizer.zero_grad()
            self.skipped += 1

    def skipped_too_many(self, steps: int) -> bool:
        return self.skipped > steps / 4

    @torch.no_grad()
    def judge(self) -> None:
        loss = self.eval().validation_loss()
        self.history.append(loss if math.isfinite(loss) else math.inf)
        if self.history[-1] < self.best_loss - self.least_gain or not self.best:
            self.best, self.best_loss = [tensor.detach().clone() for tensor in self.kept()], self.history[-1]

    def stalled(self) -> bool:
        earlier = self.history[: -self.options.patience]
        return bool(self.options.validation and earlier) and self.best_loss > min(earlier) - self.progress
