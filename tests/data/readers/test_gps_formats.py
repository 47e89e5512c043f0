"""One short flight across midnight, in each format of GPS receivers, watches and autopilots."""

import bz2
import datetime
import gzip
import io
import json
import lzma
import operator
import random
import struct
import zipfile
from functools import reduce

import fitdecode.utils
import pytest

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks
from hybridfilt.data.readers.common import limits

START = datetime.datetime(2023, 12, 31, 23, 59, 58, tzinfo=datetime.UTC)
MOMENTS = [START + datetime.timedelta(seconds=step) for step in range(4)]
TIMES = [f"{moment:%Y-%m-%dT%H:%M:%SZ}" for moment in MOMENTS]
POINTS = [[-58.25, -34.5 - step / 1000, 20 + step] for step in range(4)]  # longitude, latitude, height
FIXES = list(zip(TIMES, POINTS, strict=True))


def sentence(body):
    return f"${body}*{reduce(operator.xor, body.encode()):02X}\n"


def nmea():
    lines = []
    for step, moment in enumerate(MOMENTS):
        place = f"{3430 + 0.06 * step:.3f},S,05815.000,W"
        lines += [f"GNGGA,{moment:%H%M%S}.00,{place},1,08,0.9,{20 + step}.0,M,14.0,M,,", "GPGSV,1,1,01,07,40,083,46"]
        lines += [f"GNRMC,{moment:%H%M%S}.00,A,{place},9.0,180.0,{moment:%d%m%y},,,A"] * (step == 2)
    return "".join(map(sentence, lines))


def igc():
    fixes = (f"B{m:%H%M%S}{3430000 + 60 * step}S05815000WA00007{20 + step:05}\n" for step, m in enumerate(MOMENTS))
    return "AXXX001\nHFDTEDATE:311223,01\nHFPLTPILOTINCHARGE:Zoë\n" + "".join(fixes)


def kml(content):
    return f'<?xml version="1.0"?>\n<kml xmlns:gx="g"><Document><name>Zoë</name>\n{content}</Document></kml>'


TUPLES = " ".join("{},{},{}".format(*point) for point in POINTS)
LINE = f"<Placemark><LineString><coordinates>{TUPLES}</coordinates></LineString></Placemark>"


def features(*pairs):
    listed = [{"type": "Feature", "geometry": geometry, "properties": properties} for geometry, properties in pairs]
    return json.dumps({"type": "FeatureCollection", "features": listed}, indent=1)


TEXTS = {
    "NMEA": nmea(),
    "IGC": igc(),
    "KML track": kml(
        f"{LINE}<Placemark><gx:Track>{''.join(f'<when>{time}</when>' for time in TIMES)}\n"
        + "".join("<gx:coord>{} {} {}</gx:coord>\n".format(*point) for point in POINTS)
        + "</gx:Track></Placemark>"
    ),
    "KML points": kml(
        LINE
        + "".join(
            f"<Placemark><name>{time}</name><TimeStamp><when>{time}</when></TimeStamp>"
            "<Point><coordinates>{},{},{}</coordinates></Point></Placemark>\n".format(*point)
            for time, point in FIXES
        )
    ),
    "TCX": "<TrainingCenterDatabase>\n<Activities><Activity><Id>ride</Id>"
    + "".join(
        f"<Lap><Track><Trackpoint><Time>{time}</Time><Position><LatitudeDegrees>{lat}</LatitudeDegrees>\n"
        f"<LongitudeDegrees>{lon}</LongitudeDegrees></Position><AltitudeMeters>{height}</AltitudeMeters>"
        "</Trackpoint></Track></Lap>"
        for time, (lon, lat, height) in FIXES
    )
    + "</Activity></Activities></TrainingCenterDatabase>",
    "GeoJSON line": features(({"type": "LineString", "coordinates": POINTS}, {"coordTimes": TIMES})),
    "GeoJSON segments": features(
        (
            {"type": "MultiLineString", "coordinates": [POINTS[:1], POINTS[1:]]},
            {"coordinateProperties": {"times": [TIMES[:1], TIMES[1:]]}},
        )
    ),
    "GeoJSON points": features(*(({"type": "Point", "coordinates": p}, {"time": t, "lat": 0}) for t, p in FIXES)),
}


def fit():
    fields = [(253, 4, 0x86), (0, 4, 0x85), (1, 4, 0x85), (2, 2, 0x84), (7, 2, 0x84)]  # the last is the power
    body = struct.pack("<BBBHB", 0x40, 0, 0, 20, len(fields)) + bytes(byte for field in fields for byte in field)
    for moment, (lon, lat, height) in zip(MOMENTS, POINTS, strict=True):
        angles = (round(angle * 2**31 / 180) for angle in (lat, lon))
        body += struct.pack("<BIiiHH", 0, int(moment.timestamp()) - 631_065_600, *angles, (height + 500) * 5, 200)
    content = struct.pack("<BBHI4s", 12, 16, 100, len(body), b".FIT") + body
    return content + struct.pack("<H", fitdecode.utils.compute_crc(content))


def ulog():
    def message(kind, content):
        return struct.pack("<HB", len(content), ord(kind)) + content

    content = b"ULog\x01\x12\x35\x01" + bytes(8)
    content += message("F", b"vehicle_local_position:uint64_t timestamp;float x;float y;float z;bool xy_valid;")
    content += message("F", b"sensor_gps:uint64_t timestamp;int32_t lat;int32_t lon;int32_t alt;")
    content += message("A", b"\0\0\0vehicle_local_position") + message("A", b"\0\1\0sensor_gps")
    for step, (lon, lat, height) in enumerate(POINTS):
        time = 1_200_000_000 + 10**6 * step
        content += message("D", struct.pack("<HQfff?", 0, time, step, 0.5, -2, step > 0))
        content += message("D", struct.pack("<HQiii", 1, time, round(lat * 1e7), round(lon * 1e7), 1000 * height))
    return content


def zipped(text):
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr("doc.kml", text)
    return file.getvalue()


def check(tracks, dated=True):
    assert (tracks.projection.latitude, tracks.projection.longitude) == pytest.approx((-34.5, -58.25))
    assert tracks.time.tolist() == [0, 1, 2, 3]
    expected = [value for step in range(4) for value in (0, -110.93 * step, 20 + step)]
    assert tracks.position.flatten().tolist() == pytest.approx(expected, abs=0.02)
    assert len(tracks) == 1
    assert not dated or tracks.stamps.tolist() == TIMES


@pytest.mark.parametrize(
    ("encoding", "end"), [("utf-8", "\n"), ("utf-8-sig", "\r\n"), ("utf-16", "\r"), ("cp1252", "\r\n")]
)
@pytest.mark.parametrize("name", TEXTS)
def test_a_text_format_in_any_encoding(read, name, encoding, end):
    tracks = read(TEXTS[name].replace("\n", end).encode(encoding))
    check(tracks)
    assert tracks.reading.format.startswith(name.split()[0])


@pytest.mark.parametrize("pack", [gzip.compress, bz2.compress, lzma.compress])
def test_a_packed_file(read, refused, monkeypatch, pack):
    check(read(pack(nmea().encode())))
    packed = pack(("t;x\n" + "1;2,5\n" * 999).encode("utf-16"))
    assert read(packed).position[0].tolist() == [2.5]
    assert "cut short" in refused(packed[:-9])
    monkeypatch.setattr(limits, "FILE_BYTES", 1000)
    assert "when unpacked" in refused(packed)


def test_kmz_and_a_line_without_times(read):
    check(read(zipped(TEXTS["KML track"])))
    check(read(kml(LINE), dt=1), dated=False)
    assert len(read(kml(LINE + LINE))) == 2


def test_a_folder_takes_the_new_formats(tmp_path):
    (tmp_path / "a.igc.gz").write_bytes(gzip.compress(igc().encode()))
    (tmp_path / "b.FIT").write_bytes(fit())
    assert read_tracks(tmp_path).names == ("a", "b")


def test_nmea_drops_what_is_damaged_and_blanks_what_is_void(read):
    lines = nmea().splitlines(keepends=True)
    lines[2] = lines[2].replace("3430", "3530")
    tracks = read("".join(lines) + sentence("GNRMC,000002.00,V,3430.000,S,05815.000,W,,,010124,,,N") + "$GNGGA,0000")
    assert tracks.time.tolist() == [0, 2, 3, 4]
    assert tracks.position[:, 0].isnan().tolist() == [False, False, False, True]
    assert tracks.reading.dropped == {"a damaged sentence": (3, 11)}


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: text.replace(",", ";"),
        lambda text: text.replace("$", "NMEA,$").replace("\n", ",1700000000\n"),
        lambda text: text.replace(",0.9,", ",1.4,"),
    ],
    ids=["semicolons", "a logger's stamps", "edited, so that the checksums are wrong"],
)
def test_nmea_as_other_programs_leave_it(read, edit):
    check(read(edit(nmea())))


def test_fit(read, refused):
    check(read(fit()))
    assert read(fit(), input="power").control.tolist() == [[200]] * 4
    assert len(read(fit()[:-9]).time) == 3
    assert "damaged" in refused(fit()[:-3] + b"\7" + fit()[-2:])
    assert "leave data.separator out" in refused(fit(), separator="comma")


def test_ulog(read, refused):
    tracks = read(ulog())
    assert (tracks.time.tolist(), tracks.position[1].tolist(), tracks.position_unit) == (
        [0, 1, 2, 3],
        [1, 0.5, -2],
        "m",
    )
    assert tracks.position[0].isnan().all()
    check(read(ulog(), table="sensor_gps"), dated=False)
    assert "one of vehicle_local_position, sensor_gps" in refused(ulog(), table="gps")


def test_the_points_of_one_kml_folder_are_told_apart_by_their_names(read):
    points = "".join(
        f"<Placemark><name>{'ab'[n % 2]}</name><TimeStamp><when>2024-03-14T10:{n:02}:00Z</when></TimeStamp>"
        f"<Point><coordinates>{11 + n % 2 / 5},{48 + n / 1e4}</coordinates></Point></Placemark>"
        for n in range(16)
    )
    assert read(kml(points)).lengths.tolist() == [8, 8]


def test_geojson_points_are_grouped_by_a_property_and_a_projected_system_stays_as_it_is(read):
    text = features(
        *(({"type": "Point", "coordinates": [n, t]}, {"animal": n, "t": t}) for n in (5, 6) for t in (0, 1))
    )
    assert read(text).names == ("5", "6")
    projected = json.dumps(json.loads(text) | {"crs": {"type": "name", "properties": {"name": "EPSG:25832"}}})
    assert read(projected).position.tolist() == [[5, 0], [5, 1], [6, 0], [6, 1]]


@pytest.mark.parametrize(
    "content",
    [
        b"\x89HDF\r\n\x1a\n" + b"abc" * 99,
        b"#ROSBAG V2.0\n1,2,3\n",
        b"%PDF-1.7\n1 0 obj\n",
        bytes(range(256)),
        b'{"locations": [{"x": 1}]}',
        b"<html><body><p>1</p></body></html>",
        b"!AIVDM,1,1,,A,15M67FC000G?ufbE`FepT@3n00Sa,0*5C\n",
        b"FMT, 128, 89, FMT, BBnNZ, Type,Length,Name,Format,Columns\nGPS, 3, 1, 2\n",
        b"1\n00:00:00,000 --> 00:00:01,000\nGPS (8.1, 47.2, 19)\n",
        b"2\nframe 0\nO 0.0 0.0 0.0\nH 1.0 0.0 0.0\n2\nframe 1\nO 0.1 0.0 0.0\nH 1.1 0.0 0.0\n",
        b"o Cube\nv 1.0 1.0 -1.0\nv 2.0 1.0 -1.0\n",
        b"$FLYS,1\n$GNSS,2024-03-14T10:00:00Z,48.0,11.0,500\n",
        b"Dear colleague,\nthe tracks follow.\n",
    ],
)
def test_any_other_format_is_refused_as_unsupported(refused, content):
    assert "not supported" in refused(content)


@pytest.mark.parametrize("name", [*TEXTS, "FIT", "ULog"])
def test_a_damaged_file_gives_tracks_or_one_line(read, name):
    content = {"FIT": fit, "ULog": ulog}.get(name, lambda: TEXTS[name].encode())()
    generator = random.Random(0)
    for _ in range(12):
        start = generator.randrange(len(content))
        damaged = (
            content[:start] + generator.choice([b"", b"9", b"-"]) + content[start + generator.choice([1, 9, 9999]) :]
        )
        try:
            message = read(damaged).reading.lines()[0]
        except InputError as error:
            message = str(error)
        assert message.isprintable()
