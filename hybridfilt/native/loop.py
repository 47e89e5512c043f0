"""One call of a loop: its tensors as a kernel takes them, and what is known of its step from earlier calls."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils import parametrize

from hybridfilt.core import loops
from hybridfilt.core.layout import tree_leaves, tree_map, with_leaves
from hybridfilt.native import internals
from hybridfilt.native.costs import Costs, Work
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.kernels import LOCK, Kernels, LruCache, kernels_of
from hybridfilt.native.ledger import Account, account_of
from hybridfilt.native.lowering.program import OPERATORS
from hybridfilt.native.machine.processor import llvm
from hybridfilt.native.tracing.captures import captures_of, check_ordinary
from hybridfilt.native.tracing.tape import Substitution
from hybridfilt.native.tracing.trace import StepFunction, Trace

_TOO_LITTLE = "the work so far would not repay compiling"


@dataclass
class Plan:
    """A traced step, with its kernels, its cost estimates and the kernels of its backward steps."""

    trace: Trace
    kernels: Kernels
    costs: dict[tuple[bool, ...], Costs] = field(default_factory=dict)
    backward: dict[tuple, Kernels] = field(default_factory=dict)


@dataclass
class _CacheEntry:
    """The outcome of tracing a step: its plan, or the reason why it cannot run natively."""

    plan: Plan | None = None
    refusal: str | None = None


_PLANS = LruCache[_CacheEntry](128)


class Loop:
    """One call of a loop, with the arguments of `hybridfilt.core.loops.loop`.

    Make it, and get its plan, within `parametrize.cached`.
    """

    def __init__(self, step: StepFunction, carry: Any, inputs: Any, length: int, reverse: bool) -> None:
        self.step, self.carry, self.inputs, self.length, self.reverse = step, carry, inputs, length, reverse
        self._carried, self._given = tree_leaves(carry), tree_leaves(inputs)
        for leaf in (*self._carried, *self._given):
            check_ordinary(leaf)
        self.captures = captures = captures_of(step, carry, inputs)
        tensors = [*self._carried, *self._given, *captures.inputs]
        self.differentiable = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
        counts = [leaf.shape[-1] for leaf in (*self._carried, *self._given)]  # of the tracks in each tensor
        for tensor, per_track in zip(captures.inputs, captures.per_track, strict=True):
            counts.append(len(tensor) if per_track else 1)
        self.tracks, self._per_track = max(counts), tuple(count > 1 for count in counts)
        self._operands: list[Tensor] = []
        if not length or not set(counts) <= {1, self.tracks} or not all(counts):
            raise Unsupported("its tensors are empty, or differ in their number of tracks")

    def plan(self, forced: bool, eager_steps: float) -> Plan:
        """The plan to run by. Raises `Unsupported` with the reason if the loop is to run eagerly."""
        differentiable = self.differentiable
        key = (
            self.captures.key,
            tuple((leaf.shape[:-1], leaf.dtype) for leaf in self._carried),
            tuple((leaf.shape[:-2], leaf.dtype, differentiable and leaf.requires_grad) for leaf in self._given),
            (differentiable, torch.is_grad_enabled(), torch.get_default_dtype()),
        )
        with LOCK:
            entry, account = _PLANS.get(key, _CacheEntry), account_of(key)
            work = Work(eager_steps, self.length * self.tracks)
            account.work = account.work.plus(work)
            if entry.refusal is not None:
                raise Unsupported(entry.refusal)
            if not forced and not account.work.worth_tracing:
                raise Unsupported(_TOO_LITTLE)
            internals.check_present()
            if (reason := internals.interference()) is not None:
                raise Unsupported(reason)
            if entry.plan is None or not entry.plan.trace.reusable:
                try:
                    entry.plan = self._new_plan(entry.plan)
                except Unsupported as refusal:
                    entry.refusal = str(refusal)
                    raise
            if not forced:
                self._check_gain(entry.plan, work, account)
            return entry.plan

    def _new_plan(self, earlier: Plan | None) -> Plan:
        carry = tree_map(lambda leaf: leaf[..., :1], self.carry)
        inputs = tree_map(lambda leaf: leaf[..., 0, :1], self.inputs)
        trace = Trace(self.step, carry, inputs, self.captures, OPERATORS, self.differentiable)
        kernels = kernels_of(trace.step)
        if self.captures.has_user_code and (earlier is None or earlier.kernels is not kernels):
            trace.check_for_escapes(inputs)
        trace.release_function()
        llvm()  # raises Unsupported if this system cannot compile
        return Plan(trace, kernels)

    def _check_gain(self, plan: Plan, work: Work, account: Account) -> None:
        if self._per_track not in plan.costs:
            trace = plan.trace
            plan.costs[self._per_track] = Costs(
                trace.eager_step, self._per_track, trace.differentiable, not trace.reusable
            )
        costs = plan.costs[self._per_track]
        if costs.saved(work) <= 0:
            raise Unsupported("torch's own kernels are as fast for a batch of this shape")
        signature = plan.kernels.signature(self.operands(plan), self.tracks)
        if signature not in account.signatures and not costs.repays(account.work, len(account.signatures) + 1):
            raise Unsupported(_TOO_LITTLE)
        account.signatures.add(signature)

    def operands(self, plan: Plan) -> list[Tensor]:
        """The step's inputs, each as ``(elements, time, tracks)``."""
        self._operands = self._operands or self._flattened(plan)
        return self._operands

    def _flattened(self, plan: Plan) -> list[Tensor]:
        carried = zip(self._carried, tree_leaves(plan.trace.carry), strict=True)
        operands = [_flat(leaf.expand(*traced.shape[:-1], -1).unsqueeze(-2)) for leaf, traced in carried]
        operands += map(_flat, self._given)
        for tensor, per_track in zip(self.captures.inputs, self.captures.per_track, strict=True):
            operands.append(_flat(tensor.movedim(0, -1).unsqueeze(-2)) if per_track else tensor.reshape(-1, 1, 1))
        return operands

    def result(self, plan: Plan, results: Sequence[Tensor]) -> tuple[Any, Any]:
        """The last carry and the record, from a kernel's results."""
        carry, output, count = plan.trace.carry, plan.trace.output, len(self._carried)
        last = zip(results, tree_leaves(carry), strict=False)
        recorded = zip(results[count:], tree_leaves(output), strict=False)
        return (
            with_leaves(carry, [flat.view(*leaf.shape[:-1], flat.shape[-1]) for flat, leaf in last]),
            with_leaves(output, [flat.view(*leaf.shape[:-1], *flat.shape[1:]) for flat, leaf in recorded]),
        )

    @parametrize.cached()
    def eagerly(self, plan: Plan, operands: Sequence[Tensor]) -> list[Tensor]:
        """What a kernel returns for ``operands``, computed by torch itself.

        The operands stand in for the model's tensors, which may have been replaced since the forward call.
        """
        captures, count = captures_of(self.step, self.carry, self.inputs), len(self._carried)
        if captures.key != self.captures.key:
            raise RuntimeError(
                "this gradient needs the filter to run again, but its model has changed since the call; "
                "take the gradient first, or set HYBRIDFILT_NATIVE=0"
            )
        carried = zip(operands, tree_leaves(plan.trace.carry), strict=False)
        carry = with_leaves(self.carry, [flat.view(*wide.shape[:-1], flat.shape[-1]) for flat, wide in carried])
        given = zip(operands[count:], self._given, strict=False)
        inputs = with_leaves(self.inputs, [flat.view(leaf.shape) for flat, leaf in given])
        held = zip(captures.inputs, operands[count + len(self._given) :], strict=True)
        with Substitution({id(tensor): flat[:, 0].T.reshape(tensor.shape) for tensor, flat in held}):
            carry, record = loops.loop(self.step, carry, inputs, self.length, self.reverse)
        return [*(_flat(leaf.unsqueeze(-2)) for leaf in tree_leaves(carry)), *map(_flat, tree_leaves(record))]


def _flat(tensor: Tensor) -> Tensor:
    return tensor.reshape(math.prod(tensor.shape[:-2]), *tensor.shape[-2:])
