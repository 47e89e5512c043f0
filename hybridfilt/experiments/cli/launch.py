"""Drives Hydra: composes the settings, then runs one job or a sweep."""

import contextlib
import functools
import gc
import math
import os
import re
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf, open_dict
from omegaconf.errors import OmegaConfBaseException

from hybridfilt.core.errors import InputError
from hybridfilt.experiments import settings
from hybridfilt.experiments.cli import faults, terminal
from hybridfilt.experiments.cli.folder import ERROR, RECORD, locked

_GROUPS = ("experiment", "method", "data", "trainer")
_PARTS = ("physics", "sensor", "network", "filter")  # groups that also take a {_target_: ...} of the user's own


class _Failed(float):
    """The objective of a failed job, infinity, which a sweeper takes for the worst result."""


def launch(file: str | None, overrides: list[str], *, sweep: bool, show: str | None, config_dir: str | None) -> int:
    """Run the job or the sweep, or only ``show`` its settings. Returns the exit status."""
    overrides = [_normalise(override) for override in overrides]
    if config_dir is not None:
        if not os.path.isdir(config_dir):
            raise InputError(f"There is no folder {config_dir}; check --config-dir.")
        overrides.append(f"hydra.searchpath=[{_quote('file://' + os.path.abspath(config_dir))}]")
    with initialize_config_module("hybridfilt.conf", job_name="hybridfilt", version_base="1.3"):
        hydra: Any = GlobalHydra.instance().hydra
        try:
            if show is not None:
                hydra.show_cfg("config", overrides + ([f"data.path={_quote(file)}"] if file else []), show, None)
                return 0
            if sweep or "hydra.mode=MULTIRUN" in overrides:
                return _sweep(hydra, file, overrides)
            return _single(hydra, file, overrides)
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(settings.describe_hydra_error(error, _known_keys(overrides))) from error


def _single(hydra: Any, file: str | None, overrides: list[str]) -> int:
    def task(config: DictConfig) -> int:
        try:
            _run(file, config)
        except Exception as error:  # before Hydra adds its own lines
            return faults.report_error(error)
        finally:
            if _key_absent("hydra.run.dir", overrides):
                _remove_if_empty(Path(HydraConfig.get().runtime.output_dir))
        return 0

    return hydra.run("config", task, overrides, with_log_configuration=False).return_value


def _sweep(hydra: Any, file: str | None, overrides: list[str]) -> int:
    from hybridfilt.experiments.cli.compare import compare, failures

    if file is not None and not os.path.exists(os.path.expanduser(file)):
        raise InputError(f"There is no file {file}; check its name.")
    overrides = _postponed(overrides)
    config = hydra.compose_config("config", overrides, RunMode.MULTIRUN)
    folder = Path(config.hydra.sweep.dir).absolute()
    mark = folder / "multirun.yaml"
    fixed = [f"hydra.sweep.dir={_quote(str(folder))}", "hydra.mode=MULTIRUN"]
    try:
        with locked(folder):
            if mark.exists() and any(folder.rglob(RECORD)) and not (config.overwrite or config.resume):
                raise InputError(
                    f"{folder} holds a sweep; choose another folder, or add overwrite=true or resume=true."
                )
            for stale in failures(folder) if mark.exists() else ():
                (stale / ERROR).unlink()
            returned = hydra.multirun("config", functools.partial(_sweep_job, file), [*overrides, *fixed])
    finally:
        if _key_absent("hydra.run.dir", overrides) and _key_absent("hydra.sweep.dir", overrides):
            if list(folder.glob("*")) == [mark]:
                mark.unlink()
            _remove_if_empty(folder)
    errors = failures(folder)
    if any(path.parent not in errors for path in folder.rglob(RECORD)):
        compare(folder)
    # Only the basic sweeper hands the jobs back, and on a full disk a job cannot leave its error file.
    jobs = [job for batch in returned for job in batch] if isinstance(returned, list) else []
    count = max(len(errors), sum(isinstance(job.return_value, _Failed) for job in jobs))
    if count:
        first = next((f" The first, in {path / ERROR}: {line}" for path, line in errors.items()), "")
        terminal.complain(f"{count} of the sweep's jobs failed.{first}")
    return 1 if count else 0


def _postponed(overrides: list[str]) -> list[str]:
    """In a sweep over methods or experiments, write fixed values as sweeps of one value.

    Hydra would otherwise look for their keys in the default method and experiment, which may not have them.
    """
    parsed = OverridesParser.create().parse_overrides(overrides)
    if not any(item.key_or_group in (*_GROUPS, *_PARTS) and item.is_sweep_override() for item in parsed):
        return overrides
    return [
        text
        if item.is_sweep_override()
        or item.is_hydra_override()
        or item.is_delete()
        or item.key_or_group in (*_GROUPS, *_PARTS, "overwrite", "resume")
        else f"{text.replace('=', '=choice(', 1)})"
        for text, item in zip(overrides, parsed, strict=True)
    ]


def _sweep_job(file: str | None, config: DictConfig) -> float:
    hydra = HydraConfig.get()
    name = f"Job {hydra.job.num} ({' '.join(override.lstrip('+') for override in _overrides(hydra, 'task'))})"
    terminal.say(name)
    try:
        return _run(file, config)
    except Exception as error:
        line = faults.explain(error)
        terminal.complain(f"{name} failed: {line or repr(error)}")
        with contextlib.suppress(OSError):
            text = f"{line}\n" if line else traceback.format_exc()
            (Path(hydra.runtime.output_dir) / ERROR).write_text(text, encoding="utf-8", errors="replace")
        return _Failed(math.inf)


def _run(file: str | None, config: DictConfig) -> float:
    """Check the settings of Hydra's current job and run it. Returns its objective."""
    hydra = HydraConfig.get()
    overrides = _overrides(hydra)
    chosen = {group: hydra.runtime.choices.get(group) for group in ("experiment", "method")}
    if not _key_absent("method", overrides):
        usual = compose("config", _choices(overrides, without="method"), return_hydra_config=True)
        if usual.hydra.runtime.choices.get("method") is None:
            raise InputError(f"experiment={chosen['experiment']} has no choice of method; leave out method=.")
    if file is not None:
        config.data.path = _literal(file)
    with open_dict(config):
        config.job.given = [_key(override) for override in _overrides(hydra, "task")]
    defaults = compose("config", _choices(overrides))
    _check_parts(config, defaults, hydra.runtime.choices, overrides)
    settings.check(config, defaults, str(chosen["experiment"]))
    if hydra.mode == RunMode.MULTIRUN and _key_absent("seed", overrides):
        config.seed += hydra.job.num
    if config.resume and _key_absent("hydra.run.dir", overrides) and hydra.mode == RunMode.RUN:
        raise InputError("resume=true needs the folder of the interrupted run; give it as hydra.run.dir.")

    with contextlib.chdir(hydra.runtime.cwd):
        return _load_runner()(config, chosen, Path(hydra.runtime.output_dir), brief=hydra.mode == RunMode.MULTIRUN)


def _check_parts(config: DictConfig, defaults: DictConfig, choices: Any, overrides: list[str]) -> None:
    """Refuse a part that the experiment has no use for, or that its own file would override."""
    for key in _PARTS:
        unused = not config.job.takes_parts and defaults[key] in (None, {"hidden": None})
        if unused and config[key] != defaults[key]:
            raise InputError(f"experiment={choices['experiment']} does not use {key}; leave it out.")
        if choices.get(key) not in (None, "default") and _key_absent(f"{key}._target_", overrides):
            alone = compose(
                "config", [f"{key}={choices[key]}", *(item for item in overrides if _key(item) == "hydra.searchpath")]
            )
            if config[key] is None or config[key].get("_target_") != alone[key].get("_target_"):
                raise InputError(
                    f"experiment={choices['experiment']} sets its own {key}; leave out {key}={choices[key]}."
                )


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


def _overrides(hydra: Any, *kinds: str) -> list[str]:
    """The overrides of Hydra's current job as they were typed, with no interpolation resolved."""
    typed: Any = OmegaConf.to_container(hydra.overrides)
    return [override for kind in kinds or typed for override in typed[kind]]


def _normalise(override: str) -> str:
    """Let every Trainer argument through, and quote plain text that Hydra's grammar rejects, such as ``Time (s)``."""
    key, equals, value = override.partition("=")
    if key.startswith("trainer."):
        key = f"++{key}"
    if key.lstrip("+") in _PARTS and (value == "null" or value.startswith("{")):
        return f"++{key.lstrip('+')}={'{_target_: null}' if value == 'null' else value}"
    try:
        [parsed] = OverridesParser.create().parse_overrides([override])
        if key in _GROUPS and not parsed.is_sweep_override() and not isinstance(parsed.value(), str):
            raise InputError(f"{override} is not allowed; give a name, as in hybridfilt --help.")
    except HydraException:
        is_folder = key in ("hydra.run.dir", "hydra.sweep.dir")
        if is_folder or (key.startswith("data.") and not re.search(r"^[\['\"]|,", value)):
            value = _quote(value)
    return key + equals + value


def _literal(text: str) -> str:
    """``text`` escaped so that OmegaConf sees no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def _quote(text: str) -> str:
    return QuotedString(_literal(text), Quote.single).with_quotes()


def _key(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _key_absent(key: str, overrides: list[str]) -> bool:
    return key not in map(_key, overrides)


def _choices(overrides: list[str], without: str | None = None) -> list[str]:
    """The overrides that choose files."""
    keys = {*_GROUPS, "hydra.searchpath"} - {without}
    return [override for override in overrides if _key(override) in keys]


def _known_keys(overrides: list[str]) -> list[str]:
    """The keys of the chosen experiment and method (of the first, in a sweep), to suggest for a mistyped one."""
    choices = [choice if "=[" in choice else choice.partition(",")[0] for choice in _choices(overrides)]
    keys = ["experiment", "method", "hydra.run.dir", "hydra.sweep.dir", "hydra/launcher"]
    with contextlib.suppress(HydraException, OmegaConfBaseException):
        tree: Any = OmegaConf.to_container(compose("config", choices))
        keys += settings.flatten(tree)
    return keys


def _remove_if_empty(folder: Path) -> None:
    """Hydra makes the dated folder before the settings are checked. A refused run leaves none behind."""
    with contextlib.suppress(OSError):
        folder.rmdir()
        folder.parent.rmdir()
