"""Drives Hydra: finds and composes the settings, and then shows them, or runs one job or a sweep."""

import contextlib
import logging
import os
from argparse import Namespace
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.config_search_path import SearchPathQuery
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.cli import checks, faults
from hybridfilt.experiments.cli.folder import remove_if_empty
from hybridfilt.experiments.cli.overrides import GROUPS, key_of, label, normalise, quote, sets, swept
from hybridfilt.experiments.cli.start import start_job
from hybridfilt.experiments.cli.sweep import sweep
from hybridfilt.experiments.settings import flatten


def launch(file: str | None, overrides: list[str], flags: Namespace) -> int:
    """``flags`` are Hydra's own, under their names. Returns the exit status."""
    overrides, name = [normalise(override) for override in overrides], flags.config_name
    with initialize_config_module("hybridfilt.conf", job_name="hybridfilt", version_base="1.3"):
        hydra: Any = GlobalHydra.instance().hydra
        # As Hydra's own --config-dir does. The key hydra.searchpath would not reach a primary config.
        search_path = hydra.config_loader.get_search_path()
        for folder in _folders(flags):
            search_path.prepend("command-line", f"file://{folder}", SearchPathQuery(provider="schema"))
        hydra.config_loader.repository.initialize_sources(search_path)
        try:
            shown = overrides + ([f"data.path={quote(file)}"] if file else [])
            if flags.cfg is not None:
                hydra.show_cfg(name, shown, flags.cfg, flags.package, flags.resolve)
            elif flags.info is not None:
                _show_info(hydra, flags.info, name, shown)
            elif flags.multirun or "hydra.mode=MULTIRUN" in overrides:
                return sweep(hydra, name, file, overrides)
            else:
                return _single(hydra, name, file, overrides)
            return 0
        except (HydraException, OmegaConfBaseException) as error:
            raise InputError(checks.describe(error, _known_keys(name, overrides))) from error


def _show_info(hydra: Any, topic: str, name: str, overrides: list[str]) -> None:
    """Hydra prints through the root logger, and would leave that at its debugging level."""
    root = logging.getLogger()
    level, handlers = root.level, list(root.handlers)
    try:
        hydra.show_info(topic, name, overrides)
    finally:
        root.setLevel(level)
        root.handlers = handlers


def _folders(flags: Namespace) -> list[str]:
    """Where to look for the user's own files."""
    folders = [os.path.abspath(folder) for folder in (flags.config_path, flags.config_dir) if folder is not None]
    for folder in folders:
        if not os.path.isdir(folder):
            raise InputError(f"There is no folder {folder}; check --config-dir and --config-path.")
    file = flags.config_name.removesuffix(".yaml") + ".yaml"
    if file == "config.yaml" or any(os.path.isfile(os.path.join(folder, file)) for folder in folders):
        return folders
    if not os.path.isfile(file):
        raise InputError(f"There is no {file} here; give its folder as --config-dir.")
    return [*folders, os.getcwd()]


def _single(hydra: Any, name: str, file: str | None, overrides: list[str]) -> int:
    if several := swept(overrides):
        raise InputError(f"{several[0]} has several values; add -m to run each of them, or write a list as KEY=[a,b].")
    is_dated = not sets(overrides, "hydra.run.dir")

    def task(config: DictConfig) -> int:
        try:
            if config.get("resume") is True and is_dated:
                raise InputError("resume=true needs the folder of the interrupted run; give it as hydra.run.dir.")
            start_job(file, config, label(text for text in overrides if is_dated and not text.startswith("hydra")))
        except Exception as error:  # before Hydra adds its own lines
            return faults.report_error(error)
        finally:
            if is_dated:
                remove_if_empty(Path(HydraConfig.get().runtime.output_dir))
        return 0

    return hydra.run(name, task, overrides, with_log_configuration=False).return_value


def _known_keys(name: str, overrides: list[str]) -> list[str]:
    """The keys of the chosen experiment and method (of the first, in a sweep), to suggest for a mistyped one."""
    choices = [override for override in overrides if key_of(override) in (*GROUPS, "hydra.searchpath")]
    firsts = [choice if "=[" in choice else choice.partition(",")[0] for choice in choices]
    keys = ["experiment", "method", "hydra.run.dir", "hydra.sweep.dir", "hydra/launcher"]
    with contextlib.suppress(HydraException, OmegaConfBaseException):
        keys += flatten(OmegaConf.to_container(compose(name, firsts)))
    return keys
