"""How a system switches between modes."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import join_batch_first
from hybridfilt.core.part import Part
from hybridfilt.core.settings import Constraint, Setting, Values, as_tensor, check_count
from hybridfilt.models.functions import adopt, call, keywords_of
from hybridfilt.models.steps import Steps, public_steps, stand_in

_DOUBLINGS = 8  # a step of more than 2⁸ intervals switches like one of 2⁸


class Transitions(Part):
    """A Markov chain over modes. Entry ``[i, j]`` of its matrix is the probability of going from ``i`` to ``j``.

    Args:
        matrix: ``(modes, modes)``; with ``selector``, ``(choices, modes, modes)``; or a function of ``dt`` and
            ``control`` that returns ``(..., modes, modes)``, together with ``initial``.
        initial: the modes' probabilities one step before the first measurement; equal by default.
        interval: the length of step that the matrix is for. A step of ``k`` intervals then takes its ``k``-th power,
            interpolated between whole numbers. By default every step longer than 0 takes the matrix as it is.
        selector: the component of ``control`` whose value, 0, 1, 2, ..., chooses the step's matrix: a known tactic.
    """

    _fixed = ("modes",)
    matrix: Values
    initial: Tensor

    def __init__(
        self, matrix: Values, initial: Values = None, *, interval: float | None = None, selector: int | None = None
    ) -> None:
        super().__init__()
        if interval is not None and not interval > 0:
            raise InputError(f"interval must be positive; got {interval}")
        self.interval = interval
        self.selector = None if selector is None else check_count(selector, "selector", 0)
        if callable(matrix):
            if initial is None:
                raise InputError("transitions given as a function need the initial probabilities too")
            self.matrix, self._keywords = adopt(matrix), keywords_of(matrix, 0)
            self.modes = torch.atleast_1d(as_tensor(initial, "initial")).shape[-1]
        else:
            self.modes = torch.atleast_1d(as_tensor(matrix, "the transition matrix")).shape[-1]
            shape = (self.modes, self.modes) if selector is None else (None, self.modes, self.modes)
            self._declare("matrix", matrix, Setting(len(shape), Constraint.PROBABILITIES), shape)
        initial = [1 / self.modes] * self.modes if initial is None else initial
        self._declare("initial", initial, Setting(1, Constraint.PROBABILITIES), (self.modes,))

    def forward(self, dt: Tensor, control: Tensor | None = None) -> Tensor:
        """The matrix ``(..., modes, modes)`` of a step with ``dt`` ``(..., 1)`` and ``control`` ``(..., inputs)``."""
        matrix = self.matrix
        if not isinstance(matrix, Tensor):
            matrix = call(matrix, self._keywords, dt=dt, control=control)
            if matrix.shape[-2:] != (self.modes, self.modes):
                raise InputError(
                    f"the transition function must return (..., {self.modes}, {self.modes}); got {tuple(matrix.shape)}"
                )
        elif self.selector is not None:
            if control is None or control.shape[-1] <= self.selector:
                raise InputError(
                    f"these transitions choose their matrix by component {self.selector} of control; give it"
                )
            choice = control[..., self.selector, None]
            chosen = (choice == torch.arange(matrix.shape[-3], device=choice.device)).to(matrix.dtype)
            chosen = chosen / chosen.sum(-1, keepdim=True)  # an unknown choice gives NaN, which marks the track failed
            matrix = (chosen[..., None, None] * matrix).sum(-3)
        return matrix if self.interval is None else _power(matrix, dt / self.interval)

    def _control_width(self) -> int:
        return 0 if getattr(self, "selector", None) is None else self.selector + 1  # type: ignore[operator]


class NestedTransitions(Transitions):
    """An ``outer`` chain, each of whose modes holds an ``inner`` chain.

    If the inner modes are ``shared``, the inner mode lasts through a switch of the outer one. Otherwise an inner chain
    starts afresh when its outer mode is entered.
    """

    def __init__(self, outer: Transitions, inner: Sequence[Transitions], shared: bool) -> None:
        Part.__init__(self)
        self.outer, self.inner, self.shared = outer, nn.ModuleList(inner), shared
        self.modes = sum(chain.modes for chain in inner)

    @property
    def initial(self) -> Tensor:  # type: ignore[override]
        shares = [self.outer.initial[..., index, None] * chain.initial for index, chain in enumerate(self._chains())]
        return join_batch_first(shares, -1)

    def _chains(self) -> list[Any]:
        return list(self.inner)

    def forward(self, dt: Tensor, control: Tensor | None = None) -> Tensor:
        outer, chains = self.outer(dt, control), self._chains()
        within = [chain(dt, control) for chain in chains]

        def block(source: int, target: int) -> Tensor:
            entering = chains[target].initial.unsqueeze(-2) * outer.new_ones(chains[source].modes, 1)
            return outer[..., source, target, None, None] * (
                within[target] if self.shared or source == target else entering
            )

        numbers = range(len(chains))
        return join_batch_first(
            [join_batch_first([block(source, target) for target in numbers], -1) for source in numbers], -2
        )


def switching(transitions: Transitions, steps: Steps) -> Tensor:
    """The matrix ``(..., modes, modes)`` of each of ``steps``. Where no time passes, no mode changes."""
    dt, control = public_steps(steps)
    if steps.moves:
        return transitions(dt, control)
    stay = torch.eye(transitions.modes, dtype=dt.dtype, device=dt.device)
    if steps.moves is False:
        return stay
    still, dt = stand_in(dt)
    return torch.where(still.unsqueeze(-1), stay, transitions(dt, control))


def _power(matrix: Tensor, exponent: Tensor) -> Tensor:
    """``P^⌊k⌋ ((1 - f) I + f P)`` for ``k = ⌊k⌋ + f``, which is a transition matrix for every ``k ≥ 0``."""
    exponent = exponent.unsqueeze(-1).clamp_max(2**_DOUBLINGS - 1)
    whole = exponent.detach().floor()
    result = torch.lerp(torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device), matrix, exponent - whole)
    for bit in range(_DOUBLINGS):
        result = torch.where(whole % 2 ** (bit + 1) >= 2**bit, result @ matrix, result)
        matrix = matrix @ matrix
    return result


def as_transitions(value: Transitions | Values, modes: int) -> Transitions:
    """Accept `Transitions`, a matrix, or one number: the probability of staying, with the rest shared equally."""
    if isinstance(value, (int, float)):
        if not 0 <= value <= 1:
            raise InputError(f"the probability of staying in a mode lies between 0 and 1; got {value}")
        value = torch.full((modes, modes), (1 - value) / max(modes - 1, 1), dtype=torch.float64).fill_diagonal_(
            value if modes > 1 else 1.0
        )
    transitions = value if isinstance(value, Transitions) else Transitions(value)
    if transitions.modes != modes:
        raise InputError(f"the transitions are for {transitions.modes} modes, but there are {modes}")
    return transitions
