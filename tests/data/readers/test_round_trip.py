"""Random tracks in random forms come back equal."""

import csv
import datetime
import io
import random

import numpy as np
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks, write_states

SETTINGS = {"derandomize": True, "deadline": None, "database": None, "suppress_health_check": list(HealthCheck)}
START = datetime.datetime(2023, 12, 31, 23, 59, 50)
CLOCKS = {  # the column's name: how a tick is written, and its length
    "Frame": (str, 1),
    "Time (s)": (lambda tick: f"{tick / 4:.2f}", 0.25),
    "timestamp": (lambda tick: str(1403715524907143168 + tick), 1e-9),
    "datetime": (lambda tick: (START + datetime.timedelta(milliseconds=500 * tick)).isoformat(), 0.5),
}
NAMES = st.integers(-1, 10**12).map(str) | st.from_regex(r'[c-zé=@][a-z ,;"µ]{0,5}[0-9]', fullmatch=True)
VALUES = st.floats(-1e7, 1e7) | st.integers(-999, 999).map(float)


@st.composite
def tracks_and_forms(draw):
    dims = draw(st.integers(1, 3))
    point = st.lists(VALUES, min_size=dims, max_size=dims)
    tracks = draw(
        st.dictionaries(
            NAMES, st.dictionaries(st.integers(0, 60), point, min_size=1, max_size=5), min_size=1, max_size=4
        )
    )
    separator = draw(st.sampled_from(",;\t "))
    form = {
        "separator": separator,
        "decimal": draw(st.sampled_from(".," if separator != "," else ".")),
        "clock": draw(st.sampled_from(sorted(CLOCKS))),
        "axis": draw(st.sampled_from(["{}", "POSITION_{}", "{} (µm)", "pos {}", "{}_mm"])),
        "case": draw(st.sampled_from([str, str.lower, str.title])),
        "encoding": draw(st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"])),
        "line end": draw(st.sampled_from(["\n", "\r\n", "\r"])),
        "title": draw(st.sampled_from(["", "Run 7\n\n", "# made by a logger, v2.1\n# 3 cameras\n"])),
        "quoting": draw(st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])),
        "seed": draw(st.integers(0, 99)),
    }
    return tracks, dims, form


def save(tracks, dims, form):
    shuffler = random.Random(form["seed"])
    tick_text = CLOCKS[form["clock"]][0]

    def number(text):
        return text if "T" in text else text.replace(".", form["decimal"])

    header = ["Track ID", form["clock"], *(form["axis"].format(axis) for axis in "xyz"[:dims]), "quality"]
    rows = [
        [name, number(tick_text(tick)), *(number(f"{value:.17e}") for value in point), "7"]
        for name, points in tracks.items()
        for tick, point in points.items()
    ]
    rows += [[]] * shuffler.randrange(3)
    shuffler.shuffle(rows)
    order = shuffler.sample(range(len(header)), len(header))
    file = io.StringIO()
    writer = csv.writer(file, delimiter=form["separator"], quoting=form["quoting"], lineterminator="\n")
    writer.writerows([row and [row[index] for index in order] for row in [list(map(form["case"], header)), *rows]])
    text = (form["title"] + file.getvalue()).replace("\n", form["line end"])
    return text.replace("Μ", "µ").encode(form["encoding"])


@settings(max_examples=50, **SETTINGS)
@given(tracks_and_forms())
def test_random_tracks_in_random_forms_read_back_equal(read, tmp_path, case):
    truth, dims, form = case
    tracks = read(save(truth, dims, form))
    assert sorted(tracks.names) == sorted(truth)
    ticks = np.array([tick for name in tracks.names for tick in sorted(truth[name])])
    assert tracks.position.tolist() == [truth[name][tick] for name in tracks.names for tick in sorted(truth[name])]
    np.testing.assert_allclose(tracks.time, (ticks - ticks.min()) * CLOCKS[form["clock"]][1], rtol=1e-14)

    write_states(tmp_path / "states.csv", tracks, dict(zip(tracks.axes, tracks.position.T, strict=True)))
    again = read_tracks(tmp_path / "states.csv")
    assert sorted(again.position.tolist()) == sorted(tracks.position.tolist())
    assert sorted(again.time.tolist()) == sorted(tracks.time.tolist())


PIECES = [
    *',,,;\t \n\n\n"#-.:',
    "0",
    "1",
    "2.5",
    "1e400",
    "nan",
    "x",
    "t",
    "lat",
    "lon",
    "track",
    "2024-01-01",
    "\0",
    "é",
]


@settings(max_examples=100, **SETTINGS)
@given(st.sampled_from(["", "t,x\n", "track,t,x,y\n1,0,1,2\n"]), st.lists(st.sampled_from(PIECES), max_size=25))
def test_any_text_gives_valid_tracks_or_one_line(read, start, pieces):
    try:
        tracks = read(start + "".join(pieces))
    except InputError as error:
        message = str(error)
    else:
        message = tracks.reading.lines()[0]
        assert tracks.time.isfinite().all()
        assert not tracks.position.isinf().any()
        assert (tracks.padded().dt >= 0).all()
    assert message.isprintable()
