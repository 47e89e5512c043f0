"""``hybridfilt inspect FILE``: print how a file would be read, without running a job."""

import inspect as introspection
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException

from hybridfilt.core.errors import InputError, suggestion
from hybridfilt.data import inspect_file, read_tracks
from hybridfilt.data.readers.common.options import key_of
from hybridfilt.experiments.cli import terminal


def inspect(file: str, overrides: list[str]) -> None:
    """Print the reading of ``file`` under the ``data.KEY=VALUE`` settings in ``overrides``."""
    keywords = {key_of(name): name for name in introspection.signature(read_tracks).parameters if name != "source"}
    given = {}
    for override in overrides:
        key, _, value = override.partition("=")
        if key not in keywords:
            raise InputError(
                f"inspect takes only the keys that say how to read a file, not '{key}'.{suggestion(key, keywords)}"
            )
        given[keywords[key]] = _value(key, value)
    terminal.say(inspect_file(file, **given))


def _value(key: str, text: str) -> Any:
    """The value as a job would take it: by Hydra's grammar, or as plain text such as ``Time (s)``."""
    try:
        [parsed] = OverridesParser.create().parse_overrides([f"{key}={text}"])
    except HydraException:
        if text.startswith(("[", "'", '"')) or "," in text:
            raise InputError(
                f"Cannot read the setting {key}={text}; put quotes around unusual names, as in ['x (m)',y]."
            ) from None
        return text
    if parsed.is_sweep_override():
        raise InputError(f"{key}={text} has several values; write a list as KEY=[a,b].")
    return parsed.value()
