"""A snapshot of some Python objects, which tells within microseconds whether they have changed.

A stream checks one before every step, so it has to be that quick.
"""

import copy
from collections import OrderedDict
from collections.abc import Mapping
from operator import getitem, is_
from typing import Any

import numpy as np
from torch import Tensor

_ARRAYS = (Tensor, np.ndarray)
_NO_ARRAYS = {type(None), bool, int, float, str, tuple, dict, OrderedDict, set}  # isinstance is slow for tensors


class Snapshot:
    """Remembers containers, entries, attributes, tensors and arrays.

    Each kind is kept in parallel lists, so that `unchanged` can compare it with one `map` and no loop in Python.
    """

    def __init__(self) -> None:
        self._containers: list[Any] = []
        self._copies: list[Any] = []
        self._empty: list[Any] = []  # most of a module's containers are empty, which is quicker to test than equality
        self._entries: tuple[list[Any], list[Any], list[Any]] = ([], [], [])  # mappings, keys and values
        self._attributes: tuple[list[Any], list[str], list[Any]] = ([], [], [])  # objects, names and values
        self._tensors: list[Tensor] = []
        self._addresses: list[int] = []
        self._arrays: list[np.ndarray] = []
        self._bytes: list[bytes] = []

    def container(self, container: dict | list | set | frozenset) -> None:
        if not container:
            self._empty.append(container)
            return
        self._containers.append(container)
        self._copies.append(dict(container) if isinstance(container, dict) else copy.copy(container))
        if isinstance(container, dict | list):
            for key, item in container.items() if isinstance(container, dict) else enumerate(container):
                if type(item) not in _NO_ARRAYS and isinstance(item, _ARRAYS):
                    self.entry(container, key)  # tensors and arrays are compared by identity, since == is elementwise

    def entry(self, mapping: Mapping | list, key: Any) -> None:
        mappings, keys, entries = self._entries
        mappings.append(mapping)
        keys.append(key)
        entries.append(mapping[key])

    def attribute(self, owner: Any, name: str) -> None:
        owners, names, attributes = self._attributes
        owners.append(owner)
        names.append(name)
        attributes.append(getattr(owner, name))

    def tensor(self, tensor: Tensor) -> None:
        """Remember where a tensor's values lie. A kernel reads the values themselves anew at each call."""
        self._tensors.append(tensor)
        self._addresses.append(tensor.data_ptr())

    def array(self, array: np.ndarray) -> bytes:
        """Remember an array's values, and return them."""
        self._arrays.append(array)
        self._bytes.append(array.tobytes())
        return self._bytes[-1]

    def unchanged(self) -> bool:
        (mappings, keys, entries), (owners, names, attributes) = self._entries, self._attributes
        try:
            return (
                not any(self._empty)
                and all(map(is_, map(getitem, mappings, keys), entries))
                and self._containers == self._copies
                and all(map(is_, map(getattr, owners, names), attributes))
                and list(map(Tensor.data_ptr, self._tensors)) == self._addresses
                and list(map(np.ndarray.tobytes, self._arrays)) == self._bytes
            )
        except (LookupError, AttributeError, ValueError, RuntimeError):  # a place is gone, or holds another tensor
            return False

    def restore(self) -> None:
        """Undo what a trace has changed, so that the eager run finds the user's objects as they were."""
        for container in filter(None, self._empty):
            container.clear()
        for container, before in zip(self._containers, self._copies, strict=True):
            if isinstance(container, list):
                container[:] = before
            elif isinstance(container, dict | set):
                container.clear()
                container.update(before)
        for mapping, key, item in zip(*self._entries, strict=True):
            if isinstance(mapping, dict):
                mapping[key] = item
        for owner, name, item in zip(*self._attributes, strict=True):
            setattr(owner, name, item)
        for array, before in zip(self._arrays, self._bytes, strict=True):
            if array.tobytes() != before:
                array[...] = np.frombuffer(before, array.dtype).reshape(array.shape)
