"""The text of Hydra's overrides."""

import re
from collections.abc import Iterable
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import HydraException
from omegaconf import OmegaConf

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.schema import PARTS

GROUPS = ("experiment", "method", "data", "trainer")


def normalise(override: str) -> str:
    """Let every Trainer argument through, and quote plain text that Hydra's grammar rejects, such as ``Time (s)``."""
    key, equals, value = override.partition("=")
    if key.startswith("trainer."):
        key = f"++{key}"
    if key.lstrip("+") in PARTS and (value == "null" or value.startswith("{")):
        return f"++{key.lstrip('+')}={'{_target_: null}' if value == 'null' else value}"
    try:
        [parsed] = OverridesParser.create().parse_overrides([override])
        if key in GROUPS and not parsed.is_sweep_override() and not isinstance(parsed.value(), str):
            raise InputError(f"{override} is not allowed; give a name, as in hybridfilt --help.")
    except HydraException:
        is_folder = key in ("hydra.run.dir", "hydra.sweep.dir")
        if is_folder or (key.startswith("data.") and not re.search(r"^[\['\"]|,", value)):
            value = quote(value)
    return key + equals + value


def literal(text: str) -> str:
    """``text`` escaped so that OmegaConf sees no interpolation in it."""
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", text)


def quote(text: str) -> str:
    return QuotedString(literal(text), Quote.single).with_quotes()


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def sets(overrides: Iterable[str], key: str) -> bool:
    return key in map(key_of, overrides)


def swept(overrides: list[str]) -> list[str]:
    """Those that have several values."""
    parsed = OverridesParser.create().parse_overrides(overrides)
    return [text for text, item in zip(overrides, parsed, strict=True) if item.is_sweep_override()]


def as_typed(hydra: Any, kind: str) -> list[str]:
    """The ``"task"`` or the ``"hydra"`` overrides of Hydra's current job, with no interpolation resolved."""
    typed: Any = OmegaConf.to_container(hydra.overrides)
    return typed[kind]


def label(overrides: Iterable[str]) -> str:
    """A name for a folder on any system, such as ``method.lags=3,seed=1``."""
    shown = [text.lstrip("+") for text in overrides if key_of(text) not in ("overwrite", "resume")]
    short = re.sub(r"\d\.\d{6,}(e-?\d+)?", lambda number: f"{float(number[0]):.4g}", ",".join(shown))
    return re.sub(r"[^\w=,.\[\]+-]+", "_", short)[:100].strip("._")
