"""Refuses settings that are wrong or that would have no effect. Nothing here imports torch, so it answers at once."""

import math
import os
from collections.abc import Collection, Mapping
from dataclasses import fields
from typing import Any

from hydra import compose
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import ConfigAttributeError, ConfigKeyError, OmegaConfBaseException

from hybridfilt.core.errors import InputError, suggestion, unknown
from hybridfilt.experiments.cli.overrides import GROUPS, as_typed, key_of, sets
from hybridfilt.experiments.schema import PARTS, Placement, TrainerArguments, schema_for
from hybridfilt.experiments.settings import flatten, in_range, is_within, plain

# Lightning has these too. The jobs rely on their values, or have no validation or test loop for them to act on.
NOT_FOR_TRAINER = (
    *("fast_dev_run", "plugins", "barebones", "model_registry", "limit_predict_batches", "limit_test_batches"),
    *("limit_val_batches", "val_check_interval", "check_val_every_n_epoch", "num_sanity_val_steps"),
)
NO_MPS = "Fitting and scoring need float64, which mps does not have; use trainer.accelerator=cpu."
_STRATEGIES = (None, "auto", "ddp", "ddp_find_unused_parameters_true")
_PRECISIONS = ("None", "64", "64-true", "32", "32-true")


def checked(composed: DictConfig, hydra: Any) -> DictConfig:
    """The settings of Hydra's current job, in their schema."""
    choices, typed = hydra.runtime.choices, as_typed(hydra, "task")
    if "experiment" not in choices:
        raise InputError("Your config must build on the command's own; list config first in its defaults.")
    search = [override for override in as_typed(hydra, "hydra") if key_of(override) == "hydra.searchpath"]
    files = [f"{group}={choices[group]}" for group in GROUPS if choices.get(group) is not None]
    if sets(typed, "method"):
        usual = compose("config", [files[0], *search], return_hydra_config=True)
        if usual.hydra.runtime.choices.get("method") is None:
            raise InputError(f"experiment={choices['experiment']} has no choice of method; leave out method=.")
    defaults = compose("config", [*files, *search])
    _check_parts(composed, defaults, choices, typed, search)
    config = _in_schema(composed, defaults)
    before, after = flatten(OmegaConf.to_container(defaults)), flatten(OmegaConf.to_container(config))
    changed = [key for key, value in after.items() if value != before.get(key) and not key.startswith("job.")]
    config.job.given = list(dict.fromkeys([*map(key_of, typed), *changed]))
    _check_values(config)
    _check_trainer(config.trainer)
    _check_used(config, defaults, changed, choices["experiment"])
    return config


def _in_schema(composed: DictConfig, defaults: DictConfig) -> DictConfig:
    keys: Any = OmegaConf.to_container(defaults)
    text = OmegaConf.to_yaml(composed)
    variables = {key: None for key in composed if key not in keys and f"${{{key!s}}}" in text}
    schema = schema_for(keys | variables)
    try:
        config: Any = OmegaConf.merge(schema, composed)
        if missing := OmegaConf.missing_keys(config):
            raise InputError(f"The key {min(missing)} cannot be removed; give it a value.")
        plain(config)  # an interpolation's type shows only now
    except OmegaConfBaseException as error:
        raise InputError(describe(error, flatten(OmegaConf.to_container(schema)))) from error
    return config


def _check_parts(config: DictConfig, defaults: DictConfig, choices: Any, typed: list[str], search: list[str]) -> None:
    """Refuse a part that the experiment has no use for, or that its own file would override."""
    experiment = choices["experiment"]
    for key in PARTS:
        unused = not defaults.job.takes_parts and defaults[key] in (None, {"hidden": None})
        if unused and config.get(key) != defaults[key]:
            raise InputError(f"experiment={experiment} does not use {key}; leave it out.")
        if sets(typed, key) and choices.get(key) not in (None, "default") and not sets(typed, f"{key}._target_"):
            alone = compose("config", [f"{key}={choices[key]}", *search])
            if config[key] is None or config[key].get("_target_") != alone[key].get("_target_"):
                raise InputError(f"experiment={experiment} sets its own {key}; leave out {key}={choices[key]}.")


def _check_values(config: DictConfig) -> None:
    in_range(config, "seed", 0, 2**63 - 1, whole=True)
    for key in ("horizon", "runs", "chunk_size"):
        if config[key] is not None:
            in_range(config, key, 1, whole=True)
    if not 0 <= config.fit_fraction < 1:
        raise InputError(f"fit_fraction={config.fit_fraction} leaves nothing to score; give a share from 0 to below 1.")
    if config.data.dt is not None and (type(config.data.dt) not in (int, float) or not 0 < config.data.dt < math.inf):
        raise InputError(f"data.dt={config.data.dt} is not allowed; give the time between frames, a number above 0.")
    if config.overwrite and config.resume:
        raise InputError("overwrite=true starts again and resume=true continues; give only one of them.")
    if config.data.path is not None and not config.job.takes_file:
        raise InputError("This experiment simulates its data; leave out the file, or choose a job on data.")
    for key in ("data.path", "data.test", "model", "code"):
        path = OmegaConf.select(config, key)
        if path is not None and (key == "data.path" or config.job.takes_parts):
            check_exists(str(path), key)


def check_exists(path: str, key: str) -> None:
    if not os.path.exists(os.path.expanduser(path)):
        raise InputError(f"There is no file {path}; check {'its name' if key == 'data.path' else key}.")


def _check_trainer(trainer: DictConfig) -> None:
    if trainer.strategy not in _STRATEGIES:
        raise InputError(f"trainer.strategy={trainer.strategy} is not supported; use auto or ddp.")
    if trainer.accelerator == "mps":
        raise InputError(NO_MPS)
    if str(trainer.precision) not in _PRECISIONS:
        raise InputError(f"trainer.precision={trainer.precision} is too coarse for a covariance; use 64 or 32.")


def _check_used(config: DictConfig, defaults: DictConfig, changed: list[str], experiment: str) -> None:
    job, has_file = config.job, config.data.path is not None
    unused = [*job.unused, *(key for key in ("runs", "variant") if defaults[key] is None)]
    unused += [] if job.takes_file else ["data"]
    if not job.trains:
        everywhere = {each.name for each in fields(Placement)}
        unused += [f"trainer.{each.name}" for each in fields(TrainerArguments) if each.name not in everywhere]
    for keys, condition in (
        (unused, ""),
        (job.unused_with_file if has_file else job.unused_without_file, f" with{'' if has_file else 'out'} a file"),
    ):
        for key in changed:
            if any(is_within(key, other) for other in keys):
                raise InputError(f"experiment={experiment} does not use {key}{condition}; leave it out.")
    if str(config.trainer.precision).startswith("32") and "training" not in config:
        raise InputError(f"experiment={experiment} computes in float64; leave out trainer.precision.")


def describe(error: Exception, keys: Collection[str] | Mapping[str, Any]) -> str:
    """One line for an error of Hydra or OmegaConf. ``keys`` are those that exist."""
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        if group == "data" and error.options == ["default"]:
            return f"data={name} names a group of settings; give a file as the first argument, or as data.path."
        own = f" For your own, write {group}='{{_target_: my_file.MyClass}}'." if group in PARTS else ""
        return unknown(group, name, error.options) + own
    if isinstance(error, OverrideParseException):
        return f"Cannot read the setting {error.override}; write KEY=VALUE, or KEY=\"'VALUE'\" for unusual characters."
    cause = error.__cause__ if isinstance(error.__cause__, OmegaConfBaseException) else error
    key, reason = getattr(cause, "full_key", None), str(cause).strip().partition("\n")[0].rstrip(".")
    if key and isinstance(cause, ConfigAttributeError | ConfigKeyError):
        if key.removeprefix("trainer.") in NOT_FOR_TRAINER:
            return f"{key} cannot be set, because the jobs rely on its value or have no loop for it; leave it out."
        return f"Unknown key '{key}'.{suggestion(key, keys) or ' Add --cfg job to list the keys.'}"
    if key and (members := [other for other in keys if other.startswith(f"{key}.")]):
        return f"{key} is a group of settings; set one of them, such as {min(members)}=..."
    return f"Cannot use {f'this value of {key}' if key else 'these settings'}: {reason}."
