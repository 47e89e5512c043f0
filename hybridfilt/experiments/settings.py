"""Checks a run's settings, and puts Hydra's complaints in one line."""

import math
import re
from collections.abc import Collection, Mapping
from typing import Any

from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from hybridfilt.core.errors import InputError, suggestion, unknown

_KINDS: dict[type, tuple[tuple[type, ...], str]] = {
    bool: ((bool,), "true or false"),
    int: ((int,), "a whole number"),
    float: ((int, float), "a number"),
    list: ((list,), "a list, such as [1,2]"),
}


def plain(node: Any) -> Any:
    """A config node as ordinary dicts and lists, with its interpolations resolved."""
    return OmegaConf.to_container(node, resolve=True) if OmegaConf.is_config(node) else node


def flatten(tree: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    """Nested dicts as one dict with dotted keys."""
    flat = {}
    for key, value in tree.items():
        flat.update(flatten(value, f"{prefix}{key}.") if isinstance(value, Mapping) else {f"{prefix}{key}": value})
    return flat


def one_of(config: DictConfig, key: str, options: Collection[Any]) -> Any:
    """The value of the dotted ``key``, which must be among ``options``."""
    value = OmegaConf.select(config, key)
    if value not in list(options):
        raise InputError(unknown(key, value, options))
    return value


def in_range(config: DictConfig, key: str, low: float, high: float = math.inf, *, whole: bool = False) -> Any:
    """The value of the dotted ``key``, which must be a finite number from ``low`` to ``high``."""
    value = OmegaConf.select(config, key)
    kinds, noun = _KINDS[int if whole else float]
    if type(value) not in kinds or not low <= value <= high or value == math.inf:
        span = f"of at least {low}" if high == math.inf else f"from {low} to {high}"
        raise InputError(f"{key}={value} is not allowed; give {noun} {span}.")
    return value


def check(config: DictConfig, defaults: DictConfig, experiment: str) -> None:
    """Refuse values that no job could use. ``defaults`` is the same experiment and method without other overrides."""
    try:
        _check_types(plain(config), plain(defaults))
    except OmegaConfBaseException as error:
        raise InputError(describe_hydra_error(error, ())) from error
    in_range(config, "seed", 0, 2**63 - 1, whole=True)
    for key in ("horizon", "runs", "chunk_size"):
        if config[key] is not None:
            in_range(config, key, 1, whole=True)
    if not 0 <= config.fit_fraction < 1:
        raise InputError(f"fit_fraction={config.fit_fraction} leaves nothing to score; give a share from 0 to below 1.")
    if config.data.dt is not None and (type(config.data.dt) not in (int, float) or not 0 < config.data.dt < math.inf):
        raise InputError(f"data.dt={config.data.dt} is not allowed; give the time between frames, a number above 0.")
    for key in ("runs", "variant"):
        if defaults[key] is None and config[key] is not None:
            raise InputError(f"experiment={experiment} does not use {key}; leave it out, or choose another experiment.")
    if config.data.path is not None and not config.job.takes_file:
        raise InputError(f"experiment={experiment} simulates its data; leave out the file, or choose a job on data.")
    if config.overwrite and config.resume:
        raise InputError("overwrite=true starts again and resume=true continues; give only one of them.")


def _check_types(values: dict[str, Any], defaults: dict[str, Any], prefix: str = "") -> None:
    for name, default in defaults.items():
        key = prefix + str(name)
        if key in ("physics", "sensor", "network", "filter"):  # each _target_ has arguments of its own
            continue
        if name not in values:
            raise InputError(f"The key {key} cannot be removed; give it a value.")
        value = values[name]
        if isinstance(default, dict):
            if not isinstance(value, dict):
                raise InputError(f"{key} is a group of settings; set one of them, such as {key}.{min(default)}=...")
            _check_types(value, default, f"{key}.")
        elif type(default) in _KINDS and prefix != "trainer.":  # Lightning's arguments take several types each
            kinds, noun = _KINDS[type(default)]
            if type(value) not in kinds or (isinstance(value, float) and math.isnan(value)):
                raise InputError(f"{key}={'null' if value is None else value} is not allowed; give {noun}.")


def describe_hydra_error(error: Exception, keys: Collection[str]) -> str:
    """One line for an error in composing the settings. ``keys`` are those that exist."""
    text = str(error)
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "data" and error.options == ["default"]:
            return f"data={name} names a group of settings; give a file as the first argument, or as data.path."
        own = f" For your own, write {group}='{{_target_: my_file.MyClass}}'."
        return unknown(group, name, error.options) + own * (group in ("physics", "sensor", "network", "filter"))
    if isinstance(error, OverrideParseException):
        return f"Cannot read the setting {error.override}; write KEY=VALUE, or KEY=\"'VALUE'\" for unusual characters."
    if found := re.search(r"Could not override '([^']+)'", text):
        hint = suggestion(found[1], keys) or " Add --cfg job to list the keys."
        return f"Unknown key '{found[1]}'.{hint}"
    if found := re.search(r"Ambiguous value for argument '(.*)'", text):
        return f"{found[1]} has several values; add -m to run each of them, or write a list as KEY=[a,b]."
    causes = [str(part).strip().partition("\n")[0].rstrip(".") for part in (error, error.__cause__) if part]
    return f"Cannot use these settings: {': '.join(filter(None, causes))}."
