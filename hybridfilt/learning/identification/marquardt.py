"""Levenberg-Marquardt for multiple shooting.

A start belongs to one window alone, so the starts are eliminated window by window (the Schur complement), and only the
equations of the model's own values are solved together. A second solve bends each step along the valley that it follows
(geodesic acceleration; Transtrum and Sethna 2012).
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, parametrize

from hybridfilt.core.constraints import freeze
from hybridfilt.core.part import Part, own_copy
from hybridfilt.learning.identification.shooting import ErrorScale, Normal, Shooting
from hybridfilt.learning.sharing import OneProcess
from hybridfilt.models.model import Model

_FIRST_DAMPING, _LEAST_DAMPING, _MOST_DAMPING = 1e-3, 1e-14, 1e8
_PROBE, _MOST_BEND = 0.1, 0.5  # as shares of a step
_SETTLED = 1e-7  # a step that takes less than this share off the cost ends the search


class LevenbergMarquardt(torch.optim.Optimizer):
    """Each `step` lowers the cost of ``shooting``, by moving its starts and the ``groups`` of parameters of ``model``.

    A group with a ``weight_decay`` is a network: its weights have a normal prior of that precision, and are all damped
    alike. Any other number is damped in proportion to its own curvature, so its unit does not matter.
    """

    def __init__(self, groups: list[dict[str, Any]], model: Model, shooting: Shooting, processes: OneProcess) -> None:
        super().__init__([dict(group) for group in groups], {"lr": 1.0, "damping": _FIRST_DAMPING, "settled": False})
        self.model, self.shooting, self.processes = model, shooting, processes
        self.learned: list[nn.Parameter] = [parameter for group in groups for parameter in group["params"]]
        sizes = [sum(parameter.numel() for parameter in group["params"]) for group in groups]
        owner = torch.arange(len(groups)).repeat_interleave(torch.tensor(sizes)).to(shooting.starts.device)
        self._decay = shooting.starts.new_tensor([group.get("weight_decay", 0.0) for group in groups])[owner]
        self._in_network = owner.new_tensor(["weight_decay" in group for group in groups], dtype=torch.bool)[owner]

    @property
    def settled(self) -> bool:
        """Whether the last step found next to nothing to gain."""
        return self.param_groups[0]["settled"]

    def step(self, closure: Callable[[], Any] | None = None) -> Any:  # type: ignore[override]
        loss = None if closure is None else closure()
        if not self.settled:
            with torch.no_grad():
                self._descend(self.param_groups[0])
        return loss

    def _descend(self, state: dict[str, Any]) -> None:
        """Raise the damping until a step lowers the cost, and then adapt it as Nielsen (1999) does."""
        model, shooting, free = self.model, self.shooting, parameters_to_vector(self.learned)
        errors = shooting.errors(model)
        scale = shooting.scale(errors)
        cost = self._cost(free, shooting.starts, errors, scale)
        normal = normal_equations(shooting, model, self.learned, errors, scale, self.processes)
        normal = normal._replace(θθ=normal.θθ + self._decay.diag(), θ=normal.θ + self._decay * free)
        curvature, raised = normal.θθ.diagonal(), 2.0
        curvature = torch.where(self._in_network, curvature[self._in_network].mean(), curvature)
        while state["damping"] < _MOST_DAMPING:
            change, moves, promised = damped_step(normal, curvature, state["damping"])
            bend = self._bend(free, change, moves, errors, scale)
            more, further, _ = damped_step(normal._replace(x=bend[1], θ=bend[0]), curvature, state["damping"])
            if (more.square() * curvature).sum() < _MOST_BEND**2 * (change.square() * curvature).sum():
                change, moves = change + more, moves + further
            starts = shooting.starts + moves.T
            self._assign(free + change)
            gain = cost - self._cost(free + change, starts, shooting.errors(model, starts), scale)
            if gain > 0 and promised > 0:
                shooting.starts.copy_(starts)
                factor = max(1 / 3, 1 - (2 * min(gain / promised, 1) - 1) ** 3)
                state["damping"] = max(state["damping"] * factor, _LEAST_DAMPING)
                state["settled"] = gain < _SETTLED * cost
                return
            state["damping"], raised = state["damping"] * raised, 2 * raised
        self._assign(free)
        state["settled"] = True

    def _bend(
        self, free: Tensor, change: Tensor, moves: Tensor, errors: Tensor, scale: ErrorScale
    ) -> tuple[Tensor, Tensor]:
        """``JᵀW`` times the errors' second-order term along the step, for the values and for the starts."""
        model, shooting, beside = self.model, self.shooting, []
        for share in (_PROBE, -_PROBE):
            self._assign(free + share * change)
            beside.append(shooting.errors(model, shooting.starts + share * moves.T))
        self._assign(free)
        second_order = (beside[0] + beside[1] - 2 * errors) / (2 * _PROBE**2)
        with torch.enable_grad():
            starts = shooting.starts.clone().requires_grad_()
            weighted = (shooting.errors(model, starts) * scale.weights(errors) * second_order).sum()
            *by_value, by_start = torch.autograd.grad(weighted, [*self.learned, starts], materialize_grads=True)
        return torch.cat([item.flatten() for item in by_value]), by_start.T

    def _cost(self, free: Tensor, starts: Tensor, errors: Tensor, scale: ErrorScale) -> float:
        return float(self.shooting.costs(self.model, starts, errors, scale).sum() + (self._decay * free.square()).sum())

    def _assign(self, free: Tensor) -> None:
        for parameter, piece in zip(self.learned, free.split([item.numel() for item in self.learned]), strict=True):
            parameter.copy_(piece.view_as(parameter))


def damped_step(normal: Normal, curvature: Tensor, damping: float) -> tuple[Tensor, Tensor, float]:
    """The change of the values and of the starts ``(windows, n)``, and the fall in the cost that the step promises."""
    on_values, on_starts = damping * curvature, damping * normal.xx.diagonal(0, -2, -1)
    coupled = solve(normal.xx + on_starts.diag_embed(), torch.cat([normal.xθ, normal.x.unsqueeze(-1)], -1))
    taken = normal.xθ.flatten(0, 1).T @ coupled.flatten(0, 1)
    change = -solve(normal.θθ + on_values.diag() - taken[:, :-1], normal.θ.unsqueeze(-1) - taken[:, -1:])[:, 0]
    moves = -coupled[..., -1] - coupled[..., :-1] @ change
    promised = change @ (on_values * change - normal.θ) + (moves * (on_starts * moves - normal.x)).sum()
    return change, moves, float(promised)


def solve(matrix: Tensor, right: Tensor) -> Tensor:
    """For positive semidefinite matrices of any scale. An unknown that changes nothing, or has no solution, gets 0."""
    diagonal = matrix.diagonal(0, -2, -1)
    scale = torch.where(diagonal > 0, diagonal.rsqrt(), 0.0).unsqueeze(-1)
    ridge = torch.where(diagonal > 0, 1e-14, 1.0).to(matrix.dtype).diag_embed()
    factor, failed = torch.linalg.cholesky_ex(matrix * scale * scale.mT + ridge)
    solution = torch.cholesky_solve(right * scale, factor) * scale
    return solution.masked_fill(failed[..., None, None] > 0, 0.0).nan_to_num(0.0, 0.0, 0.0)


def normal_equations(
    shooting: Shooting,
    model: Model,
    learned: list[nn.Parameter],
    errors: Tensor,
    scale: ErrorScale,
    processes: OneProcess,
) -> Normal:
    """In the numbers of ``learned``, which for a positive setting are its logarithms."""
    plain, values, chain = plain_values(model, learned)
    windows = processes.share(shooting.count).to(errors.device)
    normal = Normal(*map(processes.sum, shooting.normal(plain, values, errors, scale, windows)))
    if chain is None:
        return normal
    return normal._replace(xθ=normal.xθ @ chain, θθ=chain.T @ normal.θθ @ chain, θ=normal.θ @ chain)


def plain_values(model: Model, learned: list[nn.Parameter]) -> tuple[Model, dict[str, Tensor], Tensor | None]:
    """A frozen copy of ``model``; its tensors that ``learned`` set, by their paths; and the Jacobian of those tensors
    with respect to ``learned``, or None if they are the same numbers."""
    plain, paths = freeze(own_copy(model)), {id(parameter): path for path, parameter in model.named_parameters()}
    values, blocks = {}, []
    for parameter in learned:
        owner, constrained, name = paths[id(parameter)].removesuffix(".original").partition(".parametrizations.")
        path = f"{owner}.{name}" if constrained else paths[id(parameter)]
        owner, _, name = path.rpartition(".")
        values[path] = getattr(plain.get_submodule(owner), name).detach()
        transform: Any = model.get_submodule(owner).parametrizations[name][0] if constrained else None  # type: ignore[index]
        blocks.append(None if transform is None else torch.func.jacrev(transform)(parameter.detach()))
    if all(block is None for block in blocks):
        return plain, values, None
    matrices = [
        torch.ones_like(parameter).flatten().diag() if block is None else block.reshape(-1, parameter.numel())
        for parameter, block in zip(learned, blocks, strict=True)
    ]
    return plain, values, torch.block_diag(*matrices)


def has_foreign_parametrization(model: Model) -> bool:
    """Whether a tensor is computed from others by torch's own parametrizations, which `plain_values` cannot undo."""
    return any(parametrize.is_parametrized(part) and not isinstance(part, Part) for part in model.modules())


@torch.no_grad()
def fit_starts(shooting: Shooting, model: Model, iterations: int) -> ErrorScale:
    """Move each window's start to its best, with the model fixed. Returns the scale of the errors that remain."""
    errors, damping = shooting.errors(model), shooting.starts.new_full((shooting.count, 1), 1e-9)
    for _ in range(iterations):
        scale = shooting.scale(errors)
        costs = shooting.costs(model, shooting.starts, errors, scale)
        normal = normal_equations(shooting, model, [], errors, scale, OneProcess())
        damped = normal.xx + (damping * normal.xx.diagonal(0, -2, -1)).diag_embed()
        starts = shooting.starts - solve(damped, normal.x.unsqueeze(-1))[..., 0].T
        tried = shooting.errors(model, starts)
        gains = costs - shooting.costs(model, starts, tried, scale)
        better = gains > 0
        shooting.starts.copy_(torch.where(better, starts, shooting.starts))
        errors = torch.where(better, tried, errors)
        damping = torch.where(better.unsqueeze(-1), damping / 10, (damping * 30).clamp_min(1e-2))
        if gains.abs().nan_to_num(math.inf).sum() < 1e-3 * costs.sum():
            break
    return shooting.scale(errors)
