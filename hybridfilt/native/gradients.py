"""A native loop as one node of autograd's graph. Its backward pass is another native loop, in reverse time."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.inspection import has_storage
from hybridfilt.native import report
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.internals import interference
from hybridfilt.native.kernels import LOCK, kernels_of
from hybridfilt.native.loop import Loop, Plan

Gradients = Sequence[Tensor | None]


class NativeLoop(torch.autograd.Function):
    """Runs a plan's kernel, and keeps the carry of every step for the backward pass."""

    @staticmethod
    def forward(ctx: Any, name: str, loop: Loop, plan: Plan, *operands: Tensor) -> tuple[Tensor, ...]:
        found = plan.kernels.run(operands, loop.length, loop.tracks, loop.reverse)
        has_gradient = plan.trace.has_gradient
        results, carried = found[: len(has_gradient)], found[len(has_gradient) :]
        ctx.name, ctx.loop, ctx.plan = name, loop, plan
        ctx.save_for_backward(*operands, *carried)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(result for result, has in zip(results, has_gradient, strict=True) if not has))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        name, saved = f"gradient of the {ctx.name}", ctx.saved_tensors
        needed = ctx.needs_input_grad[3:]  # the operands follow the name, the loop and the plan
        operands, carried = saved[: len(needed)], saved[len(needed) :]
        try:
            _check_first_order(gradients)
            found = _natively(ctx.loop, ctx.plan, operands, carried, gradients, needed)
        except Unsupported as refusal:
            found = _eagerly(ctx.loop, ctx.plan, operands, gradients, needed)
            report.note(name, str(refusal))
        else:
            report.note(name, None)
        return None, None, None, *found


def _check_first_order(gradients: Gradients) -> None:
    if torch.is_grad_enabled():
        raise Unsupported("a second derivative was asked for")
    if any(item is not None and not has_storage(item) for item in gradients):
        raise Unsupported("several gradients were asked for at once")
    if (reason := interference()) is not None:
        raise Unsupported(reason)


def _natively(
    loop: Loop,
    plan: Plan,
    operands: Sequence[Tensor],
    carried: Sequence[Tensor],
    gradients: Gradients,
    needed: Sequence[bool],
) -> Gradients:
    """The gradients of the operands, from the kernel of the backward step.

    Each track runs by itself. So the gradient of a result that the tracks share is divided equally among them, and the
    gradient of a shared operand is the sum over the tracks.
    """
    count, tracks = len(carried), loop.tracks
    real_carry = [index for index in range(count) if operands[index].is_floating_point()]
    given = tuple(index for index in range(count, len(gradients)) if gradients[index] is not None)
    wanted = [index for index in range(count, len(operands)) if needed[index]]
    summed = tuple(index for index in wanted if operands[index].shape[1] == 1)  # these do not change with time
    per_step = tuple(index for index in wanted if index not in summed)
    key = (given, summed, per_step)
    with LOCK:
        if key not in plan.backward:
            plan.backward[key] = kernels_of(plan.trace.backward(given, summed, per_step))

    def zeros(index: int) -> Tensor:
        return operands[index].new_zeros(len(operands[index]), 1, 1)

    def seed(index: int) -> Tensor:
        gradient = gradients[index]
        if gradient is None:
            return zeros(index)
        return gradient / tracks if gradient.shape[2] < tracks else gradient

    inputs = [*map(seed, real_carry), *map(zeros, summed), *carried, *operands[count:], *map(seed, given)]
    results = plan.backward[key].run(inputs, loop.length, tracks, not loop.reverse)
    found: list[Tensor | None] = [None] * len(operands)
    for index, result in zip((*real_carry, *summed, *per_step), results, strict=True):
        if needed[index]:
            found[index] = result.expand(-1, -1, tracks).sum_to_size(operands[index].shape)
    return found


def _eagerly(
    loop: Loop, plan: Plan, operands: Sequence[Tensor], gradients: Gradients, needed: Sequence[bool]
) -> Gradients:
    """Run the loop again in torch, and differentiate that."""
    create_graph = torch.is_grad_enabled()
    with torch.enable_grad():
        aliases = [operand.view_as(operand) for operand in operands]  # so that no gradient flows from one to another
        results, seeds = [], []
        for result, gradient in zip(loop.eagerly(plan, aliases), gradients, strict=True):
            if gradient is None or not result.requires_grad:
                continue
            # The two paths may differ in which results they keep once for all tracks.
            is_wider = result.shape[2] > gradient.shape[2]
            results.append(result.mean(2, keepdim=True) if is_wider else result.expand_as(gradient))
            seeds.append(gradient)
        wanted = [operand for operand, needs in zip(aliases, needed, strict=True) if needs]
        found = iter(torch.autograd.grad(results, wanted, seeds, create_graph=create_graph, allow_unused=True))
    return [next(found) if needs else None for needs in needed]
