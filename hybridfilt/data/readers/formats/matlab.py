"""MATLAB's .mat files to arrays, dicts (structs) and lists (cell and struct arrays)."""

import math
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common import limits

_DEEPEST = 8
_OBJECT_BYTES = 1024  # counted for each object of an HDF5 file, so that countless empty ones reach the limit too
_INTEGERS = (b"int8", b"int16", b"int32", b"int64", b"uint8", b"uint16", b"uint32", b"uint64")
_NUMERIC = (b"double", b"single", b"logical", *_INTEGERS)


def load_variables(path: Path) -> dict[str, Any]:
    """The file's variables. SciPy reads versions up to 7; version 7.3 is HDF5, which h5py reads."""
    with path.open("rb") as file:
        is_hdf5 = file.read(10) == b"MATLAB 7.3"
    try:
        return _load_hdf5(path) if is_hdf5 else _load(path)
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds for a damaged file
        raise InputError(
            f"it is a MATLAB file, but damaged or cut short ({str(error)[:100]}); save it again."
        ) from None


def _load(path: Path) -> dict[str, Any]:
    import scipy.io

    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        size = sum(8 * math.prod(shape) for _, shape, kind in scipy.io.whosmat(file) if kind != "sparse")
        limits.check(size, limits.FILE_BYTES, "bytes when unpacked")
        variables = scipy.io.loadmat(file, simplify_cells=True)
    return {name: _plain(value) for name, value in variables.items() if not name.startswith("__") and name != "None"}


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _plain(field) for name, field in value.items()}
    if isinstance(value, list) or (isinstance(value, np.ndarray) and value.dtype == object):
        entries = value if isinstance(value, list) else value.ravel().tolist()
        return np.array(entries) if all(isinstance(entry, str) for entry in entries) else [_plain(e) for e in entries]
    return None if isinstance(value, np.ndarray) and value.dtype.hasobject else value


def _load_hdf5(path: Path) -> dict[str, Any]:
    import h5py

    size = 0

    def load(item: Any, depth: int) -> Any:
        nonlocal size
        limits.check(depth, _DEEPEST, "levels of structs and cells", "save plain arrays")
        size += _OBJECT_BYTES + getattr(item, "nbytes", 0)
        limits.check(size, limits.FILE_BYTES, "bytes when unpacked")
        if isinstance(item, h5py.Group):
            own = [name for name in item if name[0] != "#" and isinstance(item.get(name, getlink=True), h5py.HardLink)]
            fields = {name: load(item[name], depth + 1) for name in own}
            # A struct array has a list of references in each field.
            is_array = all(isinstance(fields[name], list) and "MATLAB_class" not in item[name].attrs for name in own)
            if fields and is_array:
                return [dict(zip(fields, entry, strict=True)) for entry in zip(*fields.values(), strict=True)]
            return fields
        if item.external or item.is_virtual or item.attrs.get("MATLAB_empty"):
            return None
        if h5py.check_ref_dtype(item.dtype):
            return [load(item.file[reference], depth + 1) for reference in item[()].ravel()]
        return np.squeeze(item[()].T) if np.bytes_(item.attrs.get("MATLAB_class", b"double")) in _NUMERIC else None

    with h5py.File(path, "r") as file:
        return load(file, 0)
