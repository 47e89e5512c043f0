"""Which methods a user has written, so that no shortcut of the library passes them by."""

from types import FunctionType
from typing import Any, Generic

from torch import nn

_OUR_PACKAGES = ("hybridfilt.", "torch.")
_LAST_AXIS_LAYERS = ("linear", "activation", "dropout", "container", "module")  # the files of torch.nn.modules


def is_users(module: Any, name: str) -> bool:
    """Whether calling the method ``name`` of ``module`` runs code from outside this library and torch."""
    if name in module.__dict__ or (name == "forward" and _has_hooks(module)):
        return True
    method = getattr(type(module), name, None)
    return method is not None and not str(getattr(method, "__module__", None)).startswith(_OUR_PACKAGES)


def is_newer(module: Any, name: str, other: str) -> bool:
    """Whether a user has written the method ``name`` in a later class than the one that has ``other``."""
    if not is_users(module, name):
        return False
    if name in module.__dict__ or other in module.__dict__:
        return other not in module.__dict__
    kinds = type(module).__mro__
    depths = [min([depth for depth, kind in enumerate(kinds) if each in kind.__dict__]) for each in (name, other)]
    return depths[0] < depths[1] or (name == "forward" and _has_hooks(module))


def _has_hooks(module: nn.Module) -> bool:
    return len(module._forward_hooks) + len(module._forward_pre_hooks) > 0


def holds_user_code(module: nn.Module) -> bool:
    """Whether ``module``, or any module in it, has a class or a function from outside this library and torch."""
    for part in module.modules():
        if _has_hooks(part) or any(callable(value) for value in vars(part).values()):
            return True
        bases = [kind for kind in type(part).__mro__ if kind not in (object, Generic)]
        if any(not kind.__module__.startswith(_OUR_PACKAGES) for kind in bases):
            return True
    return False


def may_mix_states(module: nn.Module) -> bool:
    """Whether ``module`` holds a user's code, or a layer of torch that is not known to work on the last axis alone."""
    layers = [part for part in module.modules() if type(part).__module__.startswith("torch.nn.modules.")]
    return holds_user_code(module) or any(
        type(layer).__module__.rpartition(".")[2] not in _LAST_AXIS_LAYERS or hasattr(layer, "dim") for layer in layers
    )


def code_of(module: nn.Module) -> tuple[Any, ...]:
    """The classes and the functions in ``module``. They differ after a part or a function is exchanged for another."""
    found: list[Any] = [
        type(module),
        *[value.__code__ for value in vars(module).values() if type(value) is FunctionType],
    ]
    for child in module._modules.values():
        found += () if child is None else code_of(child)
    return tuple(found)
