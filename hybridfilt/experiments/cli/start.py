"""Starts Hydra's current job: checks its settings, and only then imports torch and Lightning."""

import contextlib
import functools
import gc
from collections.abc import Callable
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hybridfilt.experiments.cli import checks, terminal
from hybridfilt.experiments.cli.overrides import literal


def start_job(file: str | None, composed: DictConfig, label: str) -> float:
    """Run the job, whose name in TensorBoard ends in ``label``. Returns its objective."""
    hydra = HydraConfig.get()
    if file is not None and "data" in composed:
        composed.data.path = literal(file)
    with contextlib.chdir(hydra.runtime.cwd):
        config, in_sweep = checks.checked(composed, hydra), hydra.mode == RunMode.MULTIRUN
        config.job.label = label
        chosen = {group: hydra.runtime.choices.get(group) for group in ("experiment", "method")}
        if not in_sweep:
            terminal.say(f"Running experiment={chosen['experiment']} into {hydra.runtime.output_dir}")
        return _load_runner()(config, chosen, Path(hydra.runtime.output_dir), brief=in_sweep)


@functools.cache
def _load_runner() -> Callable[..., float]:
    """Importing torch and Lightning makes a million lasting objects. Searching them for garbage would take seconds."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        from hybridfilt.experiments.cli.runner import run_job

        gc.freeze()
    finally:
        if collecting:
            gc.enable()
    return run_job
