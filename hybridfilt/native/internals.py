"""All that native loops need of torch's private interface.

Any release of torch may drop one of these names. `check_present` then refuses, and every loop runs eagerly.
"""

import functools
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from hybridfilt.native.errors import Unsupported

try:
    from torch.utils._python_dispatch import TorchDispatchMode as DispatchMode
except ImportError:
    DispatchMode = object  # type: ignore[assignment, misc]

_NEEDED = (
    "torch.utils._python_dispatch:TorchDispatchMode",
    "torch._C:DisableTorchFunction",
    "torch._C:_are_functorch_transforms_active",
    "torch._C:_len_torch_dispatch_stack",
    "torch.autograd.forward_ad:_current_level",
    "torch.autograd.graph:_engine_run_backward",
    "torch:UntypedStorage._cdata",
    "torch:ops.aten.add.Tensor._schema",
)


@functools.cache
def _first_missing() -> str | None:
    for name in _NEEDED:
        try:
            pkgutil.resolve_name(name)
        except (ImportError, AttributeError):
            return name.replace(":", ".")
    return None


def check_present() -> None:
    """Raise `Unsupported` if this torch lacks a name that the other functions of this file use."""
    if (name := _first_missing()) is not None:
        raise Unsupported(f"torch {torch.__version__} lacks {name}, which tracing needs")


def interference() -> str | None:
    """The reason to run eagerly, if a transform or a mode of torch is active that has to see every operator."""
    if torch._C._are_functorch_transforms_active():
        return "it runs under a transform of torch.func"
    if forward_ad._current_level >= 0:
        return "it runs under forward-mode differentiation"
    if torch._C._len_torch_dispatch_stack() or torch.jit.is_tracing():
        return "another tracer is recording it"
    if torch.is_autocast_enabled("cpu") or torch.is_anomaly_enabled():
        return "it runs under autocast or anomaly detection"
    return None


def storage_id(tensor: Tensor) -> int:
    """A number that is equal for views of one storage, also of an empty one, for as long as that storage lives."""
    with torch._C.DisableTorchFunction():
        return tensor.untyped_storage()._cdata


def float64_bytes(tensor: Tensor) -> bytes:
    """The values of ``tensor`` as bytes. Function modes are off, so that the tracer does not record the read."""
    with torch._C.DisableTorchFunction():
        return tensor.detach().double().numpy().tobytes()


def works_in_place(operator: Any) -> bool:
    """Whether an operator of `torch.ops` changes one of its arguments."""
    return operator._schema.is_mutable


def grad_within_mode(types: Any, arguments: Any, options: Any) -> Any:
    """Call `torch.autograd.grad` so that it is not handed to the active function mode again, which would never end."""
    if hasattr(torch.overrides, "redispatch_function"):
        return torch.overrides.redispatch_function(torch.autograd.grad, types, arguments, options)
    if options["is_grads_batched"]:
        raise Unsupported(f"it takes several gradients at once, which cannot be traced in torch {torch.__version__}")
    outputs, inputs = arguments
    given = options["grad_outputs"]
    if given is None:
        given = [None] * len(outputs)
    elif isinstance(given, Tensor):
        given = [given]
    seeds = tuple(torch.ones_like(item) if seed is None else seed for item, seed in zip(outputs, given, strict=True))
    create = options["create_graph"]
    retain = create if options["retain_graph"] is None else options["retain_graph"]
    found = torch.autograd.graph._engine_run_backward(
        outputs, seeds, retain, create, inputs, options["allow_unused"], accumulate_grad=False
    )
    if not options["materialize_grads"]:
        return found
    return tuple(torch.zeros_like(item) if own is None else own for own, item in zip(found, inputs, strict=True))


@functools.cache
def decompositions() -> Mapping[Any, Callable[..., Any]]:
    """Torch's own definitions of operators by simpler ones. Without them, a step that needs one runs eagerly."""
    aten = torch.ops.aten
    try:
        from torch._decomp import core_aten_decompositions, get_decompositions

        more = [aten.gelu, aten.elu, aten.native_layer_norm, aten.std, aten.linalg_cross]
        more += [aten.native_batch_norm, aten._native_batch_norm_legit_no_training, aten.native_group_norm]
    except (ImportError, AttributeError):
        return {}
    return dict(core_aten_decompositions().items()) | get_decompositions(more)
