"""What the caller said about the source, checked once."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Integral, Real

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.units import DEGREES, DEGREES_AND_MINUTES, METRES, PACKED_CLOCKS, SECONDS, canonical

Key = str | int
COLUMN_KEYWORDS = (
    "track",
    "time",
    "position",
    "input",
    "measurement",
    "station",
    "accuracy",
    "box",
    "markers",
    "valid",
)
_SEPARATORS = {"comma": ",", "semicolon": ";", "tab": "\t", "\\t": "\t", "space": " ", "bar": "|"}
SEPARATOR_NAMES = {separator: name for name, separator in _SEPARATORS.items() if name.isalpha()}
_DECIMALS = {"point": ".", "comma": ","}


@dataclass
class Options:
    """The keywords of ``read_tracks``. A role is None if it is to be recognised, and empty if it is absent.

    ``every_column`` is no keyword: it says that all columns are loaded, as for a second look after a failed check.
    """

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
    box: tuple[Key, ...] | None = None
    markers: tuple[Key, ...] | None = None
    valid: tuple[Key, ...] | None = None
    table: str | None = None
    year_first: bool | None = None
    time_zone: str | None = None
    angle_unit: str | None = None
    height_unit: str | None = None
    min_likelihood: float | None = None
    divisions: bool | None = None
    every_column: bool = False

    def __post_init__(self) -> None:
        if self.measurement:
            if self.position not in (None, self.measurement) or self.geographic:
                raise InputError("data.columns.measurement takes the place of a position; give only one of the two.")
            self.position, self.geographic = self.measurement, False
        if self.dt is not None and not (_is_number(self.dt) and 0 < self.dt < math.inf):
            raise InputError(f"data.dt is {self.dt!r}; give the time between frames as a positive number.")
        if self.separator is not None:
            self.separator = _SEPARATORS.get(str(self.separator), str(self.separator))
            if len(self.separator.encode()) != 1 or self.separator in '"\r\n\0':
                raise InputError(f"data.separator is {self.separator!r}; give one of comma, semicolon, tab or space.")
        if self.decimal is not None:
            self.decimal = _DECIMALS.get(str(self.decimal), self.decimal)
            if self.decimal not in (".", ","):
                raise InputError(f"data.decimal is {self.decimal!r}; give point or comma.")
        self.time_unit = _unit(self.time_unit, "time_unit", (*SECONDS, *PACKED_CLOCKS))
        self.angle_unit = _unit(self.angle_unit, "angle_unit", (*DEGREES, DEGREES_AND_MINUTES))
        self.height_unit = _unit(self.height_unit, "height_unit", tuple(METRES))
        for name, own, other in (("markers", self.markers, self.box), ("box", self.box, self.markers)):
            if own == () or (own and (self.position is not None or other)):
                raise InputError(f"{key_of(name)} takes the place of a position; name columns in only one of the two.")
        if self.min_likelihood is not None and not (_is_number(self.min_likelihood) and 0 <= self.min_likelihood <= 1):
            raise InputError(f"data.min_likelihood is {self.min_likelihood!r}; give a number from 0 to 1.")
        if self.year_first and self.day_first is not None:
            raise InputError("data.year_first=true means year, month, day; leave data.day_first out.")
        if self.encoding is not None:
            self.encoding = str(self.encoding)
            try:
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(f"data.encoding={self.encoding} is unknown; give one such as cp1250.") from None
        for name in ("day_first", "year_first", "geographic", "divisions"):
            if getattr(self, name) not in (None, True, False):
                raise InputError(f"data.{name} is {getattr(self, name)!r}; give true or false.")

    @property
    def named(self) -> list[Key]:
        """Every column that the caller asked for."""
        roles = (self.track, self.time, self.position, self.input, self.station, self.accuracy, self.box, self.valid)
        return [key for role in roles for key in role or ()]

    def refuse(self, names: Iterable[str], reason: str) -> None:
        """Raise an error with this ``reason`` if any of the keywords ``names`` was given."""
        for name in names:
            if getattr(self, name) is not None:
                raise InputError(f"{reason}; leave {key_of(name)} out.")

    def unused_text_notes(self) -> list[str]:
        """For a table that comes in cells: a note for each given keyword that only says how to cut up a text file."""
        given = [name for name in ("encoding", "separator") if getattr(self, name) is not None]
        return [f"{key_of(name)} has no effect, as this is no text file." for name in given]


def key_of(name: str) -> str:
    """The command's key for a keyword of ``read_tracks``."""
    return f"data.columns.{name}" if name in COLUMN_KEYWORDS else f"data.{name}"


def _is_number(given: object) -> bool:
    return isinstance(given, Real) and not isinstance(given, bool)


def _unit(given: object, name: str, allowed: tuple[str, ...]) -> str | None:
    unit = None if given is None else canonical(str(given))
    if unit is not None and unit not in allowed:
        raise InputError(f"data.{name} is {unit!r}; give one of {', '.join(allowed)}.")
    return unit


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
