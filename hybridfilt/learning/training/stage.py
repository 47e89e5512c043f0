"""One stage of training, and a plain loop that runs it.

Every process draws the same windows and works on its share of them. Sums are taken over all processes before they
are combined, so any number of processes takes the same steps, to rounding.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt import native
from hybridfilt.core.constraints import freeze
from hybridfilt.core.gaussian import generator_for
from hybridfilt.core.settings import check_count
from hybridfilt.filters.base import Filter
from hybridfilt.learning.parts import MakeFilter
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT, TRAINING, VALIDATION, Split
from hybridfilt.learning.training.windows import Sums, Windows
from hybridfilt.models.model import Model

_LIKELIHOOD_SHARE = 0.1  # forecasts depend only on the ratios of the noise levels, so the likelihood sets their scale
_PROGRESS = 0.003  # the least fall in the validation loss that is worth going on for
_MOST_JUDGED = 30_000  # rows that are enough for a validation loss


class Fitted(NamedTuple):
    """The loss of the weights that were kept, and the validation loss before training and after each epoch."""

    loss: float
    history: list[float]


class Driver:
    """Runs stages in this one process on the CPU. A subclass may share them among processes, log and resume them."""

    world_size, device = 1, torch.device("cpu")

    def __init__(self, seed: int) -> None:
        self.seed = check_count(seed, "seed", 0)
        self.generator = torch.Generator().manual_seed(seed)

    def new_generator(self, key: str) -> torch.Generator:
        return generator_for(self.seed, key)

    def share(self, count: int) -> Tensor:
        """This process's part of ``arange(count)``."""
        return torch.arange(count)

    def sum(self, value: Tensor) -> Tensor:
        """The sum over the processes, with no gradient."""
        return value.detach()

    def run(self, stage: "Stage", epochs: int) -> int:
        """Train, and return the number of steps taken."""
        (optimizer, schedule), steps = stage.optimizer(epochs * stage.options.steps), 0
        for _ in range(epochs):
            stage.begin_epoch()
            for _ in range(stage.options.steps):
                optimizer.zero_grad()
                stage.batch_loss().backward()
                stage.drop_unsound_gradient(optimizer)
                optimizer.step()
                schedule.step()
                steps += 1
            stage.judge()
            if stage.stalled():
                break
        return steps


@dataclass(frozen=True)
class Stages:
    """What all stages of one training share."""

    data: Split
    options: Options
    make_filter: MakeFilter
    driver: Driver

    @native.own_ledger(long_run=True)
    def run(self, name: str, model: Model, groups: list[dict[str, Any]], epochs: int) -> Fitted:
        """Train the optimiser's ``groups`` of parameters, and leave ``model`` frozen at its best validation loss."""
        stage = Stage(name, self.make_filter(model), groups, self).to(self.driver.device)
        stage.begin()
        if epochs and groups and stage.skipped_too_many(steps := self.driver.run(stage, epochs)):
            warnings.warn(
                f"{stage.skipped} of {steps} steps on the {name} had no finite gradient; keep roots and "
                "logarithms in your physics away from 0, or lower the learning rates.",
                stacklevel=1,
            )
        for parameter, best in zip(stage.learned, stage.best, strict=True):
            parameter.data = best.to(parameter.device)
        freeze(model.cpu())
        return Fitted(stage.best_loss, stage.history)


class Stage(nn.Module):
    training_rows: Tensor
    judged_rows: Tensor

    def __init__(self, name: str, estimator: Filter, groups: list[dict[str, Any]], shared: Stages) -> None:
        super().__init__()
        data, options = shared.data, shared.options
        self.name, self.estimator, self.groups, self.options, self.driver = (
            name,
            estimator,
            groups,
            options,
            shared.driver,
        )
        self.learned: list[nn.Parameter] = [parameter for group in groups for parameter in group["params"]]
        horizon = options.horizon if options.loss == "forecast" else 0
        self.windows = Windows(data.rows(), options.window, horizon, options.warm_up, estimator._initial(1))
        roles, self.validates = data.roles[data.roles != HELD_OUT], bool(options.validation)
        judged = roles == (VALIDATION if self.validates else TRAINING)
        self.register_buffer("training_rows", roles == TRAINING, persistent=False)
        self.register_buffer("judged_rows", judged & (judged.cumsum(0) <= _MOST_JUDGED), persistent=False)
        self.history: list[float] = []
        self.best, self.best_loss, self.skipped = self._weights(), math.inf, 0

    def begin(self) -> None:
        """Give every window its start, and judge the model as it is, which training then has to beat."""
        everything = torch.arange(len(self.windows.place), device=self.driver.device)
        with torch.no_grad():
            self._pass(self._handing_on(everything), None, exact=True)
        self.judge()

    def optimizer(self, steps: int) -> tuple[torch.optim.Optimizer, torch.optim.lr_scheduler.LRScheduler]:
        """AdamW, whose rate rises for ten steps and then falls along a cosine."""
        optimizer = torch.optim.AdamW(self.groups, betas=(0.8, 0.95), eps=1e-12, weight_decay=0.0)

        def share(step: int) -> float:
            return min(1, (step + 1) / 10) * (0.505 + 0.495 * math.cos(math.pi * min(step / max(1, steps), 1)))

        return optimizer, torch.optim.lr_scheduler.LambdaLR(optimizer, share)

    def begin_epoch(self) -> None:
        """Draw the epoch's windows, and renew their starts under the present weights."""
        chains = self.windows.chains(self.windows.holding(self.training_rows))
        wanted = self.options.steps * self.options.batch
        order = torch.randperm(len(chains), generator=self.driver.generator)[:wanted]
        self.pool = torch.cat([chains[index] for index in order.tolist()])[:wanted]
        with torch.no_grad():
            self._pass(self._handing_on(self.pool), None)

    def batch_loss(self) -> Tensor:
        drawn = self.pool[torch.randperm(len(self.pool), generator=self.driver.generator)[: self.options.batch]]
        mine = drawn[self.driver.share(len(drawn))]
        sums = torch.zeros(len(Sums._fields), dtype=torch.float64, device=self.driver.device)
        if len(mine):
            sums = torch.stack(self.windows(self.estimator, mine, self.training_rows)[0])
        # The value is that of the whole batch. The gradient is this process's part, which the driver then averages.
        whole = self.driver.sum(sums) + self.driver.world_size * (sums - sums.detach())
        return self._loss(Sums(*whole)) + 0 * sum(parameter.sum() for parameter in self.learned)

    def drop_unsound_gradient(self, optimizer: torch.optim.Optimizer) -> None:
        if not all(parameter.grad is not None and parameter.grad.isfinite().all() for parameter in self.learned):
            optimizer.zero_grad()
            self.skipped += 1

    def skipped_too_many(self, steps: int) -> bool:
        return self.skipped > steps / 4

    def _loss(self, sums: Sums) -> Tensor:
        """In nats for each measured component. A difference of 0.01 is 1% of the RMS error, whatever the units."""
        likelihood = -sums.log_likelihood / sums.measurements.clamp_min(1)
        if self.options.loss == "likelihood":
            return likelihood
        error = (sums.squared_error / sums.forecasts.clamp_min(1)).clamp_min(torch.finfo(likelihood.dtype).tiny)
        return error.log() / 2 + (_LIKELIHOOD_SHARE * likelihood if torch.is_grad_enabled() else 0)

    @torch.no_grad()
    def judge(self) -> None:
        windows = self.windows.leading_to(self.windows.holding(self.judged_rows))
        loss = float(self._loss(self._pass(windows, self.judged_rows)).nan_to_num(math.inf, math.inf, math.inf))
        self.history.append(loss)
        if loss < self.best_loss:
            self.best, self.best_loss = self._weights(), loss

    def stalled(self) -> bool:
        earlier = self.history[: -self.options.patience]
        return self.validates and bool(earlier) and self.best_loss > min(earlier) - _PROGRESS

    def _weights(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.learned]

    def _handing_on(self, windows: Tensor) -> Tensor:
        """Those of ``windows`` that another follows."""
        return windows[self.windows.first[windows] + self.windows.length < self.windows.end[windows]]

    def _pass(self, windows: Tensor, scored: Tensor | None, exact: bool = False) -> Sums:
        """Run ``windows`` in their order in time, each from the end of the one before."""
        sums = torch.zeros(len(Sums._fields), dtype=torch.float64, device=self.driver.device)
        for turn in self.windows.in_turns(windows, exact):
            share = self.driver.share(len(turn))
            ends = [torch.zeros_like(table[..., turn]) for table in self.windows.starts]
            for part in share.split(1024) if len(share) else ():
                found, own = self.windows(self.estimator, turn[part], scored)
                sums += torch.stack(found)
                for end, values in zip(ends, own, strict=True):
                    end[..., part] = values
            self.windows.hand_on(turn, [self.driver.sum(end) for end in ends])
        return Sums(*self.driver.sum(sums))
