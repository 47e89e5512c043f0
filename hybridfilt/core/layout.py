"""The two tensor layouts, and trees of tensors.

Callers and models see the batch first: a vector is ``(..., n)`` and a matrix ``(..., n, m)``. Filters work with the
batch last, ``(n, ...)`` and ``(n, m, ...)``, so that one elementwise operation on a small matrix runs down all tracks
at once. The track axis is the very last; time, modes, particles or sigma points are further batch axes before it.
An axis of length 1 is shared, and whatever is shared is computed once.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import torch
from torch import Tensor

Tree = TypeVar("Tree")


def batch_last(tensor: Tensor, event_rank: int, batch_rank: int | None = None) -> Tensor:
    """View ``(..., *event)`` as ``(*event, ...)``, with leading batch axes of length 1 added up to ``batch_rank``."""
    rank = tensor.ndim - event_rank
    if batch_rank is not None and rank < batch_rank:
        tensor, rank = tensor.view(*[1] * (batch_rank - rank), *tensor.shape), batch_rank
    return tensor.permute(*range(rank, rank + event_rank), *range(rank))


def batch_first(tensor: Tensor, event_rank: int) -> Tensor:
    """View ``(*event, ...)`` as ``(..., *event)``."""
    return tensor.permute(*range(event_rank, tensor.ndim), *range(event_rank))


def join(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Concatenate along ``axis``, broadcasting all other axes."""
    if len(tensors) == 1:
        return tensors[0]
    shape = [max(sizes) for sizes in zip(*(tensor.shape for tensor in tensors), strict=True)]
    shape[axis] = -1
    return torch.cat([tensor.expand(shape) for tensor in tensors], axis)


def join_batch_first(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """`join` along a negative ``axis``, for tensors of which some have fewer leading axes."""
    rank = max([tensor.ndim for tensor in tensors])
    return join([tensor[(None,) * (rank - tensor.ndim)] for tensor in tensors], axis)


def stack_components(components: Sequence[Tensor]) -> Tensor:
    """Stack into ``(..., n)`` with each component whole in memory, which is the filters' layout."""
    return torch.stack(torch.broadcast_tensors(*components)).movedim(0, -1)


def places(lengths: Tensor) -> Tensor:
    """Each row's number within its run, for runs of ``lengths`` laid end to end."""
    starts = (lengths.cumsum(0) - lengths).repeat_interleave(lengths)
    return torch.arange(len(starts), device=lengths.device) - starts


def tree_map(function: Callable[..., Any], tree: Tree, *others: Any) -> Tree:
    """Apply ``function`` to the tensors of nested tuples, named tuples and dicts. Other leaves pass through."""
    node: Any = tree
    if isinstance(node, Tensor):
        node = function(node, *others)
    elif isinstance(node, dict):
        node = {key: tree_map(function, value, *(other[key] for other in others)) for key, value in node.items()}
    elif isinstance(node, tuple):
        children = [tree_map(function, *group) for group in zip(node, *others, strict=True)]
        node = type(node)(*children) if hasattr(node, "_fields") else tuple(children)
    return node


def tree_leaves(tree: Any) -> list[Tensor]:
    """The tensors of a tree, in the order that `tree_map` visits them."""
    if isinstance(tree, Tensor):
        return [tree]
    children = tree.values() if isinstance(tree, dict) else tree if isinstance(tree, tuple) else ()
    return [leaf for child in children for leaf in tree_leaves(child)]


def with_leaves(tree: Tree, leaves: Iterable[Any]) -> Tree:
    """``tree`` with its tensors replaced by the first of ``leaves``, in order."""
    remaining = iter(leaves)
    return tree_map(lambda _: next(remaining), tree)


def take_tracks(tree: Tree, tracks: slice | Tensor) -> Tree:
    """Select along the last axis of every tensor that is not shared."""
    return tree_map(lambda leaf: leaf if leaf.shape[-1] == 1 else leaf[..., tracks], tree)
