"""From a loop's batch-last record to the fields of a result."""

import warnings
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from hybridfilt.core.errors import FilterWarning
from hybridfilt.core.inspection import can_inspect
from hybridfilt.core.layout import batch_first, batch_last
from hybridfilt.core.quaternions import normalized, tangent_covariance
from hybridfilt.filters.engine.series import sums_to_finite

Record = dict[str, Any]  # batch-last tensors by the name of a result's field


def join_tracks(leaves: Sequence[Tensor], counts: list[int]) -> Tensor:
    return torch.cat([leaf.expand(*leaf.shape[:-1], count) for leaf, count in zip(leaves, counts, strict=True)], -1)


def public(leaf: Tensor, tracks: int | None, timed: bool = False) -> Tensor:
    """Turn ``(*event, [time,] tracks)`` into ``([tracks,] [time,] *event)``, without a copy."""
    leaf = leaf.movedim(-2, 0) if timed else leaf
    return leaf.squeeze(-1) if tracks is None else leaf.expand(*leaf.shape[:-1], tracks).movedim(-1, 0)


def with_unit_quaternion(record: Record, first: int | None) -> Record:
    """``record`` with the quaternion that starts at component ``first`` brought to unit length in every state.

    Within a filter an update moves it off the sphere a little, and the next step normalises it.
    """
    if first is None:
        return record
    unit = {}
    for prefix in ("", "predicted_"):
        if f"{prefix}covariance" in record:
            mean, covariance = batch_first(record[f"{prefix}mean"], 1), batch_first(record[f"{prefix}covariance"], 2)
            unit[f"{prefix}covariance"] = batch_last(tangent_covariance(mean, covariance, first), 2)
    for key, axis in (("mean", 0), ("predicted_mean", 0), ("forecast", 0), ("paths", 1)):
        if key in record:
            unit[key] = normalized(record[key].movedim(axis, -1), first).movedim(-1, axis)
    return record | unit


def failures(record: Record) -> Tensor:
    failed = ~(record["log_likelihood"].detach() + record["mean"].detach().sum(0)).isfinite()
    return failed | record["failed"] if "failed" in record else failed


def any_failures(record: Record) -> Tensor:
    """`failures` of a sequence. Two sums show that there are none, which spares most passes over a large record."""
    likelihoods, means = record["log_likelihood"].detach(), record["mean"].detach()
    if not can_inspect(means) or not (sums_to_finite(likelihoods) and sums_to_finite(means)):
        return failures(record)
    none = likelihoods.new_zeros(torch.broadcast_tensors(likelihoods, means[0])[0].shape, dtype=torch.bool)
    return none | record["failed"] if "failed" in record else none


def warn_of(failed: Tensor, length: int) -> None:
    if can_inspect(failed) and failed.view(torch.uint8).max():
        track, time = failed.T.nonzero()[0].tolist()
        when = f"at step {time}" if len(failed) == length else "at some step"
        others = int(failed.any(0).sum()) - 1
        also = f", as did {others} more" if others else ""
        warnings.warn(f"track {track} failed {when}{also}; see the result's .failed", FilterWarning, stacklevel=2)
