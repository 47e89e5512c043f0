"""Compiles a loop around a torch function, with no C++ compiler. It knows nothing of filters.

`scan` traces one step for one track (tracing/), lowers the trace to arithmetic (lowering/), and has LLVM compile the
whole loop over tracks and time (machine/). What it cannot lower runs eagerly, with the same result.

Words used throughout:

- The *carry* is the state that one step hands to the next, as in `jax.lax.scan`. The *record* holds each step's output.
- A *kernel* is the machine code of one loop. Its *lanes* are the elements of a SIMD vector, usually one track each.
- A *guard* is a check, within a kernel, of an assumption that it was compiled under. If it fails, the results are
  discarded and the loop is run again without that assumption.
"""

from hybridfilt.native.c_source import CStep
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.ledger import own_ledger
from hybridfilt.native.report import begin, last_loops, note, ran_natively
from hybridfilt.native.scanning import scan
from hybridfilt.native.stream import Stream
from hybridfilt.native.tracing.captures import Unread, restoring

__all__ = [
    "CStep",
    "Stream",
    "Unread",
    "Unsupported",
    "begin",
    "last_loops",
    "note",
    "own_ledger",
    "ran_natively",
    "restoring",
    "scan",
]
