"""Calling and differentiating the user's functions."""

import inspect
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError

Function = Callable[..., Tensor]


def adopt(function: Function) -> Function:
    """Check that ``function`` can be called. A module is converted to float64 in place, like the part that owns it."""
    if not callable(function):
        raise InputError(f"expected a function or a module; got a {type(function).__name__}")
    return function.double() if isinstance(function, nn.Module) else function


def keywords_of(function: Function, leading: int, offered: tuple[str, ...] = ("dt", "control")) -> tuple[str, ...]:
    """Which of ``offered`` the function names, after its ``leading`` positional arguments."""
    try:
        signature = inspect.signature(function.forward if isinstance(function, nn.Module) else function)
    except ValueError:  # a built-in such as torch.sin
        return ()
    named = [item for item in signature.parameters.values() if item.kind not in (item.VAR_POSITIONAL, item.VAR_KEYWORD)]
    for item in named[leading:]:
        if item.name not in offered and item.default is item.empty:
            raise InputError(
                f"your function takes {item.name!r}, but can only be given {' and '.join(offered)}, by name"
            )
    return tuple(item.name for item in named[leading:] if item.name in offered)


def call(function: Function, keywords: tuple[str, ...], *arguments: Tensor, **offered: Any) -> Tensor:
    """Call a user's function. It gets copies of the states, which it may change in place."""
    given = {name: offered[name].clone() if name == "state" else offered[name] for name in keywords}
    try:
        return function(*[argument.clone() for argument in arguments], **given)
    except (TypeError, AttributeError) as error:
        if "control" in given and given["control"] is None and "NoneType" in str(error):
            raise InputError("a function of the model takes a control, but none was given; pass control=") from error
        raise


def check_output(output: Tensor, batch: tuple[int, ...], size: int, source: str) -> Tensor:
    if not isinstance(output, Tensor) or output.ndim != len(batch) + 1 or output.shape[-1] != size:
        got = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise InputError(f"{source} must return shape (..., {size}), here {(*batch, size)}; it returned {got}")
    return output


def value_and_jacobian(function: Function, point: Tensor, outputs: int) -> tuple[Tensor, Tensor]:
    """``f(x)`` as ``(..., m)`` and its Jacobian ``(..., m, n)``, from one backward pass over ``m`` copies of ``x``."""
    if not torch.compiler.is_compiling() and torch.is_inference_mode_enabled():
        with torch.inference_mode(False), torch.no_grad():  # in that mode, an older torch returns a zero Jacobian
            return value_and_jacobian(function, point.clone(), outputs)
    values, pull_back = torch.func.vjp(function, point.expand(outputs, *point.shape))[:2]
    seeds = torch.eye(outputs, dtype=values.dtype, device=values.device).view(outputs, *[1] * (values.ndim - 2), -1)
    return values[0], pull_back(seeds.expand_as(values))[0].movedim(0, -2)
