"""Trying a user's functions and subclasses on a few states, for mistakes that would give wrong numbers in silence."""

import contextlib
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from hybridfilt import native
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import tree_leaves, tree_map
from hybridfilt.core.overrides import is_users, may_mix_states
from hybridfilt.models.dynamics.base import Dynamics, next_state
from hybridfilt.models.functions import value_and_jacobian
from hybridfilt.models.sensors.combined import members_of
from hybridfilt.models.sensors.gaussian import Sensor, measure
from hybridfilt.models.sensors.likelihoods import NonGaussianSensor
from hybridfilt.models.steps import Steps, public_steps
from hybridfilt.models.transitions import Transitions

_POINTS = 3


class Trial(NamedTuple):
    """Arguments ``(points, tracks, ...)``. Those that a call shares have length 1 on that axis."""

    state: Tensor
    dt: Tensor
    control: Tensor | None


class Subject(NamedTuple):
    """A function to try, whose result has ``rank`` axes of its own."""

    name: str
    function: Callable[[Tensor, Tensor, Tensor | None], Tensor]
    rank: int

    def run(self, trial: Trial) -> Tensor:
        given = tree_map(Tensor.clone, trial)
        result = self.function(*given)
        if not all(map(_agree, tree_leaves(given[1:]), tree_leaves(trial[1:]))):
            raise InputError(f"{self.name} changes dt or control in place, which later steps share; write x = x + ...")
        return result

    def attempt(self, trial: Trial) -> Tensor | None:
        """The result, or None for an error. A filter that makes the same call will show that error itself."""
        try:
            return self.function(*tree_map(Tensor.clone, trial))
        except Exception:
            return None


def check_contract(
    dynamics: Dynamics,
    sensor: Sensor,
    prior: Gaussian,
    steps: Steps,
    tracks: int,
    *,
    linearized: tuple[bool, bool] = (False, False),
    linear: bool = False,
    trained: bool = False,
) -> None:
    """Raise an error that says what to change, if a user's code in a model breaks the contract.

    Args:
        steps: those of the call, with a time axis.
        linearized: whether the filter takes the Jacobian of the dynamics, and of the sensor.
        linear: whether the filter needs both to be linear.
        trained: whether the result will carry a gradient.
    """
    tries_dynamics = steps.moves is not False and may_mix_states(dynamics)
    tries_sensor = steps.measures and may_mix_states(sensor)
    if steps.dt.is_meta or not (tries_dynamics or tries_sensor):
        return
    with without_effects(dynamics, sensor):
        trial, scale = _trial(prior, steps, tracks)
        if tries_dynamics:
            motion = Subject("the dynamics", functools.partial(next_state, dynamics), 1)
            _check_batching(motion, trial)
            _check_batching(Subject("the noise of the dynamics", dynamics.covariance_at, 2), trial)
            if not _has_own_jacobian(dynamics):
                _check_gradient(motion, trial, scale, linearized[0], trained)
            if linear:
                _check_linear(motion, trial)
        trial, scale = trial._replace(state=trial.state[..., : dynamics.size]), scale[..., : dynamics.size]
        for member, _ in members_of(sensor) if tries_sensor else ():
            _check_sensor(member, steps, trial, scale, linearized[1] or member.relinearize, linear, trained)


def check_transitions(transitions: Transitions, steps: Steps, tracks: int) -> None:
    """As `check_contract`, for the switching of modes."""
    if steps.moves is not False and may_mix_states(transitions):
        with without_effects(transitions):
            trial = _trial(Gaussian(steps.dt.new_zeros(1), steps.dt.new_ones(1, 1)), steps, tracks)[0]
            _check_batching(Subject("the transitions", lambda _, dt, control: transitions(dt, control), 2), trial)


def _check_sensor(
    sensor: Sensor, steps: Steps, trial: Trial, scale: Tensor, linearized: bool, linear: bool, trained: bool
) -> None:
    if isinstance(sensor, NonGaussianSensor):
        ones = trial.state.new_ones(sensor.size)
        likelihood = Subject("the likelihood", lambda x, _, control: sensor.log_likelihood(ones, x, control), 0)
        _check_batching(likelihood, trial)
        return
    if steps.sensor_noise is None:
        noise = Subject("the sensor's noise", lambda state, _, control: sensor.covariance_at(state, control), 2)
        _check_batching(noise, trial)
    if steps.sensor_matrix is None:
        reading = Subject("the sensor", lambda state, _, control: measure(sensor, state, control), 1)
        _check_batching(reading, trial)
        if not _has_own_jacobian(sensor):
            _check_gradient(reading, trial, scale, linearized, trained)
        if linear:
            _check_linear(reading, trial)


def _has_own_jacobian(part: Dynamics | Sensor) -> bool:
    return any(isinstance(each, (Dynamics, Sensor)) and is_users(each, "linearize") for each in part.modules())


@contextlib.contextmanager
def without_effects(*parts: nn.Module) -> Iterator[None]:
    """Leave no mark on the caller's random numbers, nor on whatever the parts count or remember as they run."""
    if not any(map(may_mix_states, parts)):
        with torch.no_grad():
            yield
        return
    buffers = [(buffer, buffer.detach().clone()) for part in parts for buffer in part.buffers()]
    with torch.random.fork_rng(devices=[]), torch.inference_mode(False), torch.no_grad(), native.restoring(parts):
        try:
            yield
        finally:
            for buffer, before in buffers:
                if not torch.equal(buffer.nan_to_num(), before.nan_to_num()):
                    buffer.data.copy_(before)


def _trial(prior: Gaussian, steps: Steps, tracks: int) -> tuple[Trial, Tensor]:
    """States near the prior's mean with some of the call's own steps, and the size of a modest change of state."""
    mean, length = prior.mean, max(leaf.shape[-2] for leaf in steps[:2] if leaf is not None)
    reach = 1 + mean.abs()
    scale = torch.where(prior.std > 0, prior.std.minimum(reach), 1e-3 * reach).maximum(1e-4 * reach)
    draws = torch.rand(_POINTS, tracks, mean.shape[-1], generator=torch.Generator().manual_seed(0))
    times = torch.linspace(0, length - 1, _POINTS, device=mean.device).long()
    dt, control = public_steps(steps.during(times))
    dt = torch.where(dt > 0, dt, torch.where(steps.dt.max() > 0, steps.dt.max(), 1.0))
    return tree_map(Tensor.clone, Trial(mean + scale * (0.1 + 0.4 * draws.to(mean)), dt, control)), scale.clone()


def _agree(first: Tensor, second: Tensor, tolerance: float = 0.0) -> bool:
    """Whether two results are equal, but for some ``tolerance`` of each component's size."""
    sizes = torch.atleast_2d(first.nan_to_num(0.0, 0.0, 0.0).abs()).flatten(0, -2).amax(0)
    return not ((first - second).abs() > tolerance * (sizes + 0.01 * sizes.max())).any()


def _check_batching(subject: Subject, trial: Trial) -> None:
    """Each state's result must not depend on the other states, nor on how many leading axes there are."""
    whole = subject.attempt(trial)
    if not isinstance(whole, Tensor):
        fewer_axes = tree_map(lambda leaf: leaf[0, 0], trial), tree_map(lambda leaf: leaf[0], trial)
        one_step = tree_map(lambda leaf: leaf[:1], trial)._replace(state=trial.state)
        if subject.attempt(one_step) is None and any(isinstance(subject.attempt(few), Tensor) for few in fewer_axes):
            raise _unbatched(subject)
        return
    whole = whole.to(trial.state.dtype)
    if not _agree(whole, subject.run(trial)):
        return  # it draws random numbers, so no two results can be compared
    batch, own = trial.state.shape[:-1], whole.shape[whole.ndim - subject.rank :]
    tolerance = 1e-5 if whole.dtype == torch.float64 else 1e-3  # a function may compute in float32 within

    def spread(result: Tensor, shape: tuple[int, ...]) -> Tensor:
        try:
            return result.expand(*shape, *own)
        except RuntimeError:
            raise _unbatched(subject) from None

    whole = spread(whole, batch)
    cases: list[tuple[Trial, Callable[[Tensor], Tensor], Tensor]] = [
        (tree_map(lambda leaf: leaf[-1:], trial), lambda result: result, whole[-1:]),
        (tree_map(lambda leaf: leaf[-1], trial), lambda result: result, whole[-1]),
        (tree_map(lambda leaf: leaf[None], trial), lambda result: result, whole[None]),
    ]
    if batch[1] > 1:
        cases.append((_with_track_as(trial, -1, 0), lambda result: result[:, :-1], whole[:, :-1]))
        cases.append((_with_track_as(trial, 0, -1), lambda result: result[:, 1:], whole[:, 1:]))
    for case, select, expected in cases:
        result = subject.attempt(case)
        if result is not None and not _agree(expected, select(spread(result, case.state.shape[:-1])), tolerance):
            raise _unbatched(subject)


def _with_track_as(trial: Trial, track: int, other: int) -> Trial:
    """``trial`` with the arguments of the ``other`` track in place of those of ``track``."""
    changed = tree_map(Tensor.clone, trial)
    for leaf in tree_leaves(changed):
        leaf[:, track] = leaf[:, other]
    return changed


def _unbatched(subject: Subject) -> InputError:
    return InputError(
        f"{subject.name} must map over any leading axes, as a filter passes many states at once; index the last axis, "
        "as in state[..., 0], stack along dim=-1, and reduce with dim=-1 and keepdim=True"
    )


def _check_gradient(subject: Subject, trial: Trial, scale: Tensor, needed: bool, trained: bool) -> None:
    """Compare autograd's Jacobian with central differences, wherever three sizes of step agree on those."""
    if not (needed or trained):
        return
    state, dt, control = trial
    value = subject.attempt(trial)
    if value is None or not _agree(subject.run(trial), value):
        return
    differentiated = value_and_jacobian if needed else _by_plain_autograd  # each as the filter will do it
    try:
        with torch.enable_grad():
            jacobian = differentiated(lambda point: subject.function(point, dt, control), state, value.shape[-1])[1]
    except (RuntimeError, TypeError):  # as for NumPy. Where only training needs it, autograd will have its own say
        if not needed:
            return
        jacobian = value.new_zeros(())
    slopes = []
    for share in (1e-2, 0.61e-2, 0.37e-2):
        nudges = (torch.diag_embed(scale * share).expand(*state.shape, -1)).movedim(-2, 0)
        above, below = (subject.attempt(trial._replace(state=state + sign * nudges)) for sign in (1, -1))
        if above is None or below is None:
            return
        slopes.append((above - below).movedim(0, -1) / (2 * share * scale.unsqueeze(-2)))
    differences = torch.stack(slopes)
    rounding = 1e4 * torch.finfo(state.dtype).eps * value.abs().unsqueeze(-1) / scale.unsqueeze(-2)
    doubt = 0.02 * slopes[0].abs() + 10 * (differences.amax(0) - differences.amin(0)) + rounding
    wrong = ((jacobian - slopes[0]).abs() > doubt) & (slopes[0].abs() > rounding)
    if (wrong.sum(0) > _POINTS / 2).any():
        message = f"the gradient of {subject.name} does not match its values, as after detach(), item() or NumPy; "
        if needed:
            raise InputError(message + "use torch's functions throughout, write linearize, or use CubatureFilter")
        warnings.warn(message + "gradients through this filter will be wrong", FilterWarning, stacklevel=2)


def _by_plain_autograd(function: Callable[[Tensor], Tensor], point: Tensor, outputs: int) -> tuple[Tensor, Tensor]:
    """`value_and_jacobian` without `torch.func`, which refuses some functions that autograd lets pass."""
    value = function(point := point.clone().requires_grad_())
    if not value.requires_grad:
        return value, value.new_zeros(())
    totals = value.flatten(0, -2).sum(0)
    rows = [torch.autograd.grad(total, point, retain_graph=True, materialize_grads=True)[0] for total in totals]
    return value, torch.stack(rows, -2)


def _check_linear(subject: Subject, trial: Trial) -> None:
    """A linear function of the midpoint of two states is the midpoint of its values."""
    state, other = trial.state, 10 * trial.state.flip(0) - 9 * trial.state
    ends = [subject.attempt(trial._replace(state=point)) for point in (state, other, (state + other) / 2)]
    if ends[0] is None or ends[1] is None or ends[2] is None:
        return
    if not _agree((ends[0] + ends[1]) / 2, ends[2], 1e3 * torch.finfo(state.dtype).eps):
        raise InputError(
            f"this filter needs a linear model, and a subclass makes {subject.name} nonlinear; use CubatureFilter"
        )
