"""What is checked before a filter runs: its settings at every call, and its user's code once."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.inspection import can_inspect, is_transformed
from hybridfilt.core.layout import tree_leaves
from hybridfilt.core.overrides import code_of
from hybridfilt.core.upkeep import check_settings
from hybridfilt.filters.hooks import Hooks
from hybridfilt.models.contract import check_contract, check_transitions
from hybridfilt.models.controls import check_width
from hybridfilt.models.model import Model
from hybridfilt.models.steps import Steps
from hybridfilt.models.transitions import Transitions


def check_call(estimator: Hooks, steps: Steps, tracks: int, length: int) -> bool:
    """Check a call of ``length`` steps. Returns whether values can be read, as they cannot under a compiler."""
    if torch.compiler.is_compiling():
        return False
    readable = can_inspect(steps.dt) and not is_transformed()
    if check_settings(estimator, tracks, readable):
        estimator._runner.rounding_checked.clear()
    if not readable:
        return False
    estimator.refresh_settings(tracks * length)
    width = None if steps.control is None else steps.control.shape[0]
    given = (steps.sensor_matrix is None, steps.sensor_noise is None)
    apart = (tracks > 1, *(leaf is not None and leaf.shape[-1] > 1 for leaf in steps[:2]))  # what differs by track
    kind = (code_of(estimator), width, given, apart, steps.moves is False, steps.measures, torch.is_grad_enabled())
    if kind not in estimator._runner.contract_checked:
        check_width(estimator, width or 0)
        _check_users_code(estimator, steps if steps.batch_rank == 2 else steps.with_axis(), tracks)
        estimator._runner.contract_checked.add(kind)
    return True


def check_belief(estimator: Hooks, belief: object, tracks: int) -> None:
    """Once for each form, raise an error if ``belief`` is not of the kind that this Gaussian filter carries."""
    if not estimator._is_gaussian or torch.compiler.is_compiling():
        return
    given = _form_of(belief)
    if given not in estimator._runner.contract_checked:
        own = _form_of(estimator.initial_belief(tracks))
        if own.shape != given.shape or not all(hasattr(belief, name) for name in getattr(own.kind, "_fields", ())):
            raise InputError(
                "the state comes from another kind of filter or model; "
                "to go on from its estimate, call initial_state(mean, covariance)"
            )
        if own.place != given.place:
            raise InputError(f"the state is in {given.place}, but the filter in {own.place}; move it with state.to")
        estimator._runner.contract_checked.add(given)


class _Form(NamedTuple):
    kind: type
    shape: tuple[int, ...]  # of the mean, for one track
    place: str


def _form_of(belief: object) -> _Form:
    mean = tree_leaves(belief)[0]
    return _Form(type(belief), mean.shape[:-1], f"{mean.dtype} on {mean.device}")


def check_rounding(estimator: Hooks, belief: object, steps: Steps, smoothing: bool, from_prior: bool) -> None:
    """Once for each kind of call, let the filter warn of a start that is too vague for it."""
    kind = (steps.dt.dtype, smoothing, from_prior, steps.sensor_noise is None)
    if kind not in estimator._runner.rounding_checked:
        estimator._runner.rounding_checked.add(kind)
        estimator.check_rounding(belief, steps.at(0) if steps.batch_rank == 2 else steps, smoothing)


def _check_users_code(estimator: Hooks, steps: Steps, tracks: int) -> None:
    tensors = (*estimator.parameters(), *estimator.buffers())
    trained = torch.is_grad_enabled() and any(tensor.requires_grad for tensor in tensors)
    demands: dict[tuple, None] = {}  # members of a bank often share their model
    for owner in estimator.modules():
        if isinstance(owner, Hooks):
            for part in _own_parts(owner):
                demands[part, owner._linearizes(), owner.needs_linear_model, owner.why_eager is None] = None
    for part, linearized, linear, differentiable in demands:
        if isinstance(part, Transitions):
            check_transitions(part, steps, tracks)
        elif isinstance(part, Model):
            needs: Any = {"linearized": linearized, "linear": linear, "trained": trained and differentiable}
            check_contract(part.dynamics, part.sensor, part.prior, steps, tracks, **needs)


def _own_parts(owner: nn.Module) -> Iterator[nn.Module]:
    for child in owner.children():
        yield from child if isinstance(child, nn.ModuleList) else [child]
