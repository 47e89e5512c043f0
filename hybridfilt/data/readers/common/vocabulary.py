"""What column names mean. Letter case, punctuation and units do not matter; earlier entries are preferred."""

import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple

from hybridfilt.data.readers.common.units import FRAME, METRES, PIXEL, SECONDS, canonical, is_unit


def _list(text: str) -> tuple[str, ...]:
    return tuple(text.split())


def _numbered(nouns: str) -> tuple[str, ...]:
    """Each noun with each ending, as in ``trackid``. The last three endings are "n°" in a wrong encoding."""
    endings = ("id", "", *_list("n no nr num number name index idx fid nâ n\ufffd n\ufffd\ufffd"))
    return tuple(noun + ending for noun in nouns.split() for ending in endings)


TRACKS = (
    *_numbered("track trk trajectory traj tracklet tracker tracking particle"),
    *_list("tid individuallocalidentifier"),
    *_numbered("object obj cell individual animal agent vehicle target ped pedestrian person drone"),
    *_list("mmsi icao24 id identity parent"),
)
NAMED_AS_TRACKS = _numbered("track trk trajectory traj tracklet particle")  # trusted over any other single column
LABELS = ("label", "name")  # tracks only where the times alone do not tell the rows apart
TIMES = (
    *_list("time t positiont post timestamp timestamps stamp times elapsedtime timeelapsed elapsed relativetime"),
    *_list("flytime osdflytime flighttime offsettime clockoffsettime timeboot timesincestart recordingtime trialtime"),
    *_list("fieldheaderstamp headerstamp unixtime epochtime gpstime systemtime simtime rostime ts zeit temps tiempo"),
    *_list("datetime dateandtime utc utctime timeutc datetimeutc timestamputc isotime customdatetime"),
    *_list("gpstow tow itow timeofweek gpssow customupdatetime birth date customdate datum"),
)
ZONES = _list("utcofst utcoffset offsetutc gmtoffset tzoffset timezone tz tzname zone")
FRAMES = (*_numbered("frame slice"), *_list("frames timeindex timepoint timestep imageplane plane step imagenumber"))
FRAMES += ("fnum",)
HEIGHTS = (
    *_list("heightabovetakeoff osdheight relativealtitude relativealt relalt altitude alt elevation ele height"),
    *_list("altitudeabovesealevel osdaltitude gpsaltitude gpsalt altitudemsl altmsl gpsheightmsl heightmsl hmsl"),
    *_list("absalt fieldaltitude enhancedaltitude heightaboveellipsoid ellipsoidheight altgps altitudegps up"),
    *_list("geoaltitude baroaltitude"),
)
BOX = (("bbleft", "bboxleft"), ("bbtop", "bboxtop"), ("bbwidth", "bboxwidth"), ("bbheight", "bboxheight"))
CORNERS = tuple(
    tuple(prefix + spelling for prefix in ("", "box", "bbox") for spelling in spellings.split())
    for spellings in ("left xmin x1", "top ymin y1", "right xmax x2", "bottom ymax y2")
)
SIZES = (("boxwidth", "bboxwidth", "width", "w"), ("boxheight", "bboxheight", "height", "h"))
PAIRS = _list("latlon latlong latlng lonlat longlat lnglat position pos location loc coordinates coords gps")
PAIRS += _list("geometry geom wkt point centroid xy xyz")  # columns that may hold a whole position in each cell
VALID_IF_TRUE = _list("visible valid isvalid validity xyvalid")
VALID_IF_FALSE = _list("invalid missing lost outlier isoutlier manuallymarkedoutlier algorithmmarkedoutlier")
VALID_IF_FALSE += ("importmarkedoutlier",)
FIXES = _list("fix hasfix fixtype gpsfix gpsfixtype fixquality gpsquality fixvalid gpsvalid")
STATUSES = _list("status fixstatus gpsstatus fieldstatusstatus statusstatus")
HEMISPHERES = _list("ns ew nors eorw northsouth eastwest nsindicator ewindicator")
UTM_ZONES = _list("utmzone zone zoneutm zonenumber utmzonenumber")
UTM_BANDS = _list("utmch utmband band zoneletter utmzoneletter hemisphere")
# Columns that get no role by their names, but bear on how others are read.
CONTEXT = frozenset(
    (*LABELS, *HEIGHTS, *ZONES, *PAIRS, *VALID_IF_TRUE, *VALID_IF_FALSE, *FIXES, *STATUSES, *HEMISPHERES, *UTM_ZONES)
).union(UTM_BANDS, ("unit", "stagelabel", "groupnumber"))
CALIBRATED = _list("calibrated cal calib world real scaled physical utm")
# What may stand beside x, y or z in the name of a position, as in centroid_x.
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
    r"|(step|shift|diff|increment)s?"
)
_UNIT_IN_NAME = {"timeus": "time us", "timems": "time ms", "seconds": "time s", "millis": "time ms"}
_UNIT_IN_NAME |= {
    "sec": "time s",
    "secs": "time s",
    "minutes": "time min",
    "hours": "time h",
    "milliseconds": "time ms",
}
_OTHER_NAMES = {"gps_coord[0]": "latitude", "gps_coord[1]": "longitude"}  # of Betaflight and INAV
_TIME_WORDS = frozenset(_list("time timestamp datetime date stamp clock epoch utc gmt hhmmss datum zeit uhrzeit"))
_DURATION_WORDS = frozenset(_list("delta duration interval exposure lag diff step dt total execution zone offset"))
_NAME_WORDS = frozenset(_list("id ids label name identifier identity serial uuid callsign icao hex imei registration"))
_STATE_WORDS = frozenset(_list("fix quality status mode flag flags counter sat sats nsats satellites sv valid"))
_HEIGHT_WORDS = frozenset(_list("alt altitude elev elevation depth down"))
_CARRIERS = frozenset(_list("device tag collar bird fish ship vessel aircraft flight trip user subject player robot"))
_CARRIERS |= frozenset(_list("bodypart bodyparts keypoint keypoints landmark"))
_PART_SPELLINGS = {
    "year": "year yr yyyy yy",
    "month": "month mon mo",
    "day": "day dd dy",
    "doy": "doy yday dayofyear julianday",
    "h": "hour hours hr hh",
    "min": "minute minutes min mins mn",
    "s": "second seconds sec secs ss",
    "ms": "millisecond milliseconds millis millisec msec msecs ms",
    "µs": "microsecond microseconds micros microsec usec usecs",
    "ns": "nanosecond nanoseconds nanos nanosec nanosecs nsec nsecs",
}
_PARTS = {spelling: part for part, spellings in _PART_SPELLINGS.items() for spelling in spellings.split()}
_PART_STEMS = _TIME_WORDS | frozenset(_list("header field tv gps local lcl fix t"))
_ELEMENT = re.compile(r"(?i)((?:.*[._ ])?(?:position|pos|translation|xyz))(?:\[([012])\]|[._]([012]))")
MARKER_COLUMN = re.compile(  # head_x; or x1, x_fish1 and xHead
    r"(?i)(?P<marker>.*\w)[ ._:-](?P<what>[xyz]|likelihood|score)"
    r"|(?P<axis>[xyz])(?:[ ._:-]|(?=\d+$)|(?-i:(?=[A-Z][a-z])))(?P<after>\w+)"
)
# "Longitude (°W)" and "lat_S" count towards the west and the south. "lat_s" may be a smoothed latitude.
_HEMISPHERE = re.compile(
    r"(?i)(?P<name>.*?\b(?:lat|latitude|lon|long|longitude))[ _]*[(\[ _](?P<unit>°|deg|degrees)?[ _]*"
    r"(?P<side>(?-i:[NSEW])|north|south|east|west)[)\]]?"
)


class Name(NamedTuple):
    """A column's name taken apart: ``Position X (µm)`` has the key ``positionx``, unit µm, axis x, stem position."""

    key: str
    unit: str
    axis: str  # x, y, z, latitude, longitude or empty
    stem: str
    words: tuple[str, ...]  # all of them, a unit's too
    hemisphere: str = ""  # n, s, e or w, if the name or the unit of an angle states it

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
    def is_coordinate(self) -> bool:
        """Whether the name is a familiar one for an axis of the position."""
        return self.is_known and bool(self.axis)

    @property
    def hints_at_time(self) -> bool:
        """Whether a word of the name speaks of a time or a date, and none of a duration."""
        return not self.axis and not _TIME_WORDS.isdisjoint(self.words) and _DURATION_WORDS.isdisjoint(self.words)

    @property
    def hints_at_track(self) -> bool:
        """Whether the name is one for telling things apart, such as ``device_id``."""
        worded = not _NAME_WORDS.isdisjoint(self.words) or self.key.removesuffix("id") in _CARRIERS
        return self.key in TRACKS or (worded and not self.is_time)

    @property
    def hints_at_state(self) -> bool:
        """Whether the name is that of a receiver's or an estimator's state, with which its position may jump."""
        return not _STATE_WORDS.isdisjoint(self.words) and not self.hints_at_track

    @property
    def hints_at_height(self) -> bool:
        """Whether the name speaks of a height or a depth, and not of its rate or its error."""
        is_height = not _HEIGHT_WORDS.isdisjoint(self.words)
        return is_height and not _names_other_quantity(list(self.words)) and "/" not in self.unit

    @property
    def time_part(self) -> tuple[str, str]:
        """For ``stamp.nanosec``, ``("stamp", "ns")``: the time that the column is a part of, and which part."""
        if (whole := "".join(self.words)) in _PARTS:
            return "", _PARTS[whole]
        parts = [word for word in self.words if word in _PARTS]
        others = [word for word in self.words if word not in _PARTS]
        if len(parts) != 1 or not set(others) <= _PART_STEMS:
            return "", ""
        return "".join(others), _PARTS[parts[0]]

    @property
    def may_matter(self) -> bool:
        """Whether the column is worth loading."""
        hinted = self.hints_at_time or self.hints_at_track or bool(self.time_part[1])
        is_side = any(self.key in side or "".join(self.words) in side for side in (*CORNERS, *SIZES))
        return self.is_known or bool(self.axis) or self.key in CONTEXT or hinted or is_side


@lru_cache(maxsize=4096)
def parse(name: str, unit: str = "") -> Name:
    """Take a column's name apart. ``unit`` is what a row of units said about the column."""
    text, unit = unicodedata.normalize("NFKC", name).strip()[:200], canonical(unit)
    if angle := _HEMISPHERE.fullmatch(f"{text} {unit}".strip()):
        return parse(angle["name"])._replace(unit="deg" if angle["unit"] else "", hemisphere=angle["side"][0].lower())
    text = _OTHER_NAMES.get(text.lower(), text)
    if element := _ELEMENT.fullmatch(text):  # position[0] is position x
        text = f"{element[1]} {'xyz'[int(element[2] or element[3])]}"
    text = re.sub(r"(?i)(?<=\w)[ _]*\(?(N/S|E/W)\)?$", "", text)
    all_words = tuple(_words(text))
    bracket = re.search(r"[(\[{]([^()\[\]{}]*)[)\]}]$", text)
    if bracket and bracket[1].lower() not in ("x", "y", "z"):
        text, unit = text[: bracket.start()], canonical(bracket[1]) or unit
    words = _words(_UNIT_IN_NAME.get(text.lower().strip("# "), text))
    words, unit = _split_off_unit(words, unit)
    return Name("".join(words), unit, *_axis(words, unit), all_words)


def _split_off_unit(words: list[str], unit: str) -> tuple[list[str], str]:
    """The words without a unit among them, as in ``x_um`` or ``pixel_x``; and the unit, by default ``unit``."""
    if len(words) > 1 and is_unit(words[-1]) and words[-2] not in ("n", "per"):
        words, suffix = words[:-1], canonical(words[-1])
        if suffix == FRAME and words[-1] == "reference":  # a reference frame is no unit
            return [*words, FRAME], unit
        if len(words) > 1 and is_unit(words[-1]):  # x_m_s, a speed
            return words[:-1], f"{words[-1]}/{suffix}"
        if len(words) > 1 and words[-1] == "in":  # x in mm
            words = words[:-1]
        return words, unit or suffix
    if len(words) == 2 and words[1] in "xyz" and canonical(words[0]) == PIXEL:
        return words[1:], PIXEL
    return words, unit


def _words(text: str) -> list[str]:
    """A name's words in lower case. It is split at punctuation, and at the capitals of camelCase."""
    return re.findall(r"(?:[^\W_]|\ufffd)+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def _axis(words: list[str], unit: str) -> tuple[str, str]:
    """The axis that a name speaks of, and its stem: the rest of the name. Both are empty if it is no coordinate."""
    key = "".join(words)
    for index, word in enumerate(words):
        rest = words[:index] + words[index + 1 :]
        if word == "long" and not set(rest) <= {"gps", "0", "location", "position", "osd"}:
            continue  # as in "Ellipse long axis"
        is_other = unit in METRES or _OTHER_PLACES.intersection(rest)
        if word in _DEGREES and not is_other and not _names_other_quantity(rest):
            return _DEGREES[word], "".join(rest)
    if key[:3] == "gps" and key[3:] in _DEGREES:
        return _DEGREES[key[3:]], "gps"
    if unit in SECONDS or unit in ("deg", "rad", "g") or re.search(r"[/^]|-\d", unit):  # a time, an angle or a rate
        return "", ""
    if (compass := _COMPASS.get(key) or _COMPASS.get(key.removeprefix("utm"))) is not None:
        return compass, "utm"
    for axis in "xyz":
        for stem in STEMS:
            if key in (stem + axis, axis + stem):
                return axis, stem
        if words.count(axis) == 1 and not _names_other_quantity(rest := [word for word in words if word != axis]):
            return axis, "".join(rest)
    return "", ""


def _names_other_quantity(words: list[str]) -> bool:
    """Whether a word speaks of a velocity, an acceleration, an error or the like."""
    return any(_OTHER_QUANTITIES.fullmatch(word) for word in words)
