"""What the caller said about the source, checked once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.units import SECONDS, canonical

Key = str | int
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "bar": "|"}
_DECIMALS = {"point": ".", "comma": ","}


@dataclass
class Options:
    """The keywords of ``read_tracks``. A role is None if it is to be recognised, and empty if it is absent."""

    track: tuple[Key, ...] | None = None
    time: tuple[Key, ...] | None = None
    position: tuple[Key, ...] | None = None
    input: tuple[Key, ...] | None = None
    dt: float | None = None
    sheet: Key | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    time_unit: str | None = None
    geographic: bool | None = None
    measurement: tuple[Key, ...] | None = None
    station: tuple[Key, ...] | None = None
    accuracy: tuple[Key, ...] | None = None

    def __post_init__(self) -> None:
        if self.measurement:
            if self.position is not None or self.geographic:
                raise InputError("data.columns.measurement takes the place of a position; give only one of the two.")
            self.position, self.geographic = self.measurement, False
        if self.dt is not None and (
            isinstance(self.dt, bool) or not isinstance(self.dt, Real) or not 0 < self.dt < math.inf
        ):
            raise InputError(f"data.dt is {self.dt!r}; give the time between frames as a positive number.")
        if self.separator is not None:
            self.separator = _SEPARATORS.get(str(self.separator), str(self.separator))
            if len(self.separator.encode()) != 1 or self.separator in '"\r\n\0':
                raise InputError(f"data.separator is {self.separator!r}; give one of comma, semicolon, tab or space.")
        if self.decimal is not None:
            self.decimal = _DECIMALS.get(str(self.decimal), self.decimal)
            if self.decimal not in (".", ","):
                raise InputError(f"data.decimal is {self.decimal!r}; give point or comma.")
        if self.time_unit is not None:
            self.time_unit = canonical(str(self.time_unit))
            if self.time_unit not in SECONDS:
                raise InputError(f"data.time_unit is {self.time_unit!r}; give one of {', '.join(SECONDS)}.")
        if self.encoding is not None:
            self.encoding = str(self.encoding)
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"data.encoding={self.encoding} is unknown; give one such as cp1250.") from None
        for name in ("day_first", "geographic"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"data.{name} is {getattr(self, name)!r}; give true or false.")

    @property
    def named(self) -> list[Key]:
        """Every column that the caller asked for."""
        roles = (self.track, self.time, self.position, self.input, self.station, self.accuracy)
        return [key for role in roles for key in role or ()]


def keys(given: object, role: str) -> tuple[Key, ...] | None:
    """One column or several, by name or index, as a tuple. ``"none"`` says that there is no such column."""
    if given is None:
        return None
    if given is False or (isinstance(given, str) and given.lower() == "none"):
        return ()
    items = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if any(isinstance(item, bool) or not isinstance(item, str | Integral) for item in items):
        raise InputError(f"data.columns.{role} is {given!r}; give column names, or indices counted from 0.")
    return tuple(item if isinstance(item, str) else int(str(item)) for item in items)
