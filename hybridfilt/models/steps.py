"""The length and the control input of each step, checked and laid out for a loop over time."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import batch_last, tree_map
from hybridfilt.core.settings import Values, as_tensor


class Steps(NamedTuple):
    """Batch last: ``dt`` is ``(1, ...)`` and ``control`` is ``(inputs, ...)``.

    For a sequence the batch axes are time and tracks, and either has length 1 where the value is shared.
    """

    dt: Tensor
    control: Tensor | None

    @property
    def batch_rank(self) -> int:
        return self.dt.ndim - 1

    @property
    def constant(self) -> bool:
        """Whether all steps of a sequence are alike."""
        return self.dt.shape[-2] == 1 and (self.control is None or self.control.shape[-2] == 1)

    def at(self, time: int) -> "Steps":
        return tree_map(lambda leaf: leaf.select(-2, time if leaf.shape[-2] > 1 else 0), self)

    def during(self, times: slice | Tensor) -> "Steps":
        return tree_map(lambda leaf: leaf[..., times, :] if leaf.shape[-2] > 1 else leaf, self)

    def with_axis(self) -> "Steps":
        """Add a shared batch axis before the tracks, for modes or particles."""
        return tree_map(lambda leaf: leaf.unsqueeze(-2), self)


def lay_out(dt: Values, control: Values, shape: tuple[int, ...], like: Tensor) -> Steps:
    """Check ``dt`` and ``control`` against ``shape``, which is ``(tracks, time)``, or ``(tracks,)`` for one step."""
    axes = "tracks, time" if len(shape) == 2 else "tracks,"

    def arrange(values: Tensor, name: str, tail: str) -> Tensor:
        batch = values.shape[:-1]
        if len(batch) > len(shape) or any(
            size not in (1, full) for size, full in zip(batch[::-1], shape[::-1], strict=False)
        ):
            got = tuple(values.shape if tail else batch)
            raise InputError(f"{name} must broadcast to ({axes}{tail}), here with ({axes}) = {shape}; got shape {got}")
        values = batch_last(values, 1, len(shape))
        return values.transpose(1, 2).contiguous() if len(shape) == 2 else values

    if isinstance(dt, int | float) and not 0 <= dt < float("inf"):
        raise InputError(f"dt must be finite and not negative; got {dt}")
    lengths = arrange(as_tensor(dt, "dt", like).unsqueeze(-1), "dt", "")
    if control is None:
        return Steps(lengths, None)
    return Steps(lengths, arrange(torch.atleast_1d(as_tensor(control, "control", like)), "control", ", inputs"))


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
    return steps
