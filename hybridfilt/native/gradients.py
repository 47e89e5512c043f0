"""A native loop as one node of autograd's graph. Its backward pass is another native loop, against time."""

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
    @staticmethod
    def forward(ctx: Any, name: str, loop: Loop, plan: Plan, *operands: Tensor) -> tuple[Tensor, ...]:
        found, has_gradient = (
            plan.kernels.run(operands, loop.length, loop.tracks, loop.reverse),
            plan.trace.has_gradient,
        )
        results, carried = found[: len(has_gradient)], found[len(has_gradient) :]
        ctx.name, ctx.loop, ctx.plan = name, loop, plan
        ctx.save_for_backward(*operands, *carried)
        ctx.set_materialize_grads(False)
        ctx.mark_non_differentiable(*(result for result, has in zip(results, has_gradient, strict=True) if not has))
        return tuple(results)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        name, needed, saved = f"gradient of the {ctx.name}", ctx.needs_input_grad[3:], ctx.saved_tensors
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
    """Each track runs by itself. It takes an equal part of the gradient of a shared result, and the gradient of a
    shared input is the sum over the tracks."""
    count, tracks = len(carried), loop.tracks
    real = [index for index in range(count) if operands[index].is_floating_point()]
    given = tuple(index for index in range(count, len(gradients)) if gradients[index] is not None)
    wanted = [index for index in range(count, len(operands)) if needed[index]]
    summed = tuple(index for index in wanted if operands[index].shape[1] == 1)
    each = tuple(index for index in wanted if index not in summed)
    with LOCK:
        if (given, summed, each) not in plan.backward:
            plan.backward[given, summed, each] = kernels_of(plan.trace.backward(given, summed, each))

    def zeros(index: int) -> Tensor:
        return operands[index].new_zeros(len(operands[index]), 1, 1)

    def part(index: int) -> Tensor:
        gradient = gradients[index]
        if gradient is None:
            return zeros(index)
        return gradient / tracks if gradient.shape[2] < tracks else gradient

    inputs = [*map(part, real), *map(zeros, summed), *carried, *operands[count:], *map(part, given)]
    results = plan.backward[given, summed, each].run(inputs, loop.length, tracks, not loop.reverse)
    found: list[Tensor | None] = [None] * len(operands)
    for index, result in zip((*real, *summed, *each), results, strict=True):
        if needed[index]:
            found[index] = result.expand(-1, -1, tracks).sum_to_size(operands[index].shape)
    return found


def _eagerly(
    loop: Loop, plan: Plan, operands: Sequence[Tensor], gradients: Gradients, needed: Sequence[bool]
) -> Gradients:
    """Run the loop again in torch, and differentiate that."""
    again = torch.is_grad_enabled()
    with torch.enable_grad():
        own = [operand.view_as(operand) for operand in operands]  # so that no gradient flows from one to another
        pairs = [
            (result.expand_as(gradient) if result.shape[2] <= gradient.shape[2] else result.mean(2, True), gradient)
            for result, gradient in zip(loop.eagerly(plan, own), gradients, strict=True)
            if gradient is not None and result.requires_grad
        ]
        wanted = [operand for operand, needs in zip(own, needed, strict=True) if needs]
        results, weights = [result for result, _ in pairs], [gradient for _, gradient in pairs]
        found = iter(torch.autograd.grad(results, wanted, weights, create_graph=again, allow_unused=True))
    return [next(found) if needs else None for needs in needed]
