"""The parts that a config names by ``_target_``, from a group or from the user's own code."""

import contextlib
import functools
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from hydra.utils import instantiate
from omegaconf import DictConfig
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.data.tracks import Tracks
from hybridfilt.data.units import clashing_units
from hybridfilt.experiments.settings import flatten, plain
from hybridfilt.learning.catalog import missing_arguments
from hybridfilt.storage import load, load_metadata

# The arguments that the library gives each kind of part, since only the data tell them.
_LEFT_OPEN = {
    "physics": ["dimensions"],
    "sensor": ["dimensions"],
    "network": ["inputs", "outputs"],
    "filter": ["model"],
}


def named_parts(config: DictConfig, *keys: str) -> dict[str, Any]:
    """Each of ``keys`` that the config gives a ``_target_``: a module, or a factory for the library to call."""
    parts = {}
    for key in keys:
        node = plain(config[key])
        if key == "network" and isinstance(node, dict) and ("_target_" not in node or node.get("hidden") is None):
            node.pop("hidden", None)  # without a target it is the width of the job's own network
        if node and not (isinstance(node, dict) and node.get("_target_", "") is None):
            parts[key] = make(key, node, config.code)
    _warn_if_code_is_unused(config)
    return parts


def _warn_if_code_is_unused(config: DictConfig) -> None:
    targets = [value for key, value in flatten(plain(config)).items() if "_target_" in f"{key}{value}"]
    ours = ("hybridfilt.", "torch.", "lightning.")
    if config.code is not None and all(str(target).startswith(ours) for target in targets):
        warnings.warn(f"code={config.code} is not used, because no _target_ names anything in it.", stacklevel=1)


def own_width(config: DictConfig, is_given: Callable[[str], bool], other_key: str) -> Any:
    """``network.hidden``, if it is for the job's own network. ``other_key`` is the job's own name for it."""
    node = plain(config.network)
    width = node.get("hidden") if isinstance(node, dict) and node.get("_target_") is None else None
    if width is not None and is_given(other_key):
        raise InputError(f"network.hidden and {other_key} are the same setting; give only one of them.")
    return width


def saved_model(config: DictConfig, tracks: Tracks) -> nn.Module | None:
    """What the key ``model`` names, with the user's own ``parts``."""
    if config.model is None:
        if config.parts is not None:
            raise InputError("parts are for a saved model; set model too, or leave them out.")
        return None
    path = Path(str(config.model)).expanduser()
    if config.parts is not None and not isinstance(config.parts, DictConfig):
        raise InputError("parts names your own parts of the model, as parts='{NAME: {_target_: my_file.MyClass}}'.")
    own = {str(name): make(f"parts.{name}", node, config.code) for name, node in plain(config.parts or {}).items()}
    saved = load(path, own)
    if clash := clashing_units(tracks, load_metadata(path)):
        raise InputError(f"{path} was learned in {clash[1]}, but the file is in {clash[0]}; convert one of them.")
    return saved


def make_all(key: str, nodes: Any, kind: type, code: Any, **defaults: Any) -> list[Any]:
    """From one node, a list, or a dict of them by any names. Each takes from ``defaults`` the arguments it lacks."""
    if isinstance(nodes, dict):
        nodes = [nodes] if "_target_" in nodes else [node for node in nodes.values() if node is not None]
    made = [make(key, node, code, **defaults) for node in (nodes if isinstance(nodes, list | None) else [nodes]) or ()]
    for each in made:
        if not isinstance(each, kind):
            raise InputError(f"{key} takes a Lightning {kind.__name__}; got a {type(each).__name__}.")
    return made


def make(key: str, node: Any, code: Any, **defaults: Any) -> Any:
    """What the config's ``node`` under ``key`` names, looked for in the file or folder ``code`` too."""
    if not isinstance(node, dict) or "_target_" not in node:
        raise InputError(f"{key} must name a class or a function, as {key}='{{_target_: my_file.MyClass}}'.")
    try:
        with _importable(code):
            factory = instantiate(node | {"_partial_": True}, _convert_="all")
            factory = factory.func if isinstance(factory, functools.partial) and len(node) == 1 else factory
            ours = getattr(factory, "__module__", "") == "hybridfilt.learning.catalog"
            is_factory = node.get("_partial_") or key in ("training.optimizer", "training.schedule")
            if is_factory or ours or missing_arguments(factory) == _LEFT_OPEN.get(key):
                return factory
            return factory(**{name: defaults[name] for name in missing_arguments(factory) if name in defaults})
    except Exception as error:  # a constructor may raise anything
        cause: BaseException = error
        while cause.__cause__ is not None:
            cause = cause.__cause__
        cure = "set code to the file that defines it" if isinstance(cause, ImportError) else "check its arguments"
        reason = " ".join(str(cause).split()).rstrip(".")
        raise InputError(f"Cannot make the {key} {node['_target_']}: {reason}; {cure}.") from error


@contextlib.contextmanager
def _importable(code: Any) -> Iterator[None]:
    folders = [str(Path.cwd())]
    if code is not None:
        path = Path(str(code)).expanduser().resolve()
        folders.insert(0, str(path if path.is_dir() else path.parent))
    before = list(sys.path)
    sys.path[:] = [*folders[:-1], *before, folders[-1]]
    try:
        yield
    finally:
        sys.path[:] = before
