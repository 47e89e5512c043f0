"""This processor, and the routines that a kernel may call on it: the C library's, torch's vector ones and LAPACK's."""

import contextlib
import ctypes
import functools
import importlib
import platform
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch

from hybridfilt.native.errors import Unsupported

_PROCESSORS = ("x86_64", "aarch64", "arm64")
_ROUTINES = {"gemm": "cython_blas", "trsm": "cython_blas", "potrf": "cython_lapack", "syev": "cython_lapack"}
_QUICKER = ("sin", "cos", "atan2", "log", "tanh")  # SLEEF has these to 3.5 units in the last place, in half the time


class Processor(NamedTuple):
    name: str
    features: str
    vector_bytes: int
    sleef: str | None  # the suffix of SLEEF's routines for these vectors


@functools.cache
def _llvm() -> Any:
    """The binding, or the reason why there is none."""
    if sys.platform not in ("linux", "darwin") or platform.machine() not in _PROCESSORS:
        return f"native loops do not run on {sys.platform} with {platform.machine()}"
    try:
        binding = importlib.import_module("llvmlite.binding")
        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
    except (ImportError, OSError, RuntimeError) as error:
        return f"llvmlite cannot be loaded ({error})"
    return binding


def llvm() -> Any:
    """llvmlite's binding, which is imported at its first use."""
    if isinstance(binding := _llvm(), str):
        raise Unsupported(binding)
    return binding


@functools.cache
def processor() -> Processor:
    try:
        features = llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # LLVM then takes those that the processor's name implies
        features = ""
    name, has = llvm().get_host_cpu_name(), set(features.split(","))
    if "+avx512f" in has:
        return Processor(name, features, 64, "avx512f")
    return Processor(name, features, 32, "avx2") if {"+avx2", "+fma"} <= has else Processor(name, features, 16, None)


@functools.cache
def vector_function(name: str, itemsize: int) -> str | None:
    """The name of SLEEF's form of a C function for a whole vector, if torch's copy of SLEEF offers one."""
    host = processor()
    accuracy = {"fmod": "", "hypot": "u05"}.get(name, "u35" if name in _QUICKER else "u10")
    precision, lanes = "d" if itemsize == 8 else "f", host.vector_bytes // itemsize
    symbol = f"Sleef_{name}{precision}{lanes}_{accuracy}{host.sleef}"
    return symbol if host.sleef and hasattr(_torch_library(), symbol) else None


@functools.cache
def _torch_library() -> ctypes.CDLL | None:
    found = list((Path(torch.__file__).parent / "lib").glob("libtorch_cpu.*"))
    return ctypes.CDLL(str(found[0])) if found else None


def address_of(symbol: str) -> int:
    """Where a routine that a kernel calls lies in this process."""
    if is_blas(symbol):
        return _scipy_routine(symbol)
    routine = getattr(_torch_library() if symbol.startswith("Sleef_") else ctypes.CDLL(None), symbol, None)
    if routine is None:
        raise Unsupported(f"the C library lacks {symbol}")
    return ctypes.cast(routine, ctypes.c_void_p).value or 0


def _scipy_routine(symbol: str) -> int:
    """SciPy publishes BLAS and LAPACK for compiled code as capsules, each named by its C signature."""
    capsule = importlib.import_module(f"scipy.linalg.{_ROUTINES[symbol[1:]]}").__pyx_capi__[symbol]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
    pointer_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = name_of(capsule)
    if b" int *" not in signature:
        raise Unsupported("this SciPy's LAPACK takes 64-bit integers")
    return pointer_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)


def is_blas(symbol: str) -> bool:
    """Whether a symbol is a routine of BLAS or LAPACK, whose first letter gives the precision."""
    return symbol[1:] in _ROUTINES


@contextlib.contextmanager
def serial_blas() -> Iterator[None]:
    """Kernels share tracks among threads, and their matrices are too small for BLAS to gain from threads of its own."""
    with _blas_pools().limit(limits=1):
        yield


@functools.cache
def _blas_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")
