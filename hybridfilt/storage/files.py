"""Saving and loading."""

import contextlib
import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import torch
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.filters.base import Filter
from hybridfilt.filters.imm.bank import member_state
from hybridfilt.filters.results import State
from hybridfilt.learning.tracking.tracker import Tracker
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.storage import container
from hybridfilt.storage.describing import Describer
from hybridfilt.storage.rebuilding import Rebuilder

Location = str | os.PathLike[str]
Parts = Mapping[str, Any] | None


def save(
    module: nn.Module, path: Location, state: State | None = None, metadata: Mapping[str, Any] | None = None
) -> None:
    """Write any part, model or filter to one safetensors file. Equal content gives equal bytes.

    Args:
        module: what to save. Of your own classes and functions, the file holds only the names and the weights.
        path: the file to write.
        state: with a filter, the ``.state`` of its latest result, for `load_stream` to resume.
        metadata: anything that JSON holds, such as units and the time step, for `load_metadata`. Its ``dt`` becomes the
            ``recorded_dt`` of the loaded dynamics, and is theirs by default.

    Examples:
        >>> hf.save(hf.ConstantVelocity(2, noise=0.1), "motion.safetensors")
        >>> hf.load("motion.safetensors").names
        ('x', 'y', 'vx', 'vy')
    """
    if not isinstance(module, nn.Module):
        raise InputError(f"save takes a module and then a path; got a {type(module).__name__} for the module")
    try:
        notes = json.loads(json.dumps(dict(metadata or {}), allow_nan=False))
    except (TypeError, ValueError) as error:
        raise InputError(f"metadata must be a dict of text, finite numbers, lists and dicts: {error}") from None
    steps = {part.recorded_dt for part in module.modules() if isinstance(part, Dynamics)} - {None}
    if len(steps) == 1:
        notes.setdefault("dt", steps.pop())
    describer = Describer()
    document = {"root": describer.describe(module, ""), "metadata": notes, "state": None}
    if state is not None:
        if not isinstance(module, Filter) or not isinstance(state, State):
            raise InputError("a stream is saved as a filter and the .state of its result: save(filter, path, state)")
        belief = _by_name(state.detach().belief)
        with _keeping_random_state():  # refuse a state that is another filter's
            _shaped_like(module.initial_belief(state.tracks or 1), belief, whole=True)
        document["state"] = {"tracks": state.tracks, "belief": describer.describe(belief, "state")}
    container.write(Path(path), document | {"parts": describer.parts}, describer.tensors)


def load(path: Location, parts: Parts = None) -> Any:
    """Read the module that `save` wrote. No code in the file is run.

    Args:
        path: the file.
        parts: your own modules and functions, of which a file holds only the names and the weights. Each goes by its
            class's or function's name, or by its dotted path in the saved module. A module gets its weights back in
            place.

    Returns:
        The part, model or filter, on the CPU.
    """
    with _opened(path, parts) as file:
        return file.module(file.document["root"])


def load_stream(path: Location, parts: Parts = None) -> tuple[Filter, State]:
    """Read a filter and the state saved with it. Stepping on gives the results that the saved stream would have given.

    Args:
        path: a file from ``save(filter, path, state)``.
        parts: as for `load`.

    Returns:
        The filter and its `State`.
    """
    with _opened(path, parts) as file:
        if file.document["state"] is None:
            raise InputError(f"{path} holds no stream; call load, or save it with save(filter, path, result.state)")
        estimator = file.module(file.document["root"])
        return estimator, _state(file, estimator)


def load_metadata(path: Location) -> dict[str, Any]:
    """Read the ``metadata`` that was saved with a module.

    Args:
        path: the file.

    Returns:
        The dict; empty if there was none.
    """
    with _opened(path, None) as file:
        return file.document["metadata"]


def load_dynamics(path: Location, parts: Parts = None, *, mode: str | None = None, track: int = 0) -> Dynamics:
    """Read the dynamics in any model file.

    Args:
        path: a file with dynamics, a model, a filter or a tracker.
        parts: as for `load`.
        mode: which mode of a bank; by default the one whose dynamics hold the most numbers, such as a network's.
        track: for a stream that learns online, whose weights.

    Returns:
        A plain module ``f(state, dt, control)``, from states ``(..., state_size)`` to the next ones.
    """
    with _opened(path, parts) as file:
        root = file.document["root"]
        while (part := file.document["parts"][root["part"]]).get("class") == "Model":
            root = part["arguments"]["dynamics"]  # the sensor need not be supplied
        module = file.module(root)
        state = None if file.document["state"] is None else _state(file, module)
    if isinstance(module, Tracker):
        module, state = module.main_filter(state)
    if not hasattr(module, "members"):
        if mode is not None:
            raise InputError(f"{path} holds no bank of filters, so leave out mode")
        return _dynamics_of(module, state, track)
    index = _member(module, mode)
    if state is not None and hasattr(module.members[index], "learned"):
        state = member_state(module, state, index)
    return _dynamics_of(module.members[index], state, track)


def _dynamics_of(module: Any, state: State | None, track: int = 0) -> Dynamics:
    if hasattr(module, "learned"):  # a filter that learns online, whose weights are in its state
        tracks = max(track + 1, 1)
        return module.learned(state or State(module.initial_belief(tracks), tracks), track)
    model = getattr(module, "model", module)
    dynamics = getattr(model, "dynamics", module)
    if not isinstance(dynamics, Dynamics):
        raise InputError(f"the file holds a {type(module).__name__}, which is not dynamics; call load for it")
    return dynamics


def _member(bank: Any, mode: str | None) -> int:
    """The index of ``mode`` in a bank; by default that of the member whose dynamics hold the most numbers."""
    if mode in bank.modes:
        return bank.modes.index(mode)
    dynamics = [getattr(member, "model", member).dynamics for member in bank.members]
    sizes = [sum(tensor.numel() for tensor in member.state_dict().values()) for member in dynamics]
    largest = {id(member) for member, size in zip(dynamics, sizes, strict=True) if size == max(sizes)}
    if mode is not None or len(largest) > 1:
        raise InputError(f"the file holds a bank of filters; set mode to one of {', '.join(bank.modes)}")
    return sizes.index(max(sizes))


@contextlib.contextmanager
def _keeping_random_state() -> Iterator[None]:
    """Constructors draw initial weights, which must not advance the caller's random number generator."""
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False):
        yield


@contextlib.contextmanager
def _opened(path: Location, parts: Parts) -> Iterator[Rebuilder]:
    """A file to rebuild modules from. An error while doing so is reported as damage to the file."""
    try:
        with _keeping_random_state():
            yield Rebuilder(Path(path), parts)
    except InputError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError, RuntimeError) as error:
        evidence = f"it describes no valid module ({type(error).__name__}: {' '.join(str(error).split())[:100]})"
        raise container.damaged(Path(path), evidence) from error


def _state(file: Rebuilder, estimator: Filter) -> State:
    saved = file.document["state"]
    template = estimator.initial_belief(saved["tracks"] or 1)
    return State(_shaped_like(template, file.value(saved["belief"])), saved["tracks"])


def _by_name(tree: Any) -> Any:
    """``tree`` with its named tuples as dicts, without the fields that are None."""
    if hasattr(tree, "_asdict"):
        tree = {key: value for key, value in tree._asdict().items() if value is not None}
    if isinstance(tree, dict):
        return {key: _by_name(value) for key, value in tree.items()}
    return tuple(map(_by_name, tree)) if isinstance(tree, tuple) else tree


def _shaped_like(template: Any, tree: Any, whole: bool = False) -> Any:
    """The reverse of `_by_name`: ``tree`` with the types of ``template``, or an error if their shapes do not match.

    Unless ``whole``, a field that an older release did not save takes its value from ``template``.
    """
    fields = template._asdict() if hasattr(template, "_asdict") else template
    if isinstance(fields, dict) and isinstance(tree, dict) and tree.keys() <= fields.keys():
        fields = {
            key: _shaped_like(value, tree.get(key), whole) if whole or key in tree else value
            for key, value in fields.items()
        }
        return fields if isinstance(template, dict) else type(template)(**fields)
    if isinstance(fields, tuple) and isinstance(tree, tuple) and len(fields) == len(tree):
        return tuple(_shaped_like(part, saved, whole) for part, saved in zip(fields, tree, strict=True))
    if isinstance(template, torch.Tensor) and isinstance(tree, torch.Tensor):
        fits = _broadcastable(template, tree)
    else:
        fits = not isinstance(template, dict | tuple) and not isinstance(tree, dict | tuple)
    if not fits:
        raise InputError("the state is not this filter's; save a state with the filter that returned it")
    return tree


def _broadcastable(first: torch.Tensor, second: torch.Tensor) -> bool:
    """Whether two tensors have as many axes, each of equal length or of length 1 in one of them."""
    if first.ndim != second.ndim:
        return False
    return all(one == other or 1 in (one, other) for one, other in zip(first.shape, second.shape, strict=True))
