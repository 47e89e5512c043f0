"""Lightning's Trainer as the command uses it: quiet, with one progress bar, and checkpoints that hold no code."""

import inspect
import io
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError, suggestion
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.folder import replacing
from hybridfilt.experiments.settings import plain

_DEFAULTS = {"enable_model_summary": False, "inference_mode": False, "log_every_n_steps": 1, "num_sanity_val_steps": 0}
_RESERVED = ("callbacks", "plugins", "fast_dev_run", "limit_predict_batches")


def make_trainer(
    config: DictConfig, checkpoint: Path, logger: Logger | None, generator: torch.Generator, defaults: Mapping[str, Any]
) -> Trainer:
    """A Trainer from the job's ``defaults`` and the user's ``trainer.*``, which saves to ``checkpoint``."""
    given = _user_arguments(config)
    arguments = {**_DEFAULTS, "logger": logger or False, **defaults, **given}
    arguments["callbacks"] = callbacks = list(arguments.get("callbacks", ()))
    if (wanted := arguments.pop("enable_progress_bar", None)) is not False:
        callbacks.append(Progress(checkpoint.stem, wanted))
    if arguments.get("enable_checkpointing", True):
        callbacks.append(_SaveEachEpoch(checkpoint, generator))
    try:
        trainer = _ResumingTrainer(
            **{"default_root_dir": checkpoint.parent, "plugins": [_PlainCheckpoints()], **arguments},
            enable_progress_bar=wanted is not False,
        )
    except Exception as error:  # Lightning answers a bad argument with errors of many types
        if given.get("accelerator") in ("gpu", "cuda", "mps") and not torch.accelerator.is_available():
            reason = f"trainer.accelerator={given['accelerator']}, but torch finds no GPU; use trainer.accelerator=cpu."
        else:
            reason = f"Lightning refuses the trainer settings {given}: {str(error).partition('. ')[0].rstrip('.')}."
        raise InputError(reason) from error
    trainer.resume_from = checkpoint if config.resume and checkpoint.exists() else None
    return trainer


def _user_arguments(config: DictConfig) -> dict[str, Any]:
    parameters = inspect.signature(Trainer).parameters
    given = {name: value for name, value in plain(config.trainer).items() if value is not None}
    for name, value in given.items():
        if name not in parameters:
            raise InputError(
                f"Unknown key 'trainer.{name}'.{suggestion(name, parameters) or ' Lightning has no such argument.'}"
            )
        if name in _RESERVED:
            raise InputError(f"trainer.{name} cannot be set, because the jobs rely on its value; leave it out.")
        # Lightning accepts these, and fails only once it uses them.
        kind = parameters[name].annotation
        if (kind in (int, int | None) and type(value) is not int) or (
            kind in (bool, bool | None) and type(value) is not bool
        ):
            noun = "true or false" if kind in (bool, bool | None) else "a whole number"
            raise InputError(f"trainer.{name}={value} is not allowed; give {noun}.")
    if given.get("strategy", "auto") not in ("auto", "ddp", "ddp_find_unused_parameters_true"):
        raise InputError(f"trainer.strategy={given['strategy']} is not supported; use auto or ddp.")
    return given


class _ResumingTrainer(Trainer):
    resume_from: Path | None = None

    def fit(self, *arguments: Any, **options: Any) -> None:
        checkpoint, self.resume_from = self.resume_from, None
        super().fit(*arguments, **{"ckpt_path": checkpoint, "weights_only": True, **options})


class _SaveEachEpoch(Checkpoint):
    """Unlike ModelCheckpoint it puts no paths in the file, so the same seed gives the same bytes anywhere."""

    def __init__(self, path: Path, generator: torch.Generator) -> None:
        self._path, self._generators = path, (generator, torch.default_generator)

    def state_dict(self) -> dict[str, Any]:
        return {"generators": [generator.get_state() for generator in self._generators]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for generator, state in zip(self._generators, state_dict["generators"], strict=True):
            generator.set_state(state)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)  # that is, with the optimiser's state


class _PlainCheckpoints(TorchCheckpointIO):
    """Saves atomically, with config nodes as dicts and lists, so that ``weights_only=True`` loads the file."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        checkpoint.pop(LightningModule.CHECKPOINT_HYPER_PARAMS_TYPE, None)
        content = io.BytesIO()
        torch.save(_without_nodes(checkpoint), content)
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())


def _without_nodes(value: Any) -> Any:
    value = plain(value)
    if isinstance(value, dict) and not hasattr(value, "_metadata"):  # a state dict stays as it is
        return {key: _without_nodes(item) for key, item in value.items()}
    return type(value)(map(_without_nodes, value)) if type(value) in (list, tuple) else value


class Progress(ProgressBar):
    """One bar for a whole fit or prediction, with the values logged as ``prog_bar=True``."""

    def __init__(self, description: str, wanted: bool | None) -> None:
        super().__init__()
        self._description, self._wanted = description, wanted
        self.bar: Any = None

    def disable(self) -> None:
        self._wanted = False

    def enable(self) -> None:
        """Lightning calls this after a temporary :meth:`disable`, which no job needs."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        epochs = trainer.max_epochs or -1
        total = trainer.num_training_batches * epochs if epochs > 0 else math.inf
        done = trainer.fit_loop.epoch_loop.batch_progress.total.completed
        self._open(total=total if math.isfinite(total) else None, initial=done)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._open(total=sum(trainer.num_predict_batches))

    def on_train_batch_end(self, trainer: Trainer, pl_module: LightningModule, *arguments: Any) -> None:
        self.bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self.bar.update()

    def on_predict_batch_start(self, trainer: Trainer, pl_module: LightningModule, batch: Any, *rest: Any) -> None:
        self.bar.set_description(getattr(batch, "task", self._description))

    def on_predict_batch_end(self, *arguments: Any) -> None:
        self.bar.update()

    def teardown(self, *arguments: Any, **options: Any) -> None:
        if self.bar is not None:
            self.bar.close()

    on_exception = teardown

    def _open(self, **options: Any) -> None:
        self.bar = terminal.progress_bar(self._description, self._wanted, **options)
