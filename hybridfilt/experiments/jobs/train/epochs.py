"""A stage of training under Lightning, which logs it, saves it after each epoch, and shares it among processes."""

from collections.abc import Mapping
from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import DataLoader

from hybridfilt.experiments.job import Context
from hybridfilt.learning.training.stage import Driver, Stage

_KEPT = ("history", "best", "best_loss", "skipped")


class LightningDriver(Driver):
    def __init__(self, seed: int, context: Context) -> None:
        super().__init__(seed)
        self.context, self.generator = context, context.generator
        self.world_size, self.device = context.world_size, context.device

    def share(self, count: int) -> Tensor:
        return self.context.share(count)

    def sum(self, value: Tensor) -> Tensor:
        return self.context.sum(value)

    def run(self, stage: Stage, epochs: int) -> int:
        trainer = self.context.trainer(stage.name, max_epochs=epochs, use_distributed_sampler=False)
        trainer.fit(Epochs(stage), DataLoader(range(stage.options.steps), batch_size=None))  # type: ignore[arg-type]
        return trainer.global_step


class Epochs(LightningModule):
    """The stage's modules are this one's own, under the names that checkpoints know them by."""

    stage: Stage

    def __init__(self, stage: Stage) -> None:
        super().__init__()
        for name, child in stage.named_children():
            self.add_module(name, child)
        vars(self)["stage"] = stage  # not as a child

    def configure_optimizers(self) -> Any:
        optimizer, schedule = self.stage.optimizer(int(self.trainer.estimated_stepping_batches))
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def on_train_start(self) -> None:
        self.trainer.should_stop = self.stage.stalled()  # a resumed run may have stopped this stage already

    def on_train_epoch_start(self) -> None:
        self.stage.begin_epoch()

    def training_step(self, _: int) -> Tensor:
        loss = self.stage.batch_loss()
        self.log(f"{self.stage.name}/training_loss", loss, batch_size=1)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        self.stage.drop_unsound_gradient(optimizer)

    def on_train_epoch_end(self) -> None:
        self.stage.judge()
        self.log(f"{self.stage.name}/validation_loss", self.stage.history[-1], prog_bar=True)
        self.trainer.should_stop |= self.stage.stalled()

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["stage"] = {key: getattr(self.stage, key) for key in _KEPT}

    def on_load_checkpoint(self, checkpoint: Mapping[str, Any]) -> None:
        vars(self.stage).update(checkpoint["stage"])
