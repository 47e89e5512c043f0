"""The structured config that every run's settings are merged into, which gives them their types.

The YAML files hold the defaults. An experiment's own keys, also in a user's file, join the schema with the types of
their defaults. So the schema is applied after Hydra has composed the files, and not from its defaults list.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from omegaconf import (
    MISSING,
    AnyNode,
    BooleanNode,
    DictConfig,
    FloatNode,
    IntegerNode,
    ListConfig,
    OmegaConf,
    open_dict,
)

PARTS = ("physics", "sensor", "network", "filter")  # groups whose _target_ decides which keys they have
_NODES: dict[type, Any] = {bool: BooleanNode, int: IntegerNode, float: FloatNode}


@dataclass
class Job:
    """What an experiment's file says of its job."""

    function: str = MISSING
    summary: str = MISSING
    takes_file: bool = MISSING
    takes_parts: bool = MISSING
    trains: bool = MISSING
    unused: list[str] = MISSING
    unused_with_file: list[str] = MISSING
    unused_without_file: list[str] = MISSING
    given: list[str] = field(default_factory=list)  # set by the command: the keys that the user has set
    label: str = ""  # likewise: the overrides that tell this run from others


@dataclass
class Placement:
    """The arguments of Lightning's Trainer that act in every job. None leaves the choice to the job."""

    accelerator: str | None = None
    devices: Any = None
    strategy: str | None = None
    num_nodes: int | None = None
    precision: Any = None
    logger: Any = None
    enable_progress_bar: bool | None = None
    deterministic: Any = None
    benchmark: bool | None = None


@dataclass
class TrainerArguments(Placement):
    """All that may be set. They are listed here so that a mistake is found before Lightning is imported."""

    callbacks: Any = None
    max_epochs: int | None = None
    min_epochs: int | None = None
    max_steps: int | None = None
    min_steps: int | None = None
    max_time: Any = None
    limit_train_batches: Any = None
    overfit_batches: Any = None
    log_every_n_steps: int | None = None
    enable_checkpointing: bool | None = None
    enable_model_summary: bool | None = None
    enable_autolog_hparams: bool | None = None
    accumulate_grad_batches: int | None = None
    gradient_clip_val: float | None = None
    gradient_clip_algorithm: str | None = None
    inference_mode: bool | None = None
    use_distributed_sampler: bool | None = None
    profiler: Any = None
    detect_anomaly: bool | None = None
    sync_batchnorm: bool | None = None
    reload_dataloaders_every_n_epochs: int | None = None
    default_root_dir: str | None = None


@dataclass
class Settings:
    """The keys of conf/config.yaml."""

    job: Job = field(default_factory=Job)
    trainer: TrainerArguments = field(default_factory=TrainerArguments)
    horizon: int = MISSING
    fit_fraction: float = MISSING
    seed: int = MISSING
    runs: int | None = MISSING
    chunk_size: int | None = MISSING
    objective: str | None = MISSING
    overwrite: bool = MISSING
    resume: bool = MISSING


def schema_for(defaults: Mapping[str, Any]) -> DictConfig:
    """`Settings`, and the further keys in an experiment's ``defaults``. A default of null or text allows any value."""
    schema = OmegaConf.structured(Settings)
    with open_dict(schema):
        _extend(schema, defaults)
    OmegaConf.set_struct(schema, True)
    return schema


def _extend(schema: DictConfig, defaults: Mapping[str, Any]) -> None:
    for key, default in defaults.items():
        is_group = isinstance(default, dict) and default and key not in PARTS and "_target_" not in default
        if key not in list(schema):
            schema[key] = (
                DictConfig({}, ref_type=dict[str, Any], is_optional=False) if is_group else _node_like(default)
            )
        if is_group:
            with open_dict(schema[key]):
                _extend(schema[key], default)


def _node_like(default: Any) -> Any:
    if isinstance(default, list):
        return ListConfig(MISSING, ref_type=list[Any], is_optional=False)
    return _NODES[type(default)](MISSING, is_optional=False) if type(default) in _NODES else AnyNode(MISSING)
