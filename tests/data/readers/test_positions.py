"""The many ways to write a position, and to say that there is none."""

import pytest

# Two fixes: 34.5° south and 58.25° west at 20 m, then 0.01° further south.
FIXES = {
    "signs": ("lat,lon,alt", "-34.5,-58.25,20", "-34.51,-58.25,20"),
    "columns of hemispheres": ("LATITUDE,N/S,LONGITUDE,E/W,HEIGHT", "34.5,S,58.25,W,20", "34.51,S,58.25,W,20"),
    "unnamed ones": ("lat,,lon,,alt", "34.5,South,58.25,West,20", "34.51,South,58.25,West,20"),
    "ones at the end": ("lat,lon,alt,lat_ref,lon_ref", "34.5,58.25,20,S,W", "34.51,58.25,20,S,W"),
    "in the names": ("Latitude (°S),lon_W,alt", "34.5,58.25,20", "34.51,58.25,20"),
    "in the names, and signs": ("Latitude (°S),lon_W,alt", "-34.5,-58.25,20", "-34.51,-58.25,20"),
    "letters after": ("LATITUDE N/S,LONGITUDE E/W,HEIGHT", "34.50000S,058.25000W,20", "34.51000S,058.25000W,20"),
    "letters before": ("lat,lon,alt", "S34.5,W 58.25,20", "S34.51,W 58.25,20"),
    "minutes and seconds": ("lat,lon,alt", "34°30'S,58° 15′ 0″ W,20", "34°30'36''S,58 15.0 W,20"),
    "as in NMEA": ("lat,ns,lon,ew,alt", "3430.0,S,05815.0,W,20", "3430.6,S,05815.0,W,20"),
    "times 1e7": ("lat,lon,alt", "-345000000,-582500000,20", "-345100000,-582500000,20"),
    "MAVLink": ("time_boot_ms,lat,lon,alt", "0,-345000000,-582500000,20000", "1000,-345100000,-582500000,20000"),
    "semicircles": ("position_lat,position_long,altitude", "-411601033,-694949569,20", "-411720337,-694949569,20"),
    "one cell": ("Position,Altitude", '"-34.5,-58.25",20', '"-34.51,-58.25",20'),
    "well-known text": ("geometry", "POINT Z (-58.25 -34.5 20)", "POINT Z (-58.25 -34.51 20)"),
    "as in KML": ("coordinates", '"-58.25,-34.5,20"', '"-58.25,-34.51,20"'),
    "units in cells": ("lat,lon,HEIGHT", "-34.5°,-58.25°,20.000 m", "-34.51°,-58.25°,2000 cm"),
}


def log(header, *rows):
    return f"t,{header}\n" + "".join(f"{time},{row}\n" for time, row in enumerate(rows))


@pytest.mark.parametrize("name", FIXES)
def test_a_fix_in_any_form(read, name):
    tracks = read(log(*FIXES[name]))
    assert (tracks.projection.latitude, tracks.projection.longitude) == pytest.approx((-34.5, -58.25))
    assert tracks.position.flatten().tolist() == pytest.approx([0, 0, 20, 0, -1109.3, 20], abs=0.1)


def test_a_flight_log_has_its_units_above_its_header(read):
    text = '#airframe_info, log_version="1.00"\n#yyy-mm-dd, hh:mm:ss, hh:mm, degrees, degrees, ft msl, kt, deg\n'
    text += "Lcl Date, Lcl Time, UTCOfst, Latitude, Longitude, AltGPS, GndSpd, TRK\n"
    text += "".join(f"2023-06-02, 09:00:0{t}, -05:00, 41.00{t}, -88.0, 2000.0, 99.0, {t}.5\n" for t in range(6))
    tracks = read(text)
    assert (tracks.lengths.tolist(), tracks.typical_step, tracks.stamps[0][-6:]) == ([6], 1, "-05:00")
    assert tracks.position[0, 2] == pytest.approx(609.6)


def test_a_row_of_units_may_name_the_hemisphere(read):
    tracks = read("t,lat,lon\ns,degrees_north,degrees_west\n0,34.5,58.25\n1,34.6,58.25\n")
    assert (tracks.projection.latitude, tracks.projection.longitude) == (34.5, -58.25)


def test_a_depth_that_is_passed_over_and_angles_that_may_be_radians_get_a_note(read):
    notes = " ".join(read(log("lat,lon,depth", "0.83,0.19,1", "0.8301,0.19,2")).reading.notes)
    assert "to use depth as z" in notes
    assert "data.angle_unit=rad" in notes


def test_rows_from_before_the_receiver_knew_the_time_are_dropped(read):
    fixes = "".join(f"2024-03-14 10:00:0{t},{48 + t / 1e4 if t else 0},{11 if t else 0}\n" for t in range(5))
    tracks = read("time,lat,lon\n1980-01-06 00:00:00,0,0\n" + fixes)
    assert (tracks.time.tolist(), list(tracks.reading.dropped.values())) == ([0, 1, 2, 3, 4], [(2,)])


def test_metres_under_the_names_of_degrees_get_a_cure_that_keeps_east_first(read, refused):
    text = log("lat,lon", "5500000.5,700000", "5500001.5,700000")
    assert "data.geographic=false data.columns.position=[lon,lat]" in refused(text)
    assert read(text, geographic=False, position=["lon", "lat"]).position[0].tolist() == [700_000, 5_500_000.5]


def test_flightradar_gives_feet(read):
    text = 'Timestamp,UTC,Callsign,Position,Altitude\n1700000000,2023-11-14T22:13:20Z,AB1,"51.5,-0.4",1000\n'
    assert read(text).position[0, 2] == pytest.approx(304.8)


@pytest.mark.parametrize(
    ("header", "rows", "position"),
    [
        ("position[0],position[1],position[2],q[0]", ["1,2,3,1", "2,3,4,1"], [[1, 2, 3], [2, 3, 4]]),
        ("centroid", ['"(12.5, 30)"', '"(14.5, 31)"'], [[12.5, 30], [14.5, 31]]),
        ("position", ["[1.25 2.5 3.]", "[1.5 2.5 3.]"], [[1.25, 2.5, 3], [1.5, 2.5, 3]]),
        ("x,y", ["1.5 mm,2 cm", "3 mm,4 cm"], [[1.5, 20], [3, 40]]),
    ],
)
def test_coordinates_in_other_forms(read, header, rows, position):
    assert read(log(header, *rows)).position.tolist() == position


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("lat,lon", "", "91,181"),
        ("lat,lon", "", "91.000000,0.000000"),
        ("lat,lon", "", "-999,-999"),
        ("lat,lon,visible", ",true", "53,9,false"),
        ("lat,lon,manually-marked-outlier", ",", "53,9,TRUE"),
        ("lat,lon,VALID", ",SPS", "53,9,No fix"),
        ("lat,lon,status", ",A", "53,9,V"),
        ("lat,lon,fix_type", ",3", "53,9,1"),
        ("field.latitude,field.longitude,field.status.status", ",0", "53,9,-1"),
        ("x,y,valid", ",1", "oops,9,0"),
    ],
)
def test_a_row_without_a_fix_is_a_missing_measurement(read, header, good, bad):
    tracks = read(log(header, f"52,8{good}", bad, f"52.001,8{good}"))
    assert tracks.position.isnan().all(dim=1).tolist() == [False, True, False]
    assert any("count as blank: 1, the first at line 3" in note for note in tracks.reading.notes)


def test_marks_can_be_named_or_ignored_and_are_not_imagined(read):
    text = log("lat,lon,visible,good,status", "52,8,true,1,0", "53,9,false,1,0", "52,8,true,0,5")
    assert not read(text, valid="none").position.isnan().any()
    assert read(text, valid="good").position[:, 0].isnan().tolist() == [False, False, True]
    assert not read(log("lat,lon", "10,180.5", "10,181", "10,181.5")).position.isnan().any()


@pytest.mark.parametrize(
    ("text", "words", "keywords", "latitude", "height"),
    [
        (log("lat,lon,alt", "4807.5,1131.0,9"), "data.angle_unit", {"angle_unit": "ddmm"}, 48.125, 9),
        (log("lat,lon,alt", "48125000,11500000,9"), "data.angle_unit", {"angle_unit": "degE6"}, 48.125, 9),
        (log("lat,lon,alt", "481250000,115000000,52000"), "data.height_unit", {"height_unit": "cm"}, 48.125, 520),
    ],
)
def test_an_unclear_unit_is_refused_and_its_cure_works(read, refused, text, words, keywords, latitude, height):
    assert words in refused(text)
    assert "geographic=false" not in refused(text)
    tracks = read(text, **keywords)
    assert (tracks.projection.latitude, tracks.position[0, 2]) == pytest.approx((latitude, height))


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        (log("lat,lon", "52,8", "520.1,8", "52,8"), {}, "line 3 has '520.1'"),
        (log("lat,lon", "139.7,35.6"), {}, "swapped"),
        (log("lat,lon", "8.5E,52.1N"), {}, "not a latitude"),
        (log("x,y", "1 m,2", "3 s,2", "4 m,2"), {}, "cannot be converted"),
        (log("x,y", "1,2"), {"angle_unit": "rad"}, "leave data.angle_unit out"),
        (log("lat,lon", "1,2"), {"height_unit": "ft"}, "leave data.height_unit out"),
        (log("x,y", "1,2"), {"table": "a"}, "leave data.table out"),
    ],
)
def test_a_wrong_position_or_an_idle_key_is_refused(refused, text, keywords, words):
    assert words in refused(text, **keywords)


def test_a_blank_height_is_not_called_a_blank_position(read):
    notes = " ".join(read(log("track,lat,lon,ele", "a,52,8,100", "b,53,8,", "b,53.1,8,")).reading.notes)
    assert "Only ele is blank in 2 rows" in notes
    assert "means nothing: b" in notes
    assert "Blank positions" not in notes
