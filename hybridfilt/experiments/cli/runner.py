"""Runs one job: sets up its processes, folder and context, calls it, and publishes what it found."""

import contextlib
import gc
import logging
import math
import pkgutil
import threading
import warnings
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from lightning.pytorch.loggers import Logger
from omegaconf import DictConfig, OmegaConf

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.experiments import processes
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.folder import FORMAT, REPORT, UNFINISHED, RunFolder, locked, read_record
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.board import Board
from hybridfilt.experiments.report.results import write_results
from hybridfilt.experiments.settings import flatten, plain
from hybridfilt.experiments.trainer import check_checkpoints, make_trainer
from hybridfilt.experiments.users import make_all

_NOW_NULL = ("hidden", "held_out", "training.window", "method.lags")


def run_job(config: DictConfig, chosen: Mapping[str, str | None], path: Path, *, brief: bool) -> float:
    """Run the job of ``config`` into the folder ``path``, and return its objective.

    Args:
        config: Checked settings.
        chosen: The names of the experiment and the method.
        path: The run's folder.
        brief: Print the answer alone, as in a sweep.
    """
    try:
        with quiet() as notes, _processes(config) as device:
            if processes.rank() == 0:
                objective = _lead(config, chosen, path, device, notes, brief)
                return math.inf if objective is None else objective
            follow(device)
            return math.inf
    finally:
        if brief:
            gc.collect()  # trainers and figures are cycles, which would pile up over a sweep


def _lead(
    config: DictConfig, chosen: Mapping[str, Any], path: Path, device: torch.device, notes: list[str], brief: bool
) -> float | None:
    with locked(path):
        first_format = _take_former_defaults(config, path)
        settings = _recorded(config, chosen)
        record = {"hybridfilt": version("hybridfilt"), "format": 1 if first_format else FORMAT, "settings": settings}
        folder = RunFolder(path, record, overwrite=config.overwrite, resume=config.resume, given=config.job.given)
        if (findings := folder.earlier_result()) is not None:
            processes.gather(None)
            terminal.say(f"This run has already finished. Report: {path / REPORT}")
            return findings["objective"]
        with folder.working():
            check_checkpoints(folder.checkpoints())
            processes.gather((folder.workspace, config, first_format))
            with _loggers(config, folder.workspace) as loggers:
                context = Context(config, folder.workspace, loggers, device, first_format)
                outcome = _call(config, context)
                notes[:] = dict.fromkeys(note for of_rank in processes.gather(notes) for note in of_rank)
                results = write_results(folder.workspace, outcome, context.tracks, settings, notes, loggers)
            folder.publish(results.findings)
    for note in notes:
        terminal.complain(f"Warning: {note}")
    if results.mistake is not None:
        raise InputError(f"{results.mistake} The results are kept in {path}.")
    if brief:
        terminal.say(f"  {path.name}: {outcome.answer}")
    else:
        terminal.say(f"\n{outcome.answer}\n\n{terminal.format_table(*results.table)}\n\nReport: {path / REPORT}")
    return results.findings["objective"]


def _recorded(config: DictConfig, chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The settings as run.json keeps them."""
    return {
        key: value if _is_json(value) else str(value)
        for key, value in {**chosen, **flatten(plain(config))}.items()
        if value is not None and key.partition(".")[0] not in ("job", "overwrite", "resume")
    }


def _take_former_defaults(config: DictConfig, path: Path) -> bool:
    """Whether a run of the first format is resumed. It keeps the values that it had where the default is now null,
    and in a sweep its own seed."""
    earlier = read_record(path / UNFINISHED) or read_record(path)
    if not (config.resume and earlier and earlier.get("format", 1) == 1):
        return False
    for key, value in flatten(plain(config)).items():
        is_open = key == "seed" or (value is None and key.startswith(_NOW_NULL))
        if is_open and key in earlier["settings"] and key not in config.job.given:
            OmegaConf.update(config, key, earlier["settings"][key])
    return True


@contextlib.contextmanager
def _loggers(config: DictConfig, workspace: Path) -> Iterator[list[Logger]]:
    """TensorBoard's, and beside it those of ``trainer.logger``. They last through all stages."""
    if (given := plain(config.trainer.logger)) is False:
        yield []
        return
    own = make_all("trainer.logger", None if given is True else given, Logger, config.get("code"), save_dir=workspace)
    with contextlib.closing(Board(workspace, config.job.label)) as board:
        yield [board, *own]


def follow(device: torch.device) -> None:
    """Do the part of a process other than rank 0, which writes and prints nothing."""
    orders: Any = processes.gather(None)[0]
    if orders is not None:
        workspace, config, first_format = orders
        with quiet() as notes:
            _call(config, Context(config, workspace, [], device, first_format))
        processes.gather(notes)


def _call(config: DictConfig, context: Context) -> Outcome:
    function = pkgutil.resolve_name(config.job.function)
    with torch.random.fork_rng(devices=[]), plots.style(), native.own_ledger():
        torch.manual_seed(config.seed)
        return function(config, context)


def _is_json(value: Any) -> bool:
    if isinstance(value, list):
        return all(map(_is_json, value))
    return math.isfinite(value) if isinstance(value, float) else isinstance(value, str | int)


def placement(config: DictConfig) -> Trainer:
    """A Trainer that is never run: making it checks ``trainer.*``, and it tells where this process computes."""
    return make_trainer(config, Path("unused"), [], torch.Generator(), {})


@contextlib.contextmanager
def _processes(config: DictConfig) -> Iterator[torch.device]:
    """Connect the processes that ``trainer.*`` asks for, and give this one's device."""
    trainer = placement(config)
    device, size = trainer.strategy.root_device, trainer.num_devices * trainer.num_nodes
    cluster = getattr(trainer.strategy, "cluster_environment", None)
    group: contextlib.AbstractContextManager[None]
    if cluster is None:
        group = contextlib.nullcontext()
    elif cluster.creates_processes_externally:  # torchrun or srun
        address = f"tcp://{cluster.main_address}:{cluster.main_port}"
        group = processes.connected(device, cluster.global_rank(), size, address)
    elif trainer.num_nodes > 1:
        raise InputError("trainer.num_nodes above 1 needs a process on each node; start them with srun or torchrun.")
    else:
        group = processes.with_workers(device, size, config)
    with group:
        yield device


@contextlib.contextmanager
def quiet() -> Iterator[list[str]]:
    """Silence Lightning, and collect the distinct texts of all other warnings in the list that this yields."""
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], filename: str, *rest: Any, **options: Any) -> None:
        from_lightning = "lightning" in Path(filename).parts or category.__module__.startswith("lightning")
        for_developers = issubclass(category, DeprecationWarning | PendingDeprecationWarning | ResourceWarning)
        if not (from_lightning or for_developers or str(message) in notes):
            notes.append(str(message))

    def unless_disk_is_full(failure: Any) -> None:
        if not isinstance(failure.exc_value, OSError):  # TensorBoard's thread raises that again in ours
            thread_hook(failure)

    thread_hook, threading.excepthook = threading.excepthook, unless_disk_is_full
    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        logging.getLogger("lightning.pytorch.profilers").setLevel(logging.INFO)  # for trainer.profiler
        with warnings.catch_warnings():
            warnings.showwarning = note
            yield notes
    finally:
        threading.excepthook = thread_hook
        for logger, level in levels.items():
            logger.setLevel(level)
