"""EM under Lightning: an iteration is an epoch, so it is logged, saved and resumed like one."""

from typing import Any

import torch
from lightning.pytorch import LightningModule
from torch.utils.data import DataLoader

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import tree_leaves, tree_map
from hybridfilt.experiments.job import Context
from hybridfilt.learning.field.learner import FieldLearner, Iterate


class _EM(LightningModule):
    def __init__(self, learner: FieldLearner, stage: str) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.learner, self.state, self.stage = learner, learner.start, stage
        self.unused = torch.nn.Parameter(torch.zeros(()))  # DistributedDataParallel refuses a module without one

    def training_step(self, batch: Any) -> None:
        if not self.state.settled:  # a resumed run may be
            self.state = self.learner.iterate(self.state)
            self.log(f"{self.stage}/log_likelihood", self.state.history[-1].max(), prog_bar=True)
        self.trainer.should_stop = self.state.settled

    def configure_optimizers(self) -> None:
        return None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["em"] = [leaf.detach().cpu().clone() for leaf in tree_leaves(self.state)]

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = iter(checkpoint["em"])
        self.state = tree_map(lambda leaf: next(saved).to(leaf.device), self.state)


def run_epochs(learner: FieldLearner, iterations: int, context: Context, stage: str) -> Iterate:
    """Iterate until EM settles. Each process sees one empty batch, since the learner holds its share of the tracks."""
    trainer = context.trainer(stage, stages=("em",), max_epochs=iterations, use_distributed_sampler=False)
    module = _EM(learner, stage)
    if trainer.gradient_clip_val:
        raise InputError("EM takes no gradient steps; leave trainer.gradient_clip_val out.")
    trainer.fit(module, DataLoader([0], generator=torch.Generator()))  # type: ignore[arg-type]
    return module.state
