"""Runs one job: sets up its processes, folder and context, calls it, and publishes what it found."""

import contextlib
import gc
import logging
import math
import pkgutil
import warnings
from collections.abc import Iterator, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer
from omegaconf import DictConfig

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.experiments import processes
from hybridfilt.experiments.cli import terminal
from hybridfilt.experiments.cli.folder import REPORT, RunFolder, locked
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.events import EventLog
from hybridfilt.experiments.report.results import write_results
from hybridfilt.experiments.settings import flatten, plain
from hybridfilt.experiments.trainer import make_trainer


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
            follow(config, device)
            return math.inf
    finally:
        if brief:
            gc.collect()  # trainers and figures are cycles, which would pile up over a sweep


def _lead(
    config: DictConfig, chosen: Mapping[str, Any], path: Path, device: torch.device, notes: list[str], brief: bool
) -> float | None:
    settings = {**chosen, **flatten(plain(config))}
    settings = {
        key: value if _is_json(value) else str(value)
        for key, value in settings.items()
        if value is not None and key.partition(".")[0] not in ("job", "overwrite", "resume")
    }
    record = {"hybridfilt": version("hybridfilt"), "settings": settings}
    with locked(path):
        folder = RunFolder(path, record, overwrite=config.overwrite, resume=config.resume)
        if (findings := folder.earlier_result()) is not None:
            processes.gather(None)
            terminal.say(f"This run has already finished. Report: {path / REPORT}")
            return findings["objective"]
        with folder.working():
            processes.gather(folder.workspace)
            with contextlib.closing(EventLog(folder.workspace)) as events:
                context = Context(config, folder.workspace, events, device)
                outcome = _call(config, context)
                notes[:] = dict.fromkeys(note for of_rank in processes.gather(notes) for note in of_rank)
                findings, table = write_results(folder.workspace, outcome, context.tracks, settings, notes, events)
            folder.publish(findings)
    for note in notes:
        terminal.complain(f"Warning: {note}")
    if brief:
        terminal.say(f"  {path.name}: {outcome.answer}")
    else:
        terminal.say(f"\n{outcome.answer}\n\n{terminal.format_table(*table)}\n\nReport: {path / REPORT}")
    return findings["objective"]


def follow(config: DictConfig, device: torch.device) -> None:
    """Do the part of a process other than rank 0, which writes and prints nothing."""
    workspace: Any = processes.gather(None)[0]
    if workspace is not None:
        with quiet() as notes:
            _call(config, Context(config, workspace, None, device))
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
    return make_trainer(config, Path("unused"), None, torch.Generator(), {})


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
        group = processes.connected(device, cluster.global_rank(), size, _address(cluster))
    elif trainer.num_nodes > 1:
        raise InputError("trainer.num_nodes above 1 needs a process on each node; start them with srun or torchrun.")
    else:
        group = processes.with_workers(device, size, config)
    with group:
        yield device


def _address(cluster: Any) -> str:
    return f"tcp://{cluster.main_address}:{cluster.main_port}"


@contextlib.contextmanager
def quiet() -> Iterator[list[str]]:
    """Silence Lightning, and collect the distinct texts of all other warnings in the list that this yields."""
    notes: list[str] = []

    def note(message: Warning | str, category: type[Warning], filename: str, *rest: Any, **options: Any) -> None:
        from_lightning = "lightning" in Path(filename).parts or category.__module__.startswith("lightning")
        for_developers = issubclass(category, DeprecationWarning | PendingDeprecationWarning | ResourceWarning)
        if not (from_lightning or for_developers or str(message) in notes):
            notes.append(str(message))

    levels = {logger: logger.level for logger in map(logging.getLogger, ("lightning.pytorch", "lightning.fabric"))}
    try:
        for logger in levels:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.showwarning = note
            yield notes
    finally:
        for logger, level in levels.items():
            logger.setLevel(level)
