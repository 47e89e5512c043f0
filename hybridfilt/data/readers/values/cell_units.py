"""Units that are written in the cells, as in ``98.470 m``."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from hybridfilt.data.readers.common import cells
from hybridfilt.data.readers.common.labels import encode
from hybridfilt.data.readers.common.numeric import Numbers
from hybridfilt.data.readers.common.table import Table
from hybridfilt.data.readers.common.units import METRES, SECONDS, canonical, is_unit

_QUANTITY = r"^(?P<number>[-+−]?[\d.,]*\d(?:[eE][-+]?\d+)?)[ \x{a0}]?(?P<unit>[\pL°%][\pL°%/²]*)$"


def take_units_from_cells(table: Table, index: int, numbers: Numbers) -> None:
    """Leave bare numbers in a column whose cells state a unit, and give the column that unit."""
    column, name = table.columns[index], table.header.names[index]
    if not cells.is_text(column):
        return
    stated = table.header.parsed[index].unit
    sample = cells.sample(column)
    units = pc.extract_regex(pa.array(sample, pa.string()), _QUANTITY).drop_null().field("unit").to_pylist()
    known = [unit for unit in units if _is_unit(unit)]
    if not known or (not stated and len(known) <= len(sample) / 2):
        return
    found = pc.extract_regex(column, _QUANTITY)
    number, unit = found.flatten()
    spellings, codes = encode(unit)
    target = stated or canonical(known[0])
    sizes = METRES if target in METRES else SECONDS
    factors = []
    for code, each in enumerate(map(canonical, spellings)):
        if each not in ("", target) and not {each, target} <= sizes.keys():
            raise table.fault(index, codes == code, f"which cannot be converted to {target}; correct the cell")
        factors.append(1.0 if each in ("", target) else sizes[each] / sizes[target])
    table.columns[index] = pc.coalesce(number, column)
    if set(factors) != {1.0}:
        table.columns[index] = pa.array(numbers.floats(index) * np.array(factors)[codes], from_pandas=True)
    table.set_unit(index, target)
    table.notes.append(f"The cells of {name} state their unit; all are taken in {target}.")


def _is_unit(text: str) -> bool:
    # A capital S is south, not seconds.
    return text != "S" and (is_unit(text) or "/" in text or text == "%")
