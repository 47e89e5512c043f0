"""The library's error and warning."""

import difflib
from collections.abc import Collection, Iterable
from typing import Any


class InputError(ValueError):
    """A mistake in what the caller gave. The message is one line that names the cause and the cure."""


class FilterWarning(RuntimeWarning):
    """A track failed at some step. The other tracks of its batch are unaffected."""


def unknown(kind: str, name: Any, options: Iterable[Any]) -> str:
    """The message for a name that is not among ``options``."""
    names = [str(option) for option in options]
    return f"Unknown {kind} '{name}'.{suggestion(str(name), names)} Choose from: {', '.join(names)}."


def suggestion(name: str, names: Collection[str]) -> str:
    """A question that offers the nearest of ``names``, with a leading space, or nothing if none is near."""
    same_ending = [other for other in names if other.rpartition(".")[2] == name.rpartition(".")[2]]
    near = difflib.get_close_matches(name, same_ending, 1, 0.0) or difflib.get_close_matches(name, names, 1)
    return f" Did you mean '{near[0]}'?" if near else ""
