"""The order of day, month and year in dates that do not show it."""

import numpy as np

from hybridfilt.data.readers.common.options import Options
from hybridfilt.data.readers.common.table import Integers, Mask, Table
from hybridfilt.data.readers.values.time_of_day import DAY

_WORDS = {"dmy": "day, month, year", "mdy": "month, day, year", "ymd": "year, month, day"}
_KEYS = {"dmy": "data.day_first=true", "mdy": "data.day_first=false", "ymd": "data.year_first=true"}
Fields = tuple[Integers, Integers, Integers]
FIRST_YEAR, LAST_YEAR = 1678, 2261  # the range of nanoseconds since 1970 in 64 bits


def days_since_1970(fields: Fields, order: str) -> tuple[Integers, Mask]:
    """The days for three numbers in this ``order``, such as ``dmy``, and the rows that are then no valid date."""
    year, month, day = (fields[order.index(letter)] for letter in "ymd")
    year = np.where(year < 100, year + np.where(year < 70, 2000, 1900), year)  # two digits mean 1970 to 2069
    months = ((year - 1970) * 12 + month - 1).astype("datetime64[M]")
    days = months.astype("datetime64[D]") + (day - 1)
    overflows = days.astype("datetime64[M]") != months
    wrong = (month < 1) | (month > 12) | overflows | (year < FIRST_YEAR) | (year > LAST_YEAR)
    return days.astype(np.int64), wrong


def find_order(table: Table, index: int, fields: Fields, within: Integers, orders: list[str], options: Options) -> str:
    """Of the possible ``orders``, the one that the caller gives, or that gives valid dates without leaps.

    Args:
        table: For the notes and the errors.
        index: The column of dates.
        fields: The three numbers of each date, as written.
        within: Each row's nanoseconds since midnight.
        orders: The orders that the form of the dates allows, the most usual first.
        options: May settle the order.
    """
    if "ymd" in orders:
        table.keys["year_first"] = options.year_first
    if options.year_first and "ymd" in orders:
        orders = ["ymd"]
    elif options.day_first is not None and len(orders) > 1:
        orders = ["dmy" if options.day_first or "mdy" not in orders else "mdy"]
    elif options.year_first is False and len(orders) > 1:
        orders = [order for order in orders if order != "ymd"]
    read = {order: days_since_1970(fields, order) for order in orders}
    valid = {order: days for order, (days, wrong) in read.items() if not wrong.any()}
    if not valid:
        return min(orders, key=lambda order: read[order][1].sum())
    likely = _without_leaps(valid, within)
    order = likely[0]
    # The year usually comes last. So with "ymd" on either side, an order is a rival only if its dates span less time.
    rivals = [
        other
        for other in likely[1:]
        if (valid[other] != valid[order]).any()
        and ("ymd" not in (order, other) or np.ptp(valid[other]) < np.ptp(valid[order]))
    ]
    if rivals:
        keys = " or ".join(_KEYS[each] for each in (order, *rivals))
        complaint = f"where the order of day, month and year is not clear; give {keys}"
        raise table.fault(index, valid[order] != valid[rivals[0]], complaint)
    others = [_KEYS[other] for other in valid if (valid[other] != valid[order]).any()]
    table.notes.append(
        f"Dates are read as {_WORDS[order]}" + (f" (else give {' or '.join(others)})." if others else ".")
    )
    table.keys |= {"year_first": True} if order == "ymd" else {"day_first": order == "dmy"}
    return order


def _without_leaps(valid: dict[str, Integers], within: Integers) -> list[str]:
    """Leave out the orders in which the dates leap by months or years, though in another they follow on."""
    spans = {order: int(np.ptp(days)) for order, days in valid.items()}
    best = min(spans, key=spans.__getitem__)
    # One row on the first of each month is as plausible as one on each day. Several rows a day rule the former out.
    steps = np.diff(np.unique(valid[best] * DAY + within))
    is_fast = len(steps) > 1 and np.median(steps) < DAY / 2 and steps.max() < DAY

    def leaps(order: str) -> bool:
        return spans[order] > 10 * spans[best] and bool(is_fast or "ymd" in (order, best))

    return [order for order in spans if not leaps(order)]
