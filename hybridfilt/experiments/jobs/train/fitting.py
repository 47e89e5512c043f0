"""One stage of training, as Lightning runs it.

Every process draws the same windows and works on its share of them. Sums are taken over all processes before they
are combined, so any number of processes takes the same steps, to rounding.
"""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from lightning.pytorch import LightningModule
from omegaconf import DictConfig
from torch import Tensor, nn

from hybridfilt import native
from hybridfilt.core.constraints import freeze
from hybridfilt.experiments.job import Context
from hybridfilt.experiments.jobs.train.split import HELD_OUT, TRAINING, VALIDATION, Split
from hybridfilt.filters.gaussian.filter import Belief
from hybridfilt.filters.gaussian.kalman import ExtendedKalmanFilter
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning.windows import Sums, Windows
from hybridfilt.models.model import Model

FILTERS = {"cubature": CubatureFilter, "extended": ExtendedKalmanFilter}
LOSSES = ("forecast", "likelihood")
_LIKELIHOOD_SHARE = 0.1  # forecasts depend only on the ratios of the noise levels, so the likelihood sets their scale
_PROGRESS = 0.003  # the least fall in the validation loss that is worth going on for
_MOST_JUDGED = 30_000  # rows that are enough for a validation loss


class Fitted(NamedTuple):
    """The loss of the weights that were kept, and the validation loss before training and after each epoch."""

    loss: float
    history: list[float]


@native.own_ledger(long_run=True)
def fit(
    name: str,
    model: Model,
    groups: list[dict[str, Any]],
    epochs: int,
    data: Split,
    config: DictConfig,
    context: Context,
) -> Fitted:
    """Train the optimiser's ``groups`` of parameters, and leave ``model`` frozen at its best validation loss."""
    stage = Stage(name, model, groups, data, config, context).to(context.device)
    stage.begin()
    if epochs and groups:
        trainer = context.trainer(name, max_epochs=epochs, use_distributed_sampler=False)
        trainer.fit(stage, torch.utils.data.DataLoader(range(config.training.steps), batch_size=None))  # type: ignore[arg-type]
        if stage.skipped > trainer.global_step / 4:
            warnings.warn(
                f"{stage.skipped} of {trainer.global_step} steps on the {name} had no finite gradient; keep roots and "
                "logarithms in your physics away from 0, or lower the learning rates.",
                stacklevel=1,
            )
    for parameter, best in zip(stage.learned, stage.best, strict=True):
        parameter.data = best.to(parameter.device)
    freeze(model.cpu())
    return Fitted(stage.best_loss, stage.history)


class Stage(LightningModule):
    training_rows: Tensor
    judged_rows: Tensor

    def __init__(
        self, name: str, model: Model, groups: list[dict[str, Any]], data: Split, config: DictConfig, context: Context
    ) -> None:
        super().__init__()
        self.name, self.groups, self.options, self.context = name, groups, config.training, context
        self.estimator = FILTERS[self.options.filter](model)
        self.learned: list[nn.Parameter] = [parameter for group in groups for parameter in group["params"]]
        horizon = config.horizon if self.options.loss == "forecast" else 0
        self.windows = Windows(data.rows(), self.options.window, horizon, config.warm_up, model.dynamics.state_size)
        roles, self.validates = data.roles[data.roles != HELD_OUT], bool(config.validation)
        judged = roles == (VALIDATION if self.validates else TRAINING)
        self.register_buffer("training_rows", roles == TRAINING, persistent=False)
        self.register_buffer("judged_rows", judged & (judged.cumsum(0) <= _MOST_JUDGED), persistent=False)
        self.history: list[float] = []
        self.best, self.best_loss, self.skipped = self._weights(), math.inf, 0

    def begin(self) -> None:
        """Give every window its start, and judge the model as it is, which training then has to beat."""
        with torch.no_grad():
            self._pass(self._handing_on(torch.arange(len(self.windows.place), device=self.device)), None, exact=True)
        self._judge()

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.AdamW(self.groups, betas=(0.8, 0.95), eps=1e-12, weight_decay=0.0)
        total = max(1, int(self.trainer.estimated_stepping_batches))
        schedule = torch.optim.lr_scheduler.LambdaLR(
            optimizer, lambda step: min(1, (step + 1) / 10) * (0.505 + 0.495 * math.cos(math.pi * min(step / total, 1)))
        )
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.trainer.should_stop = self._stalled()  # a resumed run may have stopped this stage already

    def on_train_epoch_start(self) -> None:
        """Draw the epoch's windows, and renew their starts under the present weights."""
        chains, wanted = (
            self.windows.chains(self.windows.holding(self.training_rows)),
            self.options.steps * self.options.batch,
        )
        order = torch.randperm(len(chains), generator=self.context.generator)[:wanted]
        self.pool = torch.cat([chains[index] for index in order.tolist()])[:wanted]
        with torch.no_grad():
            self._pass(self._handing_on(self.pool), None)

    def training_step(self, _: int) -> Tensor:
        drawn = self.pool[torch.randperm(len(self.pool), generator=self.context.generator)[: self.options.batch]]
        mine = drawn[self.context.share(len(drawn))]
        sums = torch.zeros(len(Sums._fields), dtype=torch.float64, device=self.device)
        if len(mine):
            sums = torch.stack(self.windows(self.estimator, mine, self.training_rows)[0])
        # The value is that of the whole batch. The gradient is this process's part, which Lightning then averages.
        whole = self.context.sum(sums) + self.context.world_size * (sums - sums.detach())
        loss = self._loss(Sums(*whole)) + 0 * sum(parameter.sum() for parameter in self.learned)
        self.log(f"{self.name}/training_loss", loss, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: Any) -> None:
        if not all(parameter.grad is not None and parameter.grad.isfinite().all() for parameter in self.learned):
            optimizer.zero_grad()
            self.skipped += 1

    def on_train_epoch_end(self) -> None:
        self._judge()
        self.log(f"{self.name}/validation_loss", self.history[-1], prog_bar=True)
        self.trainer.should_stop |= self._stalled()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stage"] = {key: getattr(self, key) for key in ("history", "best", "best_loss", "skipped")}

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        vars(self).update(checkpoint["stage"])

    def _loss(self, sums: Sums) -> Tensor:
        """In nats for each measured component. A difference of 0.01 is 1% of the RMS error, whatever the units."""
        likelihood = -sums.log_likelihood / sums.measurements.clamp_min(1)
        if self.options.loss == "likelihood":
            return likelihood
        error = (sums.squared_error / sums.forecasts.clamp_min(1)).clamp_min(torch.finfo(likelihood.dtype).tiny)
        return error.log() / 2 + (_LIKELIHOOD_SHARE * likelihood if torch.is_grad_enabled() else 0)

    @torch.no_grad()
    def _judge(self) -> None:
        windows = self.windows.leading_to(self.windows.holding(self.judged_rows))
        loss = float(self._loss(self._pass(windows, self.judged_rows)).nan_to_num(math.inf, math.inf, math.inf))
        self.history.append(loss)
        if loss < self.best_loss:
            self.best, self.best_loss = self._weights(), loss

    def _stalled(self) -> bool:
        earlier = self.history[: -self.options.patience]
        return self.validates and bool(earlier) and self.best_loss > min(earlier) - _PROGRESS

    def _weights(self) -> list[Tensor]:
        return [parameter.detach().clone() for parameter in self.learned]

    def _handing_on(self, windows: Tensor) -> Tensor:
        """Those of ``windows`` that another follows."""
        return windows[self.windows.first[windows] + self.windows.length < self.windows.end[windows]]

    def _pass(self, windows: Tensor, scored: Tensor | None, exact: bool = False) -> Sums:
        """Run ``windows`` in their order in time, each from the end of the one before."""
        sums = torch.zeros(len(Sums._fields), dtype=torch.float64, device=self.device)
        for turn in self.windows.in_turns(windows, exact):
            share = self.context.share(len(turn))
            means, covariances = (
                torch.zeros_like(table[..., turn]) for table in (self.windows.means, self.windows.covariances)
            )
            for part in share.split(1024) if len(share) else ():
                found, ends = self.windows(self.estimator, turn[part], scored)
                sums += torch.stack(found)
                means[..., part], covariances[..., part] = ends.mean, ends.covariance
            self.windows.hand_on(turn, Belief(self.context.sum(means), self.context.sum(covariances)))
        return Sums(*self.context.sum(sums))
