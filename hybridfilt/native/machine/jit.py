"""Turns a kernel's text into a function of this process."""

import ctypes
import functools
import itertools
import threading
from collections.abc import Callable
from typing import Any

from hybridfilt.native.errors import Unsupported
from hybridfilt.native.machine.cache import cached
from hybridfilt.native.machine.kernel import Source
from hybridfilt.native.machine.processor import address_of, llvm, processor

_LOCK = threading.Lock()
_NUMBERS = itertools.count()


def load(source: Source) -> Callable[[int], None]:
    """The kernel as a function, which takes the address of its argument table and releases the GIL."""
    binding = llvm()
    recipe = f"{binding.llvm_version_info} {binding.get_process_triple()} {processor()}\n{source.text}"
    with _LOCK:
        library = binding.JITLibraryBuilder().add_object_img(cached(recipe, lambda: _machine_code(source.text)))
        for symbol in source.symbols:
            library.import_symbol(symbol, address_of(symbol))
        try:
            linked = library.add_current_process().export_symbol("run").link(_linker(), f"kernel{next(_NUMBERS)}")
        except RuntimeError as error:
            raise Unsupported(f"this system does not let it load machine code ({error})") from error
    function: Any = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(linked["run"])
    function.library = linked  # the code lives as long as this does
    return function


def _machine_code(text: str) -> bytes:
    return _machine().emit_object(llvm().parse_assembly(text))


@functools.cache
def _machine() -> Any:
    target, host = llvm().Target.from_triple(llvm().get_process_triple()), processor()
    return target.create_target_machine(
        cpu=host.name, features=host.features, opt=1, reloc="pic", codemodel="small", jit=True
    )


@functools.cache
def _linker() -> Any:
    """JITLink keeps a kernel's code and constants in one block. LLVM's older linker maps them apart, and aborts the
    process if they land more than 2 GB from each other."""
    return llvm().create_lljit_compiler(use_jit_link=True, suppress_errors=True)
