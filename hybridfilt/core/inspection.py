"""Whether Python may read a tensor's values. Torch has no public function for this, so it is found by trying."""

from typing import Any

import torch
from torch import Tensor


def has_storage(tensor: Tensor) -> bool:
    """False for the wrappers that `torch.func` and batched gradients put around a tensor."""
    try:
        tensor.untyped_storage()
    except RuntimeError:
        return False
    return True


def can_inspect(tensor: Tensor) -> bool:
    """Whether the values of ``tensor`` may be read: not on the meta device, nor while compiling or under `vmap`."""
    if tensor.is_meta or torch.compiler.is_compiling():
        return False
    if has_storage(tensor):
        return type(tensor) is Tensor or tensor.untyped_storage().device.type != "meta"  # as that of a fake tensor is
    try:
        bool(tensor.detach().any())
    except RuntimeError:
        return False
    return True


class _Probe(torch.autograd.Function):
    """Every transform of `torch.func` refuses a function that has no ``setup_context``, as this one."""

    @staticmethod
    def forward(ctx: Any) -> None:
        return None


def is_transformed() -> bool:
    """Whether this code runs under `torch.compile`, `torch.export`, `torch.jit.trace` or a `torch.func` transform."""
    if torch.compiler.is_compiling() or torch.jit.is_tracing():
        return True
    try:
        _Probe.apply()
    except RuntimeError:
        return True
    return False
