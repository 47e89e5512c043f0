"""Units of length and time, and their many spellings."""

import math
import re
import unicodedata

METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3, "inch": 0.0254, "ft": 0.3048}
SECONDS = {"ns": 1e-9, "µs": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "day": 86400.0}
DEGREES = {"deg": 1.0, "rad": 180 / math.pi, "degE7": 1e-7, "degE6": 1e-6, "semicircles": 180 / 2**31}
PIXEL, FRAME, DEGREE = "pixel", "frame", "deg"
DEGREES_AND_MINUTES = "ddmm"  # 4807.5 is 48 degrees and 7.5 minutes
PACKED_CLOCKS = ("hhmmss", "hhmm")  # times of day written as one number

_SPELLINGS = {
    "nm": "nanometer nanometre",
    "µm": "μm um micron micrometer micrometre âμm \ufffdm ?m \\u00b5m",
    "mm": "millimeter millimetre",
    "cm": "centimeter centimetre",
    "m": "meter metre",
    "km": "kilometer kilometre",
    "inch": "inches",
    "ft": "feet foot",
    "ns": "nsec nanosec nanosecond nanos",
    "µs": "μs us usec μsec microsecond micros",
    "ms": "msec millisec millisecond millis",
    "s": "sec second",
    "min": "minute",
    "h": "hr hour",
    "day": "",
    PIXEL: "px pix pxl voxel",
    FRAME: "",
    DEGREE: "degree ° dd",
    "rad": "radian",
    "degE7": "dege7 e7",
    "degE6": "dege6 e6",
    "semicircles": "semicircle",
}


def _with_plural(spelling: str) -> tuple[str, ...]:
    """A short symbol has no plural: ``ms`` is not several ``m``."""
    return (spelling, f"{spelling}s") if len(spelling) > 2 or spelling == "hr" else (spelling,)


_CANONICAL = {
    form: unit
    for unit, spellings in _SPELLINGS.items()
    for spelling in (unit, *spellings.split())
    for form in _with_plural(spelling)
}
_DATUM = re.compile(r"[ _](a?msl|asl|agl|wgs(84)?|baro)$")  # what a height is measured from, as in "ft msl"


def canonical(text: str) -> str:
    """The usual symbol for a unit, without brackets. An unknown unit comes back as it was written."""
    text = text.strip().strip("()[]{}").strip()
    spelling = unicodedata.normalize("NFKC", text).lower()
    return _CANONICAL.get(_DATUM.sub("", spelling), text)


def is_unit(text: str) -> bool:
    """Whether ``text`` spells a unit that is known here."""
    return canonical(text) in _SPELLINGS
