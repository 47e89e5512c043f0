"""Turning a file's document and tensors back into modules."""

import copy
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrize

from hybridfilt.core.constraints import freeze
from hybridfilt.core.errors import InputError
from hybridfilt.core.part import settings_of
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.storage import classes, container
from hybridfilt.storage.describing import weights_of

_DTYPES = {name: getattr(torch, name) for name in ("float64", "float32", "float16", "bfloat16")}


class Rebuilder:
    """Makes the values that a file describes, each part and tensor once. ``supplied`` are the user's own parts."""

    def __init__(self, path: Path, supplied: Mapping[str, Any] | None) -> None:
        if not isinstance(supplied, Mapping | None):
            raise InputError("parts is a dict from names to your modules and functions, such as {'Tanks': Tanks()}")
        self.path, self._supplied = path, supplied or {}
        self.document, self._stored = container.read(path)
        self._parts: dict[int, Any] = {}
        self._tensors: dict[str, Tensor] = {}

    @property
    def recorded_dt(self) -> float | None:
        dt = self.document["metadata"].get("dt")
        return float(dt) if type(dt) in (int, float) and dt > 0 else None

    def module(self, description: Any) -> Any:
        """A whole module. Constructors convert what they are given to float64, so the weights go in last."""
        module = self.value(description)
        for index, built in sorted(self._parts.items(), reverse=True):
            part = self.document["parts"][index]
            if "dtype" in part:
                built.to(_DTYPES[part["dtype"]]).train(part["training"])
        for index, built in self._parts.items():
            if "weights" in self.document["parts"][index]:
                self._fill(built, self.document["parts"][index])
            if isinstance(built, Dynamics):
                built.recorded_dt = self.recorded_dt
        return module

    def value(self, description: Any) -> Any:
        """The reverse of `Describer.describe`."""
        match description:
            case list():
                return [self.value(item) for item in description]
            case {"tuple": items}:
                return tuple(self.value(items))
            case {"dict": items}:
                return dict(self.value(items))
            case {"float": text}:
                return float(text)
            case {"tensor": key}:
                if key not in self._tensors:
                    self._tensors[key] = self._tensor(description)
                return self._tensors[key]
            case {"generator": state}:
                return torch.Generator().set_state(self.value(state))
            case {"method": name, "of": owner} if name in classes.METHODS:
                return getattr(self.value(owner), name)
            case {"part": index}:
                if index not in self._parts:
                    part = self.document["parts"][index]
                    self._parts[index] = self._look_up(part) if "supplied" in part else self._construct(part)
                return self._parts[index]
            case dict():
                raise container.newer(self.path, f"holds a kind of value ({', '.join(description)}) that is unknown")
        return description

    def _tensor(self, description: dict[str, Any]) -> Tensor:
        tensor = self._stored[description["tensor"]]
        if strides := description.get("strides"):
            # An axis of stride 0 was expanded from one element, so only that one is copied.
            distinct = tensor[tuple(slice(None) if stride else slice(1) for stride in strides)]
            tensor = torch.empty_strided(distinct.shape, strides, dtype=tensor.dtype).copy_(distinct).expand_as(tensor)
        else:
            tensor = tensor.clone()
        return nn.Parameter(tensor, description["learnable"]) if "learnable" in description else tensor

    def _construct(self, part: dict[str, Any]) -> nn.Module:
        kind = classes.class_named(part["class"])
        if kind is None:
            raise container.newer(self.path, f"holds a {part['class']}, which this release lacks")
        if unknown := sorted(part["arguments"].keys() - set(classes.argument_names(kind))):
            raise container.newer(self.path, f"gives {part['class']} the option {unknown[0]}, which this release lacks")
        arguments = {name: self.value(value) for name, value in part["arguments"].items()}
        return classes.construct(kind, classes.FORMER_DEFAULTS.get(part["class"], {}) | arguments)

    def _look_up(self, part: dict[str, Any]) -> Any:
        """The module or function that the user supplied for a part."""
        name = self._name(part)
        given = self._supplied.get(part["path"], self._supplied.get(name))
        if given is None and "weights" in part:
            given = copy.deepcopy(self._supplied.get(part["supplied"]))  # one module stands for all of its class
        if given is None:
            needed = [self._shortest_name(other) for other in self.document["parts"] if "supplied" in other]
            entries = ", ".join(f"{each!r}: ..." for each in dict.fromkeys(needed))
            raise InputError(
                f"{self.path} holds your own {part['supplied']}, and a file carries no code; "
                f"load it with parts={{{entries}}}"
            )
        if not callable(given) or ("weights" in part and not isinstance(given, nn.Module)):
            wanted = f"a module, such as {part['supplied']}(...)" if "weights" in part else "a function"
            raise InputError(f"parts[{name!r}] must be {wanted}; got {given!r}")
        if "weights" in part and any(given is other for other in self._parts.values()):
            raise InputError(f"parts[{name!r}] has weights of its own, so give it a module of its own")
        return given

    def _name(self, part: dict[str, Any]) -> str:
        """The name of a user's class or function, or its path where that name does not tell it from others."""
        namesakes = sum(other.get("supplied") == part["supplied"] for other in self.document["parts"])
        return part["supplied"] if namesakes == 1 and part["supplied"].isidentifier() else part["path"]

    def _shortest_name(self, part: dict[str, Any]) -> str:
        """The name to suggest in an error. A tracker's modules of one class are copies of one, so one name serves."""
        is_tracker = self.document["parts"][self.document["root"]["part"]].get("class") == "Tracker"
        return part["supplied"] if is_tracker and "weights" in part else self._name(part)

    def _fill(self, module: nn.Module, part: dict[str, Any]) -> None:
        """Put a part's saved weights into its module."""
        saved, present = part["weights"], dict(weights_of(module))
        if "supplied" in part and (odd := sorted(saved.keys() ^ present.keys())):
            raise self._misfit(part, f"only one of the two has {odd[0]}")
        for key, description in saved.items():
            parent, _, name = key.rpartition(".")
            tensor = self.value(description)
            owner = module.get_submodule(parent)
            setting = name in settings_of(owner)
            if not setting and tensor.shape != present[key].shape:
                raise self._misfit(part, f"its {key} is {tuple(present[key].shape)}, not {tuple(tensor.shape)}")
            if setting and parametrize.is_parametrized(owner, name):
                freeze(owner, name)
            if setting and name in owner._parameters and not isinstance(tensor, nn.Parameter):
                freeze(owner, name)
            if name in owner._parameters and "supplied" in part:
                present[key].data = tensor.data.to(present[key].device)  # an optimiser may hold this parameter
            else:
                setattr(owner, name, tensor if "class" in part else tensor.to(present[key].device))

    def _misfit(self, part: dict[str, Any], evidence: str) -> InputError:
        if "class" in part:
            return container.damaged(self.path, f"in its {part['class']}, {evidence}")
        return InputError(
            f"parts[{self._name(part)!r}] differs from the saved one: {evidence}; build it as it was saved"
        )
