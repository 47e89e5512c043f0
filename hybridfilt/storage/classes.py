"""The classes that a file may name, and the arguments that rebuild each.

A class of this package goes by its own name, and a layer of torch by ``torch.`` and its name. These names and the
arguments' names are part of the format.
"""

import functools
import importlib
import inspect
import pkgutil
from typing import Any

from torch import nn

from hybridfilt.models.model import Model

PACKAGES = ("hybridfilt.models", "hybridfilt.filters", "hybridfilt.learning", "hybridfilt.data.scenarios")
METHODS = ("advance", "covariance", "covariance_at", "forward")  # the bound methods that a file may use as functions

# What a file means that was written before an argument existed, where that is not the argument's default.
# The arguments of torch's layers, each of which a layer keeps as an attribute.
FORMER_DEFAULTS: dict[str, dict[str, Any]] = {"APBM": {"frozen": ()}, "LowRankAPBM": {"frozen": ()}}

_RECURRENT = ("input_size", "hidden_size", "bias")
_STACKED = (*_RECURRENT, "num_layers", "batch_first", "dropout", "bidirectional")
_CONTAINERS = (nn.Sequential, nn.ModuleList, nn.ModuleDict)
_LAYERS: dict[type[nn.Module], tuple[str, ...]] = {
    nn.Linear: ("in_features", "out_features", "bias"),
    nn.LayerNorm: ("normalized_shape", "eps", "elementwise_affine", "bias"),
    nn.GRU: _STACKED,
    nn.GRUCell: _RECURRENT,
    nn.LSTM: (*_STACKED, "proj_size"),
    nn.LSTMCell: _RECURRENT,
    nn.Dropout: ("p",),
    nn.Flatten: ("start_dim", "end_dim"),
    nn.Unflatten: ("dim", "unflattened_size"),
    nn.ELU: ("alpha",),
    nn.GELU: ("approximate",),
    nn.Hardtanh: ("min_val", "max_val"),
    nn.LeakyReLU: ("negative_slope",),
    nn.PReLU: ("num_parameters",),
    nn.Softmax: ("dim",),
    nn.Softplus: ("beta", "threshold"),
} | dict.fromkeys((nn.Identity, nn.Mish, nn.ReLU, nn.SELU, nn.SiLU, nn.Sigmoid, nn.Softsign, nn.Tanh), ())
_TORCH = {f"torch.{layer.__name__}": layer for layer in (*_LAYERS, *_CONTAINERS)}
_NOT_KEPT = ("generator", "process_noise", "sensor_noise")  # a constructor uses these up, and need not keep them


@functools.cache
def classes_in(package: str) -> list[type[nn.Module]]:
    """The module classes that one of our own packages defines."""
    root = importlib.import_module(package)
    names = [found.name for found in pkgutil.walk_packages(root.__path__, f"{package}.")]
    return [
        value
        for module in (root, *map(importlib.import_module, names))
        for value in vars(module).values()
        if inspect.isclass(value) and issubclass(value, nn.Module) and value.__module__ == module.__name__
    ]


def class_named(name: str) -> type[nn.Module] | None:
    """The class that has this name in a file, or None if this release has none."""
    own = (value for package in PACKAGES for value in classes_in(package) if value.__name__ == name)
    return _TORCH.get(name) or next(own, None)


def name_of(kind: type) -> str | None:
    """The name in a file of a class, or None if it is the user's own."""
    if kind in _TORCH.values():
        return f"torch.{kind.__name__}"
    return kind.__name__ if kind.__module__.startswith(PACKAGES) and class_named(kind.__name__) is kind else None


def argument_names(kind: type[nn.Module]) -> tuple[str, ...]:
    """The names of the arguments that a file may give a class."""
    if kind in _CONTAINERS:
        return ("modules",)
    if kind in _LAYERS:
        return _LAYERS[kind]
    arguments = list(inspect.signature(kind.__init__).parameters.values())[1:]
    return tuple(item.name for item in arguments if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD))


def arguments_of(module: Any) -> dict[str, Any]:
    """What `construct` needs to make the module again, but for its weights."""
    kind = type(module)
    if kind in _CONTAINERS:
        return {"modules": list(module._modules.items())}
    names = [name for name in argument_names(kind) if name not in _NOT_KEPT or hasattr(module, name)]
    arguments = {name: getattr(module, name) for name in names}
    if kind is Model:
        arguments["prior"] = (module.prior_mean, module.prior_covariance)
    if kind in (nn.Linear, nn.LayerNorm):
        arguments["bias"] = module.bias is not None
    return arguments


def construct(kind: type[nn.Module], arguments: dict[str, Any]) -> nn.Module:
    """Make a module from what `arguments_of` returned."""
    if kind not in _CONTAINERS:
        return kind(**arguments)
    container = kind()
    for name, child in arguments["modules"]:
        container.add_module(name, child)
    return container
