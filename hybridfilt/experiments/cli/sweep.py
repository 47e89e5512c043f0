"""A sweep, in which a job that fails does not stop the others."""

import contextlib
import functools
import math
import traceback
from pathlib import Path
from typing import Any

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli import checks, faults, terminal
from hybridfilt.experiments.cli.folder import ERROR, RECORD, failures, locked, remove_if_empty
from hybridfilt.experiments.cli.overrides import GROUPS, as_typed, key_of, label, quote, sets, swept
from hybridfilt.experiments.cli.start import start_job
from hybridfilt.experiments.schema import PARTS


class _Failed(float):
    """The objective of a failed job, infinity, which a sweeper takes for the worst result."""


def sweep(hydra: Any, name: str, file: str | None, overrides: list[str]) -> int:
    """Run all jobs, and compare them. Returns the exit status."""
    if file is not None:
        checks.check_exists(file, "data.path")
    varied = swept(overrides)
    job = functools.partial(_job, file, [key_of(text) for text in overrides if text not in varied])
    overrides = _postponed(overrides, varied)
    config = hydra.compose_config(name, overrides, RunMode.MULTIRUN)
    folder = Path(config.hydra.sweep.dir).absolute()
    mark = folder / "multirun.yaml"
    fixed = [f"hydra.sweep.dir={quote(str(folder))}", "hydra.mode=MULTIRUN"]
    try:
        with locked(folder):
            is_sweep = mark.exists() or (folder / "0" / RECORD).exists()  # only the basic sweeper leaves the mark
            if is_sweep and any(folder.rglob(RECORD)) and not (config.overwrite or config.resume):
                raise InputError(
                    f"{folder} holds a sweep; choose another folder, or add overwrite=true or resume=true."
                )
            for stale in failures(folder) if is_sweep else ():
                (stale / ERROR).unlink()
            returned = hydra.multirun(name, job, [*overrides, *fixed], with_log_configuration=False)
    finally:
        if not (sets(overrides, "hydra.run.dir") or sets(overrides, "hydra.sweep.dir")):
            if list(folder.glob("*")) == [mark]:
                mark.unlink()
            remove_if_empty(folder)
    return _conclude(folder, returned)


def _conclude(folder: Path, returned: Any) -> int:
    errors = failures(folder)
    if any(path.parent not in errors for path in folder.rglob(RECORD)):
        from hybridfilt.experiments.cli.compare import compare

        compare(folder)
    # Only the basic sweeper hands the jobs back, and on a full disk a job cannot leave its error file.
    jobs = [job for batch in returned for job in batch] if isinstance(returned, list) else []
    count = max(len(errors), sum(isinstance(job.return_value, _Failed) for job in jobs))
    if count:
        first = next((f" The first, in {path / ERROR}: {line}" for path, line in errors.items()), "")
        terminal.complain(f"{count} of the sweep's jobs failed.{first}")
    return 1 if count else 0


def _postponed(overrides: list[str], varied: list[str]) -> list[str]:
    """In a sweep over methods or experiments, write fixed values as sweeps of one value.

    Hydra would otherwise look for their keys in the default method and experiment, which may not have them.
    """
    if not any(sets(varied, group) for group in (*GROUPS, *PARTS)):
        return overrides

    def stays(text: str) -> bool:
        is_choice = key_of(text) in (*GROUPS, *PARTS, "overwrite", "resume")
        return is_choice or text in varied or text.lstrip("+").startswith(("hydra.", "hydra/", "~"))

    return [text if stays(text) else f"{text.replace('=', '=choice(', 1)})" for text in overrides]


def _job(file: str | None, fixed_keys: list[str], config: DictConfig) -> float:
    hydra = HydraConfig.get()
    own = [text for text in as_typed(hydra, "task") if key_of(text) not in fixed_keys]
    name = f"Job {hydra.job.num} ({' '.join(text.lstrip('+') for text in own)})"
    terminal.say(name)
    try:
        return start_job(file, config, label(own))
    except Exception as error:
        line = faults.explain(error)
        terminal.complain(f"{name} failed: {line or repr(error)}")
        with contextlib.suppress(OSError):
            text = f"{line}\n" if line else traceback.format_exc()
            (Path(hydra.runtime.output_dir) / ERROR).write_text(text, encoding="utf-8", errors="replace")
        return _Failed(math.inf)
