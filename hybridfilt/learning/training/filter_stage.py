"""A stage that trains through a filter, on its forecasts or its likelihood."""

from typing import Any

import torch
from torch import Tensor

from hybridfilt.filters.base import Filter
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT, TRAINING, VALIDATION, Split
from hybridfilt.learning.training.stage import Driver, Stage
from hybridfilt.learning.training.windows import Sums, Windows

_LIKELIHOOD_SHARE = 0.1  # forecasts depend only on the ratios of the noise levels, so the likelihood sets their scale
_MOST_JUDGED = 30_000  # rows that are enough for a validation loss
_WINDOW = 12  # rows, unless the options say otherwise


class FilterStage(Stage):
    training_rows: Tensor
    judged_rows: Tensor

    def __init__(
        self, name: str, estimator: Filter, groups: list[dict[str, Any]], data: Split, options: Options, driver: Driver
    ) -> None:
        super().__init__(name, groups, options, driver)
        self.estimator, horizon = estimator, options.horizon if options.loss == "forecast" else 0
        self.windows = Windows(
            data.rows(), options.window or _WINDOW, horizon, options.warm_up, estimator.initial_belief(1)
        )
        roles = data.roles[data.roles != HELD_OUT]
        judged = roles == (VALIDATION if options.validation else TRAINING)
        self.register_buffer("training_rows", roles == TRAINING, persistent=False)
        self.register_buffer("judged_rows", judged & (judged.cumsum(0) <= _MOST_JUDGED), persistent=False)

    @torch.no_grad()
    def begin(self) -> None:
        everything = torch.arange(len(self.windows.place), device=self.driver.device)
        self._pass(self._handing_on(everything), None, exact=True)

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
        return self._loss(Sums(*self.over_processes(sums))) + self.zero()

    def validation_loss(self) -> float:
        windows = self.windows.leading_to(self.windows.holding(self.judged_rows))
        return float(self._loss(self._pass(windows, self.judged_rows)))

    def _loss(self, sums: Sums) -> Tensor:
        likelihood = -sums.log_likelihood / sums.measurements.clamp_min(1)
        if self.options.loss == "likelihood":
            return likelihood
        error = (sums.squared_error / sums.forecasts.clamp_min(1)).clamp_min(torch.finfo(likelihood.dtype).tiny)
        return error.log() / 2 + (_LIKELIHOOD_SHARE * likelihood if torch.is_grad_enabled() else 0)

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
