"""Small files in the shapes of real ones that are easy to misread. They lie beside the real recordings."""

import pytest

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks

READ = {
    # By the start of the file's name: the tracks' lengths, the dimensions, the time step, and words of the account.
    "01": ([6, 6, 6], 2, 10, "track = device_id"),
    "03": ([6, 6], 2, 1, "track = TrackObjects_Label_50"),
    "05": ([4, 3, 3, 12], 3, 1, "from ID, not parent"),
    "06": ([6], 3, 1, "AltMSL is converted from ft to m"),
    "08": ([6], 3, 1, "latitude -33.0000000, longitude -70.0000000"),
    "09": ([6], 2, 60, "position = location-lat, location-long"),
    "10": ([6], 2, 60, "Blank positions: 1 row"),
    "11": ([10], 2, 18_000, "time = GMT Date, Time"),
    "13": ([8], 2, 25, "time = year, month, day, hour, min, sec"),
    "14": ([6], 2, 1, "Time step: 1 s."),
    "15": ([6], 3, 0.1, "from µs to seconds"),
    "16": ([15], 2, 0.2, "time = sec, nanosec"),
    "17": ([8, 3, 3], 3, 1, "Dividing cells are split"),
    "19": ([6], 2, 1, "data.geographic=true"),
    "20": ([6, 6, 6], 2, 10, "0 = time, 1 = track"),
    "21": ([6, 6], 3, 1, "0 = track, 1 = time"),
    "22": ([5, 5], 2, 1, "in no track (id -1)"),
    "24": ([6], 2, 30, "Time step: 30 s."),
    "26": ([5], 2, 1, "1 longer step, up to 5"),
    "30": ([4, 4], 2, 60, "track = MMSI; time = BaseDateTime"),
    "31": ([6], 2, 10, "Blank positions: 1 row"),
    "32": ([6], 3, 10, "latitude 48.0000000, longitude 2.0000000"),
    "33": ([6], 3, 0.2, "from mm to m. x and y are metres east and north of latitude 47.0000000, longitude 8.0000000"),
    "34": ([6], 3, 0.1, "position in m"),
    "36": ([5, 5], 2, 0.1, "position = Local_X, Local_Y"),
    "37": ([12], 3, 0.5, "time = sec, nanosec"),
    "38": ([5, 5], 2, 1, "a track: snout, tail"),
    "40": ([4], 3, 1, "latitude -33.0000000, longitude -70.0000000"),
    "41": ([4], 3, 1, "all are taken in m"),
    "42": ([5, 5], 3, 1, "Icy tracks"),
    "43": ([5], 3, 1, "as NMEA"),
    "44": ([8], 3, 0.25, "Time step: 0.25 s."),
    "46": ([5, 5], 2, 1, "the centre of each box"),
    "50": ([30, 30], 3, 1, "Only ele is blank in 30 rows"),
}


@pytest.fixture
def file(shared_data, case):
    found = sorted((shared_data.parent / "faults" / "files").glob(f"{case}_*"))
    return found[0] if found else pytest.skip("the file is not in ../shared/faults/files")


@pytest.mark.parametrize("case", READ)
def test_it_is_read_with_no_options(file, case):
    lengths, dims, step, words = READ[case]
    tracks = read_tracks(file)
    assert (tracks.lengths.tolist(), len(tracks.axes), tracks.typical_step) == (lengths, dims, pytest.approx(step))
    assert words in " ".join(tracks.reading.lines())


@pytest.mark.parametrize(("case", "words"), [("04", "no position"), ("25", "data.columns.time=none")])
def test_it_is_refused(file, words):
    with pytest.raises(InputError, match=words):
        read_tracks(file)
