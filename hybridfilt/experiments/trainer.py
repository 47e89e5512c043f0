"""Lightning's Trainer as the command uses it: with the user's callbacks and loggers, and checkpoints that resume."""

import io
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, ProgressBar, TQDMProgressBar
from lightning.pytorch.loggers import Logger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError, unknown
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.checks import NO_MPS
from hybridfilt.experiments.cli.folder import FORMAT, replacing
from hybridfilt.experiments.settings import plain
from hybridfilt.experiments.users import make, make_all

_DEFAULTS = {"enable_model_summary": False, "inference_mode": False, "log_every_n_steps": 1, "num_sanity_val_steps": 0}
_TAKEN_APART = ("logger", "callbacks", "precision")  # a job converts its own model, and keeps its sums in float64


def make_trainer(
    config: DictConfig,
    checkpoint: Path,
    loggers: Sequence[Logger],
    generator: torch.Generator,
    defaults: Mapping[str, Any],
    stages: tuple[str, ...] = (),
) -> Trainer:
    """A Trainer from the job's ``defaults`` and the user's ``trainer.*``, which saves to ``checkpoint``."""
    given = {key: value for key, value in plain(config.trainer).items() if value is not None}
    callbacks = make_all("trainer.callbacks", given.get("callbacks"), Callback, config.get("code"))
    callbacks = [callback for callback in callbacks if _is_for(callback, checkpoint.stem, stages)]
    given = {key: value for key, value in given.items() if key not in _TAKEN_APART}
    if isinstance(given.get("profiler"), dict):
        given["profiler"] = make("trainer.profiler", given["profiler"], config.get("code"))
    arguments = {**_DEFAULTS, "default_root_dir": checkpoint.parent, **defaults, **given}
    has_own_bar = any(isinstance(callback, ProgressBar) for callback in callbacks)
    if arguments.setdefault("enable_progress_bar", has_own_bar or sys.stderr.isatty()) and not has_own_bar:
        callbacks.append(_Bar())
    if arguments.get("enable_checkpointing", True):
        callbacks.append(_SaveEachEpoch(checkpoint, generator))
    try:
        trainer = _ResumingTrainer(
            **arguments, callbacks=callbacks, logger=list(loggers) or False, plugins=[_AtomicCheckpoints()]
        )
    except Exception as error:  # Lightning answers a bad argument with errors of many types
        if given.get("accelerator") in ("gpu", "cuda") and not torch.cuda.is_available():
            reason = f"trainer.accelerator={given['accelerator']}, but torch finds no GPU; use trainer.accelerator=cpu."
        else:
            reason = f"Lightning refuses the trainer settings {given}: {str(error).partition('. ')[0].rstrip('.')}."
        raise InputError(reason) from error
    if trainer.strategy.root_device.type == "mps":  # chosen by accelerator=auto or gpu
        raise InputError(NO_MPS)
    trainer.resume_from = checkpoint if config.resume and checkpoint.exists() else None
    return trainer


def _monitored(callback: Callback) -> str:
    return getattr(callback, "monitor", None) or ""


def _is_for(callback: Callback, stage: str, stages: tuple[str, ...]) -> bool:
    """One that monitors ``STAGE/name`` runs in that stage alone."""
    named = _monitored(callback).rpartition("/")[0]
    return named == stage or not named.startswith(stages)


def check_checkpoints(paths: Sequence[Path]) -> None:
    for path in paths:
        try:
            written_in = torch.load(path, map_location="cpu", weights_only=True).get("hybridfilt_format", 1)
        except Exception as error:  # a damaged file fails in many ways
            raise InputError(f"{path} is damaged; delete it to repeat that stage, or use overwrite=true.") from error
        if written_in > FORMAT:
            raise InputError(f"{path} was written by a newer hybridfilt; upgrade, or use overwrite=true.")


class _ResumingTrainer(Trainer):
    resume_from: Path | None = None

    def fit(self, *arguments: Any, **options: Any) -> None:
        checkpoint, self.resume_from = self.resume_from, None
        try:
            super().fit(*arguments, **{"ckpt_path": checkpoint, "weights_only": True, **options})
        except (RuntimeError, MisconfigurationException) as error:
            logged = list(self.callback_metrics)
            for name in filter(None, map(_monitored, self.callbacks)):  # type: ignore[attr-defined]
                if logged and name not in logged and name in str(error):
                    raise InputError(unknown("monitor", name, logged)) from error
            raise


class _SaveEachEpoch(Checkpoint):
    """In place of ModelCheckpoint, which saves no random generators, so that a resumed run would differ.

    That one also puts paths in the file, and then the same seed does not give the same bytes.
    """

    def __init__(self, path: Path, generator: torch.Generator) -> None:
        self._path, self._generators = path, (generator, torch.default_generator)

    def state_dict(self) -> dict[str, Any]:
        return {"generators": [generator.get_state() for generator in self._generators]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for generator, state in zip(self._generators, state_dict["generators"], strict=True):
            generator.set_state(state)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.save_checkpoint(self._path, weights_only=False)  # that is, with the optimiser's state


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes to the system's temporary folder first, and a move from another disk can be cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint | {"hybridfilt_format": FORMAT}, content)
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        with replacing(Path(path)) as temporary:
            temporary.write_bytes(content.getbuffer())


class _Bar(TQDMProgressBar):
    """Lightning's bar, but on standard error and cleared at its end, so that the output is the answer alone."""

    def init_train_tqdm(self) -> Any:
        return terminal.progress_bar("Training", True)

    def init_predict_tqdm(self) -> Any:
        return terminal.progress_bar("Running", True)
