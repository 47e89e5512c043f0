"""A stage of training under Lightning, which logs it, saves it after each epoch, and shares it among processes."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from hybridfilt.experiments import processes
from hybridfilt.experiments.job import Context
from hybridfilt.learning.training.stage import Driver, Stage

_KEPT = ("history", "best", "best_loss", "skipped")


class SharingDriver(Driver):
    """Shares each batch among the processes that are connected."""

    def __init__(self, seed: int, device: torch.device, dtype: torch.dtype) -> None:
        super().__init__(seed)
        self.world_size, self.device, self.dtype = processes.world_size(), device, dtype

    def share(self, count: int) -> Tensor:
        return torch.tensor(processes.share(count), dtype=torch.long)

    def sum(self, value: Tensor) -> Tensor:
        return processes.total(value)


class LightningDriver(SharingDriver):
    """Gives each stage a Trainer of the run."""

    def __init__(self, seed: int, context: Context) -> None:
        super().__init__(seed, context.device, context.dtype)
        self.context, self.generator = context, context.generator
        self.split_ignores_horizon = not context.resumes_first_format

    def run(self, stage: Stage, epochs: int) -> int:
        trainer = self.context.trainer(stage.name, stages=("physics", "hybrid"), max_epochs=epochs)
        trainer.fit(Epochs().holding(stage), range(stage.options.steps))
        return trainer.global_step


class Epochs(LightningModule):
    """A batch is only the number of a step: the stage draws its windows, because their starts depend on the weights.

    Each loss is logged under the stage's name, and for callbacks also as plain ``training_loss`` or
    ``validation_loss``.
    """

    stage: Stage

    def holding(self, stage: Stage) -> "Epochs":
        """Make the stage's modules this one's own, under the names that checkpoints know them by."""
        for name, child in stage.named_children():
            self.add_module(name, child)
        vars(self)["stage"] = stage  # not as a child
        return self.train()

    def configure_optimizers(self) -> Any:
        optimizer, schedule = self.stage.optimizer(int(self.trainer.estimated_stepping_batches))
        by_epoch = {"interval": "epoch", "monitor": "validation_loss"}
        timing = by_epoch if isinstance(schedule, ReduceLROnPlateau) else {"interval": "step"}
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, **timing}}

    def on_train_start(self) -> None:
        self.trainer.should_stop = self.stage.stalled()  # a resumed run may have stopped this stage already

    def on_train_epoch_start(self) -> None:
        self.stage.start_epoch()

    def training_step(self, _: int) -> Tensor:
        loss = self.stage.batch_loss()
        self._log("training_loss", loss)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.stage.drop_unsound_gradient(optimizer)

    def on_train_epoch_end(self) -> None:
        self.stage.judge()
        self._log("validation_loss", self.stage.history[-1])
        self.trainer.should_stop |= self.stage.stalled()

    def _log(self, name: str, value: Tensor | float) -> None:
        self.log(f"{self.stage.name}/{name}", value, prog_bar=name == "validation_loss", batch_size=1)
        self.log(name, value, logger=False, batch_size=1)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stage"] = {key: getattr(self.stage, key) for key in _KEPT}

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        vars(self.stage).update(checkpoint["stage"])
