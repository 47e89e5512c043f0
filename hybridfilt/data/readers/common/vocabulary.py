"""What column names mean. Letter case, punctuation and units do not matter; earlier entries are preferred."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from hybridfilt.data.readers.common.units import FRAME, METRES, PIXEL, SECONDS, canonical, is_unit


def _list(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _numbered(nouns: str) -> tuple[str, ...]:
    endings = ("id", "", "n", "no", "nr", "num", "number", "name", "index", "idx", "nâ", "n\ufffd", "n\ufffd\ufffd")
    return tuple(noun + ending for noun in nouns.split() for ending in endings)


TRACKS = (
    *_numbered("track trk trajectory traj tracklet tracker tracking particle"),
    *_list("tid individuallocalidentifier"),
    *_numbered("object obj cell individual animal agent vehicle target ped pedestrian person drone"),
    *_list("parent id identity mmsi"),
)
LABELS = ("label", "name")  # tracks only where the times alone do not tell the rows apart
TIMES = (
    *_list("time t positiont post timestamp timestamps stamp times elapsedtime timeelapsed elapsed relativetime"),
    *_list("flytime osdflytime flighttime offsettime clockoffsettime timeboot timesincestart recordingtime trialtime"),
    *_list("fieldheaderstamp headerstamp unixtime epochtime gpstime systemtime simtime rostime ts zeit temps tiempo"),
    *_list("datetime dateandtime utc utctime timeutc datetimeutc timestamputc isotime customdatetime"),
    *_list("customupdatetime birth date customdate datum"),
)
DATES = ("date", "customdate", "datum", "utcdate", "gpsdate")
FRAMES = (*_numbered("frame slice"), *_list("frames timeindex timepoint timestep imageplane plane step imagenumber"))
HEIGHTS = (
    *_list("heightabovetakeoff osdheight relativealtitude relativealt relalt altitude alt elevation ele height"),
    *_list("altitudeabovesealevel osdaltitude gpsaltitude gpsalt altitudemsl altmsl gpsheightmsl heightmsl hmsl"),
    *_list("absalt fieldaltitude enhancedaltitude heightaboveellipsoid ellipsoidheight up"),
)
BOX = (("bbleft", "bboxleft"), ("bbtop", "bboxtop"), ("bbwidth", "bboxwidth"), ("bbheight", "bboxheight"))
CONTEXT = ("unit", "imagename", "stagelabel")
CALIBRATED = _list("calibrated cal calib world real scaled physical utm")
STEMS = (
    "",
    *_list("position pos prsr p t centroid center centre location loc coordinate coord coords c m translation"),
    *_list("locationcenter centerofmass poseposition poseposeposition fieldposeposition fieldposeposeposition"),
    *_list("fieldtransformtranslation fieldpoint field positionreferenceframe"),
    *CALIBRATED,
)
_COMPASS = {"easting": "x", "east": "x", "northing": "y", "north": "y", "utme": "x", "utmn": "y"}
_DEGREES = dict.fromkeys(("latitude", "lat"), "latitude") | dict.fromkeys(
    ("longitude", "lon", "long", "lng"), "longitude"
)
_OTHER_PLACES = {"home", "poi", "rc", "appgps", "base", "origin", "ref", "start", "end", "takeoff"}
_OTHER_QUANTITIES = re.compile(
    r"[vaqwbfdg]|(vel|speed|acc|gyr|mag|ang|rot|orient|quat|force|delta|disp|std|sigma|var|cov|err|size|scale).*"
)
_UNIT_IN_NAME = {"timeus": "time us", "timems": "time ms", "seconds": "time s", "millis": "time ms"}
_UNIT_IN_NAME |= {
    "sec": "time s",
    "secs": "time s",
    "minutes": "time min",
    "hours": "time h",
    "milliseconds": "time ms",
}


class Name(NamedTuple):
    """A column's name taken apart: ``Position X (µm)`` has the key ``positionx``, unit µm, axis x, stem position."""

    key: str
    unit: str
    axis: str  # x, y, z, latitude, longitude or empty
    stem: str

    @property
    def is_time(self) -> bool:
        """Whether the column holds times or frames."""
        return self.key in TIMES or self.key in FRAMES

    @property
    def is_known(self) -> bool:
        """Whether the name alone gives the column a role."""
        placed = self.axis in ("latitude", "longitude") or (bool(self.axis) and self.stem in STEMS)
        return placed or self.is_time or self.key in TRACKS or any(self.key in side for side in BOX)

    @property
    def may_matter(self) -> bool:
        """Whether the column is worth loading."""
        return self.is_known or bool(self.axis) or self.key in (*LABELS, *HEIGHTS, *DATES, *CONTEXT)


@lru_cache(maxsize=4096)
def parse(name: str, unit: str = "") -> Name:
    """Take a column's name apart. ``unit`` is what a row of units said about the column."""
    text, unit = unicodedata.normalize("NFKC", name).strip()[:200], canonical(unit)
    bracket = re.search(r"[(\[{]([^()\[\]{}]*)[)\]}]$", text)
    if bracket and bracket[1].lower() not in ("x", "y", "z"):
        text, unit = text[: bracket.start()], canonical(bracket[1]) or unit
    words = _words(_UNIT_IN_NAME.get(text.lower().strip("# "), text))
    if len(words) > 1 and is_unit(words[-1]) and words[-2] not in ("n", "per"):
        suffix = canonical(words.pop())
        if suffix == FRAME and words[-1] == "reference":
            words.append(FRAME)
        elif len(words) > 1 and is_unit(words[-1]):  # x_m_s, a speed
            unit = f"{words.pop()}/{suffix}"
        else:
            unit = unit or suffix
            words = words[:-1] if len(words) > 1 and words[-1] == "in" else words
    elif len(words) == 2 and words[1] in "xyz" and canonical(words[0]) == PIXEL:
        words, unit = words[1:], PIXEL
    return Name("".join(words), unit, *_axis(words, unit))


def _words(text: str) -> list[str]:
    return re.findall(r"(?:[^\W_]|\ufffd)+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _axis(words: list[str], unit: str) -> tuple[str, str]:
    key = "".join(words)
    for index, word in enumerate(words):
        rest = words[:index] + words[index + 1 :]
        if word == "long" and not set(rest) <= {"gps", "0", "location", "position", "osd"}:
            continue  # as in "Ellipse long axis"
        if word in _DEGREES and unit not in METRES and not _OTHER_PLACES.intersection(rest) and not _measures(rest):
            return _DEGREES[word], "".join(rest)
    if key[:3] == "gps" and key[3:] in _DEGREES:
        return _DEGREES[key[3:]], "gps"
    if unit in SECONDS or unit in ("deg", "rad", "g") or re.search(r"[/^]|-\d", unit):
        return "", ""
    if (compass := _COMPASS.get(key) or _COMPASS.get(key.removeprefix("utm"))) is not None:
        return compass, "utm"
    for axis in "xyz":
        for stem in STEMS:
            if key in (stem + axis, axis + stem):
                return axis, stem
        if words.count(axis) == 1 and not _measures(rest := [word for word in words if word != axis]):
            return axis, "".join(rest)
    return "", ""


def _measures(words: list[str]) -> bool:
    return any(_OTHER_QUANTITIES.fullmatch(word) for word in words)
