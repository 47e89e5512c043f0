"""Keeping a module's own precision under autocast."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import torch

_DEVICES = ("cpu", "cuda", "mps", "xpu")

Method = TypeVar("Method", bound=Callable[..., Any])


def without_autocast(method: Method) -> Method:
    """Run ``method`` with autocast off. Three digits are too few for a position or a covariance."""

    @functools.wraps(method)
    def guarded(*arguments: Any, **options: Any) -> Any:
        enabled = torch.is_autocast_enabled  # written out, because a stream's step takes only microseconds
        if enabled("cpu") or enabled("cuda") or enabled("mps") or enabled("xpu"):
            with contextlib.ExitStack() as stack:
                for device in filter(enabled, _DEVICES):
                    stack.enter_context(torch.autocast(device, enabled=False))
                return method(*arguments, **options)
        return method(*arguments, **options)

    return guarded  # type: ignore[return-value]
