"""What the user sees in the terminal: lines, tables and progress bars."""

import math
import re
import sys
import threading
from collections.abc import Sequence
from typing import Any

_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_BAR_LOCK = threading.RLock()


def say(text: str) -> None:
    """Print to standard output, without the control characters that a name in a file may hold."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    try:
        print(_CONTROL.sub("?", text).encode(encoding, "replace").decode(encoding), flush=True)
    except BrokenPipeError:  # as after `| head`; the run's files matter more than its messages
        sys.stdout = None


def complain(text: str) -> None:
    """Print one line to standard error."""
    print("hybridfilt:", _CONTROL.sub("?", re.sub(r"\s*\n\s*", " ", text.strip())), file=sys.stderr, flush=True)


def format_cell(value: Any) -> str:
    """Text as it is, numbers to four significant digits, and a dash for what is missing."""
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return "-"
    if not isinstance(value, float):
        return str(value)
    return f"{value:.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"


def format_table(header: Sequence[str], rows: Sequence[Sequence[Any]], width: int = 120) -> str:
    """Aligned columns. Those beyond ``width`` continue below, with the first column repeated."""
    columns = [[format_cell(cell) for cell in column] for column in zip(header, *rows, strict=True)]
    first = [cell.ljust(max(map(len, columns[0]))) for cell in columns[0]]
    blocks = [first]
    for column in columns[1:]:
        size = max(map(len, column)) + 2
        if blocks[-1] is not first and len(blocks[-1][0]) + size > width:
            blocks.append(first)
        blocks[-1] = [line + cell.rjust(size) for line, cell in zip(blocks[-1], column, strict=True)]
    return "\n\n".join("\n".join(block) for block in blocks)


def progress_bar(description: str, wanted: bool | None, **options: Any) -> Any:
    """A tqdm bar on standard error that clears itself. If ``wanted`` is None, it shows on a terminal only."""
    from tqdm import tqdm

    tqdm.set_lock(_BAR_LOCK)  # its own is a semaphore, which an interrupted joblib worker would leak
    disable = None if wanted is None else not wanted
    return tqdm(desc=description, disable=disable, leave=False, dynamic_ncols=True, **options)
