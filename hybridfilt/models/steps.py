"""What is known of each step besides its measurement, checked and laid out for a loop over time."""

import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.conversion import is_column
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.layout import batch_first, batch_last, tree_leaves, tree_map
from hybridfilt.core.settings import Values, as_tensor


class Steps(NamedTuple):
    """Batch last: ``dt`` is ``(1, ...)`` and ``control`` is ``(inputs, ...)``.

    For a sequence the batch axes are time and tracks, and either has length 1 where the value is shared.

    Attributes:
        sensor_matrix, sensor_noise: ``(m, n, ...)`` and ``(m, m, ...)``, if they take the place of the sensor's own.
        moves: True if no ``dt`` is 0, False if all are, and None if either may be. Knowing it saves work.
        measures: False for steps that only predict, and so need no sensor.
        details: whether an update is to report its prediction, innovation and gain.
    """

    dt: Tensor
    control: Tensor | None
    sensor_matrix: Tensor | None = None
    sensor_noise: Tensor | None = None
    moves: bool | None = None
    measures: bool = True
    details: bool = False

    @property
    def batch_rank(self) -> int:
        return self.dt.ndim - 1

    @property
    def constant(self) -> bool:
        """Whether all steps of a sequence are alike."""
        return all([leaf.shape[-2] == 1 for leaf in tree_leaves(self[:4])])  # noqa: C419

    @property
    def moving(self) -> Tensor | None:
        """``(...)``: whether time passes in a step. None if it always does."""
        return None if self.moves else self.dt[0] != 0

    def at(self, time: int) -> "Steps":
        return tree_map(lambda leaf: leaf.select(-2, time if leaf.shape[-2] > 1 else 0), self)

    def during(self, times: slice | Tensor) -> "Steps":
        return tree_map(lambda leaf: leaf[..., times, :] if leaf.shape[-2] > 1 else leaf, self)

    def with_axis(self) -> "Steps":
        """Add a shared batch axis before the tracks, for modes or particles."""
        return tree_map(lambda leaf: leaf.unsqueeze(-2), self)

    def with_dt(self, dt: Tensor, moves: bool | None = None) -> "Steps":
        return self._replace(dt=dt, moves=moves)

    def unmeasured(self) -> "Steps":
        """The same steps, for predicting alone."""
        return Steps(self.dt, self.control, moves=self.moves, measures=False)


def public_steps(steps: Steps) -> tuple[Tensor, Tensor | None]:
    """``dt`` and ``control`` as a model takes them."""
    return batch_first(steps.dt, 1), None if steps.control is None else batch_first(steps.control, 1)


def lay_out(dt: Values, control: Values, shape: tuple[int, ...], like: Tensor) -> Steps:
    """Check ``dt`` and ``control`` against ``shape``, which is ``(tracks, time)``, or ``(tracks,)`` for one step."""
    moves = None
    if isinstance(dt, (int, float)):
        if not 0 <= dt < float("inf"):
            raise InputError(f"dt must be finite and not negative; got {dt}")
        moves = bool(dt > 0)
    lengths = as_tensor(dt, "dt", like)
    if lengths.shape[1:] == (1,) and hasattr(dt, "to_numpy"):  # a table's rows are steps, never tracks
        lengths = lengths[:, 0]
    lengths = arranged(lengths, "dt", (), shape).unsqueeze(0)
    if control is None:
        return Steps(lengths, None, moves=moves)
    inputs = torch.atleast_1d(as_tensor(control, "control", like))
    if len(shape) == 2 and is_column(control):
        inputs = inputs.unsqueeze(-1)
    return Steps(lengths, arranged(inputs, "control", ("inputs",), shape), moves=moves)


def arranged(values: Tensor, name: str, event: tuple[str, ...], shape: tuple[int, ...]) -> Tensor:
    """``values`` with the batch last. Their last axes are named in ``event``, and the others broadcast to ``shape``."""
    rank = len(event)
    batch = values.shape[: values.ndim - rank]
    if len(batch) > len(shape) or any(
        size not in (1, full) for size, full in zip(batch[::-1], shape[::-1], strict=False)
    ):
        axes = ("tracks", "time")[: len(shape)]
        raise InputError(
            f"{name} must broadcast to ({', '.join((*axes, *event))}), here with ({', '.join(axes)}) = {shape}; "
            f"got shape {tuple(values.shape)}"
        )
    values = batch_last(values, rank, len(shape))
    return values.transpose(-1, -2).contiguous() if len(shape) == 2 else values


def warn_if_ambiguous(control: Values, steps: Steps, length: int, declared: int) -> None:
    """A flat control with as many entries as there are steps, and that no setting asks for, may be meant by step."""
    given = steps.control
    is_flat = given is not None and length > 1 and given.shape == (length, 1, 1) and declared != length
    if is_flat and as_tensor(control, "control").ndim == 1:
        warnings.warn(
            f"this control of shape ({length},) is taken as {length} inputs that are held over all {length} steps; "
            f"give it the shape ({length}, 1) for one input a step, or (1, {length}) to hold it",
            FilterWarning,
            stacklevel=2,
        )


def validated(steps: Steps, padding: Tensor | None = None) -> Steps:
    """Check the values of a sequence's steps. In ``padding`` ``(time, tracks)``, NaN is allowed and becomes 0."""
    if padding is not None:
        steps = tree_map(
            lambda leaf: leaf.masked_fill(leaf.isnan() & padding, 0.0) if leaf.isnan().any() else leaf, steps
        )
    faults = {"dt is negative or not finite": ~((steps.dt >= 0) & steps.dt.isfinite())}
    if steps.control is not None:
        faults["control is not finite"] = ~steps.control.isfinite()
    for fault, where in faults.items():
        if where.any():
            time, track = where.any(0).nonzero()[0].tolist()
            raise InputError(f"{fault} at step {time} of track {track}; only the padding after a track may hold NaN")
    return steps._replace(moves=True) if steps.moves is None and steps.dt.all() else steps


def validated_step(steps: Steps) -> Steps:
    """Check the ``dt`` of a single step, unless `lay_out` has."""
    if steps.moves is not None:
        return steps
    least, most = map(float, steps.dt.detach().aminmax())
    if not 0 <= least <= most < float("inf"):
        cure = "; FixedLagSmoother takes a late measurement" if least < 0 else ""
        raise InputError(f"dt must be finite and not negative; got {most if least >= 0 else least}{cure}")
    return steps._replace(moves=True) if least > 0 else steps


def stand_in(dt: Tensor) -> tuple[Tensor, Tensor]:
    """Where ``dt`` is 0; and ``dt`` with a tiny step there, so that a result that is discarded is still finite."""
    still = dt == 0
    return still, dt.masked_fill(still, torch.finfo(dt.dtype).eps)
