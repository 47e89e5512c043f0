"""The reading is checked against the motion that it gives: mended, refused, or left alone if it is good."""

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks

SETTINGS = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}


def table(header, rows):
    return header + "\n" + "".join(",".join(map(str, row)) + "\n" for row in rows)


def account(tracks):
    return " ".join(tracks.reading.lines())


def paths(tracks):
    return [part.tolist() for part in tracks.position[:, 0].split(tracks.lengths.tolist())]


def herd(steps=6):
    """Three animals, 11 km apart, that report in turn: name, time, latitude, longitude."""
    return [(501 + n, 10 * t + 3 * n, 51 + n / 10 + t / 1e4, 7 + t / 1e4) for t in range(steps) for n in range(3)]


@pytest.mark.parametrize("name", ["unit_id", "Sender", "k"])
def test_a_column_of_any_name_that_ends_the_leaps_names_the_tracks(read, name):
    tracks = read(table(f"{name},time,lat,lon", herd()))
    assert (tracks.names, tracks.lengths.tolist()) == (("501", "502", "503"), [6, 6, 6])
    assert f"Tracks are from {name}" in account(tracks)


def test_that_column_is_found_among_many(read):
    rows = [(*row[1:], *[t % 2] * 25, row[0]) for t, row in enumerate(herd())]
    assert len(read(table("time,lat,lon," + "".join(f"q{n}," for n in range(25)) + "who", rows))) == 3


def test_leaps_without_such_a_column_are_refused_unless_the_caller_insists(read, refused):
    text = table("time,lat,lon", [row[1:] for row in herd()])
    assert "leaps to and fro" in refused(text)
    assert "may be several" in account(read(text, track="none"))


@pytest.mark.parametrize(
    "rows",
    [
        [(2 * t + n, t if n else 50 - t, t / 2) for t in range(50) for n in (0, 1)],
        [(t, t + 9000 * (t // 10 % 2), 0) for t in range(80)],
    ],
    ids=["paths that cross", "in bursts"],
)
def test_other_shapes_of_several_tracks_are_refused(refused, rows):
    assert "leaps to and fro" in refused(table("time,x,y", rows))


def test_trials_whose_time_starts_again_are_tracks_but_two_sensors_of_one_thing_are_not(read):
    rows = [(1, trial, t, t + (t + trial) % 2 / 9, trial / 9) for trial in (1, 2) for t in range(8)]
    assert read(table("id,run,time,x,y", rows)).names == ("1/1", "2/1")
    assert read(table("id,sensor_id,time,x,y", sorted(rows, key=lambda row: row[2]))).reading.repeated_times == 8


def test_a_jump_with_the_state_of_the_receiver_makes_no_tracks(read):
    assert (
        len(read(table("time,x,y,reset_counter", [(t, t / 99 + 5 * (t > 9), 0, int(t > 9)) for t in range(20)]))) == 1
    )


def test_a_column_that_ends_only_some_leaps_is_not_enough(refused):
    rows = [(kind, time + kind, lat + 9 * kind, lon) for _, time, lat, lon in herd() for kind in (0, 1)]
    assert "data.columns.track" in refused(table("species,time,lat,lon", rows))


def test_devices_that_follow_one_another_far_apart_are_tracks_but_laps_are_not(read):
    rows = [(t // 6, t, 100 * (t // 6) + t, 5) for t in range(12)]
    assert len(read(table("logger_id,time,x,y", rows))) == 2
    laps = read(table("lap_id,time,x,y", [(lap, t, t, 5) for lap, t, _, _ in rows]))
    assert len(laps) == 1
    assert "if lap_id names tracks" in account(laps)


def test_names_that_each_movie_uses_again_are_told_apart(read):
    rows = [
        (well, n, t, 300 * place + 50 * n + t, 9) for place, well in enumerate("AB") for n in (1, 2) for t in range(5)
    ]
    assert read(table("well,track,frame,x,y", rows)).names == ("A/1", "A/2", "B/1", "B/2")


def test_blocks_in_which_the_time_starts_again_are_tracks(read):
    blocks = [f"Cell {n}\n" + table("t,x,y", [(t, 40 * n + t, 3) for t in range(4)]) for n in (1, 2)]
    assert paths(read("\n".join(blocks))) == [[40, 41, 42, 43], [80, 81, 82, 83]]


def swapping(label=True):
    """CellProfiler numbers its objects from the top of each image, so two that pass each other swap numbers."""
    cells = [(t, cell, x, y) for t in range(1, 7) for cell, x, y in ((1, 15, 3 * t), (2, 180, 20 - 3 * t))]
    return [(t, cell if t < 4 else 3 - cell, x, y, cell)[: 4 + label] for t, cell, x, y in cells]


@pytest.mark.parametrize(
    "header",
    ["ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y,TrackObjects_Label_30", "frame,object,x,y,my_id"],
)
def test_numbers_that_swap_between_cells_give_way_to_a_label_that_does_not(read, header):
    assert paths(read(table(header, swapping()))) == [[15] * 6, [180] * 6]


def test_cellprofiler_without_labels_or_without_positions_is_refused(refused):
    header = "ImageNumber,ObjectNumber,Location_Center_X,Location_Center_Y"
    assert "counted afresh" in refused(table(header, swapping(label=False)))
    header = "ImageNumber,ObjectNumber,TrackObjects_TrajectoryX_9,TrackObjects_TrajectoryY_9,TrackObjects_Label_9"
    assert "no position" in refused(table(header, swapping()))


def test_a_cells_own_id_is_preferred_to_its_parents(read):
    rows = [(1, t, t, 0, 1) for t in range(4)] + [(n, t, t, (n - 2.5) * t, 1) for n in (2, 3) for t in (4, 5, 6)]
    tracks = read(table("ID,t,x,y,parent", rows))
    assert tracks.lengths.tolist() == [4, 3, 3]
    assert "not parent" in account(tracks)


@pytest.mark.parametrize(
    "headings", [[44.5, 44.9, 45.3, 45.3, 45.8, 46.1], [44, 45, 45, 46, 45, 44], [358, 359, 0, 1, 3, 4]]
)
@pytest.mark.parametrize("axes", ["lat,lon", "x,y"])
def test_a_track_column_that_changes_smoothly_is_a_heading(read, headings, axes):
    tracks = read(table(f"time,{axes},TRK", [(t, 48 + t / 1e3, 2 + t / 1e3, h) for t, h in enumerate(headings)]))
    assert tracks.lengths.tolist() == [6]
    assert "heading" in account(tracks)


def test_the_headings_of_several_aircraft_give_way_to_their_addresses(read):
    rows = [
        row for t in range(8) for row in ((t, "3c66", 90 + t // 4, 50, 8 + t / 99), (t, "4b18", t // 4, 51 + t / 99, 9))
    ]
    assert read(table("time,hex,track,lat,lon", rows)).names == ("3c66", "4b18")


@pytest.mark.parametrize("heading", [lambda t: 33 + t // 10, lambda t: 77 * t % 360], ids=["steady", "at random"])
def test_headings_in_whole_degrees(read, heading):
    assert len(read(table("time,lat,lon,track", [(t, 48 + t / 1e3, 2 + t / 1e3, heading(t)) for t in range(40)]))) == 1


def test_numbered_tracks_along_one_path_are_no_headings(read):
    assert len(read(table("track,time,lat,lon", [(1 + t // 2, t, 48 + t / 1e3, 2) for t in range(8)]))) == 4


def test_untracked_detections_are_dropped_but_a_track_that_is_called_minus_one_stays(read):
    def text(stray):
        return table("frame,track_id,x,y", [row for t in range(5) for row in ((t, 1, t, 0), (t, -1, stray(t), 70))])

    assert read(text(lambda t: 173 * t % 300)).names == ("1",)
    assert "Track -1 is kept" in account(read(text(lambda t: t)))


def lineage():
    return [(7, t, t, 0) for t in range(8)] + [(7, t, t, side * 4 * (t - 7)) for t in (8, 9, 10) for side in (1, -1)]


@pytest.mark.parametrize("header", ["track,frame,x,y", "TrackID,Time,Position X,Position Y,Category,Collection"])
def test_dividing_cells_are_split_in_any_table(read, header):
    text = table(header, [row + ("Spot", "Position") * ("Category" in header) for row in lineage()])
    assert (read(text).names, read(text).lengths.tolist()) == (("7.1", "7.2", "7.3"), [8, 3, 3])
    assert read(text, divisions=False).reading.repeated_times == 3


def test_a_frame_that_was_measured_twice_is_no_division_unless_the_caller_says_so(read):
    text = table("track,frame,x,y", [*lineage()[:8], (7, 4, 4, 3)])
    assert "data.divisions=true" in account(read(text))
    assert len(read(text)) == 1 < len(read(text, divisions=True))


def test_a_partial_time_must_not_shuffle_the_rows(read, refused):
    text = table("id,time,x,y", [(1, 25 * t % 60, t, 0) for t in range(9)])
    assert "only a part of the time" in refused(text)
    assert "shuffles" in account(read(text, time="time"))
    text = table("minute,sec,x,y", [(25 * t // 60, 25 * t % 60, t, 0) for t in range(9)])
    assert "give data.columns.time=[minute,sec]" in refused(text, time="sec")


def test_a_counter_that_overflows_is_refused_but_files_joined_in_the_wrong_order_are_sorted(read, refused):
    assert "starts again" in refused(table("time_ms,x,y", [((65_000 + 100 * t) % 65_536, t, 0) for t in range(20)]))
    assert paths(read(table("time,x,y", [(t % 20, t % 20, 0) for t in range(12, 32)]))) == [list(range(20))]


def test_times_that_stand_still_are_unusable(read, refused):
    point = '<trkpt lat="47.000{}" lon="3"><time>1901-12-13T20:45:52.{}Z</time></trkpt>'
    text = f"<gpx><trk><trkseg>{''.join(point.format(n, 2 if n else 21) for n in range(6))}</trkseg></trk></gpx>"
    assert "unusable" in refused(text)
    assert "data.columns.time=none" in refused(text)
    assert read(text, time="none").position[:, 1].diff().min() > 11
    coarse = refused(table("time,x,y", [(t // 4, t, 0) for t in range(12)]))
    assert "too coarse" in coarse
    assert "data.columns.track" not in coarse


def across_the_zones(columns):
    from pyproj import Proj

    rows = []
    for t in range(6):
        longitude = 17.975 + t / 100
        zone = 33 + (longitude > 18)
        east, north = Proj(proj="utm", zone=zone, ellps="WGS84")(longitude, 50)
        cells = {"lat": 50, "lon": longitude, "utm-easting": east, "utm-northing": north, "utm-zone": f"{zone}N"}
        rows.append([t, *(cells[name] for name in columns.split(","))])
    return table(f"time,{columns}", rows)


@pytest.mark.parametrize("others", ["lat,lon,utm-zone", "lat,lon", "utm-zone"])
def test_a_position_does_not_jump_at_the_edge_of_a_utm_zone(read, others):
    steps = read(across_the_zones(f"utm-easting,utm-northing,{others}")).position.diff(dim=0).norm(dim=1)
    assert steps.tolist() == pytest.approx([717] * 5, abs=0.1)


def test_such_a_jump_is_refused_if_nothing_mends_it(refused):
    assert "edge of a UTM zone" in refused(across_the_zones("utm-easting,utm-northing"))


@pytest.mark.parametrize(
    ("lost", "blank"), [("0,0", [True, True]), ("-1,-1", [True, True]), ("-9999,303", [True, False])]
)
def test_a_code_far_from_every_position_is_missing(read, lost, blank):
    tracks = read(table("t,x,y", [(t, lost) if t == 3 else (t, 200 + t, 300 + t) for t in range(8)]))
    assert tracks.position[3].isnan().tolist() == blank


def test_a_track_may_pass_through_its_origin(read):
    assert not read(table("t,x,y", [(t, t - 3, 3 - t) for t in range(8)])).position.isnan().any()


@pytest.mark.parametrize(("keywords", "cure"), [({}, "geographic=true."), ({"position": ["X", "Y"]}, "position=[Y,X]")])
def test_x_and_y_that_look_like_degrees_get_a_hint_that_reads_them_rightly(read, keywords, cure):
    text = table("X,Y,t", [(9 + t / 1e4, 55, f"2024-05-01 10:00:0{t}") for t in range(6)])
    assert cure in account(read(text, **keywords))
    assert read(text, geographic=True).projection.latitude == 55
    assert read(text, geographic=True, position=["Y", "X"]).projection.latitude == 55
    assert "degrees" not in account(read(table("X,Y,t", [(9 + t / 2, 55, t) for t in range(6)])))


def test_a_signal_is_not_held_to_the_checks_on_positions():
    level = np.tile([0.0, 100.0], 30) + np.arange(60) / 100
    columns = {"time": np.arange(60), "u": np.tile([0, 1], 30), "y": np.where(np.arange(60) < 40, level, np.nan)}
    for keywords in ({"measurement": ["y"], "input": ["u"]}, {}):
        np.testing.assert_equal(read_tracks(columns, **keywords).position[:, 0].numpy(), columns["y"])


@pytest.mark.parametrize("line", ["{u},{y}", "{u};{y}", "{u} {y}"])
@pytest.mark.parametrize("ends_in_separator", [True, False])
def test_a_test_record_keeps_the_rows_whose_outputs_are_blank(read, line, ends_in_separator):
    lines = [line.format(u="u", y="y"), *(line.format(u=n % 7, y=(-1) ** n * 50 if n < 50 else "") for n in range(200))]
    text = "".join((each if ends_in_separator else each.rstrip(",; ")) + "\n" for each in lines)
    tracks = read(text, measurement="y", input="u")
    assert tracks.control[:, 0].tolist() == [n % 7 for n in range(200)]
    np.testing.assert_equal(tracks.position[:, 0].numpy(), [50, -50] * 25 + [np.nan] * 150)


@pytest.mark.parametrize(
    ("name", "values"),
    [("T", 440 + np.sin(np.arange(60))), ("step", np.arange(60) // 20), ("id", np.arange(60) % 7 / 10)],
)
def test_a_signals_other_columns_are_neither_its_time_nor_its_tracks(name, values):
    tracks = read_tracks({"u": np.ones(60), "y": np.arange(60), name: values}, measurement="y", input="u")
    assert tracks.time.tolist() == tracks.position[:, 0].tolist() == list(range(60))


def test_a_temperature_does_not_shuffle_a_path(refused):
    rows = [(np.cos(t / 9), np.sin(t / 9), 20 + np.sin(t * t)) for t in range(60)]
    assert "data.columns.time=none" in refused(table("x,y,T", rows))
    assert "no time was recognised" in refused(table("x,y,T (°C)", rows))


def test_an_animal_that_stays_in_turn_at_two_places_is_one_track(read):
    rows = [("bat", t, t // 12 % 2 * 9000 + np.sin(t * t), np.cos(t * t), "ab"[t // 12 % 2]) for t in range(120)]
    tracks = read(table("id,time,x,y,site", rows))
    assert tracks.names == ("bat",)
    assert "may be several" in account(tracks)


def test_plain_x_and_y_do_not_jump_at_the_edge_of_a_utm_zone(refused):
    rows = [(t, 711_900 + 700 * t if t < 5 else 282_000 + 700 * t, 5_542_900) for t in range(10)]
    assert "UTM zone" in refused(table("time,x,y", rows))


def test_a_column_that_would_tear_the_track_is_not_offered(read):
    assert "point_id" not in account(read(table("time,x,y,point_id", [(t, t, 0, t % 6) for t in range(24)])))


def test_a_name_that_was_typed_in_another_way_stays_one_name(read):
    assert read("id,t,x\nZoë,0,1\nZoë,1,2\n".encode() + "Zoë,2,3\n".encode("latin-1")).names == ("Zoë",)
    assert read("id,t,x\n1,0,1\n1,1,2\n１,2,3\n").names == ("1",)


def one_path(kind, rows, generator):
    time = np.arange(rows)[:, None]
    noise = generator.normal(size=(rows, 2))
    return {
        "noise": noise,
        "noise along a line": noise * [1, 0],
        "random walk": noise.cumsum(0),
        "noisy line": time * [0.3, 0.1] + noise,
        "outliers": time + noise + (generator.random((rows, 1)) < 0.3) * generator.normal(0, 500, (rows, 2)),
        "fast circle": 50 * np.sin(time * 2 * np.pi / generator.integers(5, 12) + [0, np.pi / 2]) + noise / 100,
        "whole pixels": (100 + noise / 2).round(),
    }[kind]


@settings(max_examples=70, **SETTINGS)
@given(
    st.sampled_from(
        ["noise", "noise along a line", "random walk", "noisy line", "outliers", "fast circle", "whole pixels"]
    ),
    st.integers(12, 300),
    st.booleans(),
    st.integers(0, 999),
)
def test_one_good_track_is_read_as_it_is(kind, rows, shuffled, seed):
    generator = np.random.default_rng(seed)
    path = one_path(kind, rows, generator)
    order = generator.permutation(rows) if shuffled else np.arange(rows)
    columns = {"time": np.arange(rows), "x": path[:, 0], "y": path[:, 1], "mode": generator.integers(0, 3, rows)}
    tracks = read_tracks({name: values[order] for name, values in columns.items()})
    assert tracks.position.tolist() == path.tolist()


@settings(max_examples=40, **SETTINGS)
@given(st.integers(2, 8), st.integers(6, 40), st.booleans(), st.booleans(), st.integers(0, 999))
def test_tracks_far_apart_are_never_taken_for_one(count, steps, labelled, in_turn, seed):
    generator = np.random.default_rng(seed)
    homes = 1000 * np.column_stack(np.divmod(generator.permutation(25)[:count], 5))
    places = (homes + generator.normal(size=(steps, count, 2)).cumsum(0)).reshape(-1, 2)
    time = np.arange(steps * count) if in_turn else np.arange(steps).repeat(count)
    columns = {"time": time, "x": places[:, 0], "y": places[:, 1]}
    if labelled:
        assert read_tracks(columns | {"c": np.tile(np.arange(count), steps)}).lengths.tolist() == [steps] * count
    else:
        with pytest.raises(InputError, match=r"data\.columns\.track"):
            read_tracks(columns)
