"""The same tracks, saved in many ways."""

import math

import pytest

CLEAN = "track,time,x,y\na,0,1.5,-2\na,1,1234.5,4\nb,1,5,6\n"
POSITION = [[1.5, -2], [1234.5, 4], [5, 6]]
HEADER, BODY = CLEAN.split("\n", 1)
FORMS = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "code page": CLEAN.replace("x,y", "X (µm),Y (µm)").encode("cp1252"),
    "stray byte": "Müller, Zoë\n".encode() + b"\xff\n" + CLEAN.encode(),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "decimal commas": CLEAN.replace(",", ";").replace(".", ","),
    "thousands": CLEAN.replace(",", ";").replace(".", ",").replace("1234", "1.234"),
    "quoted thousands": CLEAN.replace("1234.5", '"1,234.5"'),
    "typographic": CLEAN.replace("-", "−").replace("1234", "1\u00a0234"),
    "aligned": "track  time  x (m)  y (m)\n" + BODY.replace(",", " \t ").replace("\n", " \n  "),
    "spaces and decimal commas": CLEAN.replace(",", " ").replace(".", ","),
    "padded quotes": '"track", "time", "x", "y"\n"a", 0, "1.5", -2\n"a", 1, "1,234.5", 4\n"b", 1, 5, 6\n',
    "separator line": "sep=|\n" + CLEAN.replace(",", "|"),
    "titles": "Experiment 12\n\nPixel size,0.5,,\nGain,3,,\nDate,2024-01-01,,\n" + CLEAN,
    "comments": '# x, y in mm, 5" screen\n' + CLEAN.replace("b,", '# a 5" gap\n#a,7,7,7\nb,'),
    "header in a comment": "# track time x y\n" + BODY,
    "units row": f"{HEADER}\n,s,mm,mm\n{BODY}",
    "groups above the header": ",,Position,\n" + CLEAN,
    "letter case": "TrackID, TIME ,POS_X,Pos Y\n" + BODY,
    "trailing separators": f"{HEADER},\n{BODY},,,\n,,,\n",
    "blank rows": CLEAN.replace("\n", "\n\n  \n"),
    "out of order": "y,x,time,track\n6,5,1,b\n4,1234.5,1,a\n-2,1.5,0,a\n",
    "joined files": CLEAN.replace("b,", f"{HEADER}\nb,"),
    "totals": CLEAN + "Total,2,1241,8\n",
    "cut off": CLEAN + "b,2,5",
    "note over two lines": 'track,time,x,y,note\na,0,1.5,-2,"one,\ntwo"\na,1,1234.5,4\nb,1,5,6,\n',
    "row names from R": '"track","time","x","y"\n"1","a",0,1.5,-2\n"2","a",1,1234.5,4\n"3","b",1,5,6\n',
    "untracked": CLEAN + "None,0,9,9\n,1,9,9\n",
    "no header": BODY,
}


@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_file(read, form):
    tracks = read(FORMS[form])
    assert tracks.names == ("a", "b")
    assert tracks.lengths.tolist() == [2, 1]
    assert tracks.time.tolist() == [0, 1, 1]
    assert tracks.position.tolist() == POSITION


@pytest.mark.parametrize(
    ("text", "keywords", "words"),
    [
        ("", {}, "empty"),
        ("t,x,y\n", {}, "no rows"),
        (bytes(range(256)), {}, "export the tracks as CSV"),
        ('{"x": [1, 2]}', {}, "JSON"),
        ("t,x,y\n0,1,2\n1,about 3,4\n", {}, "line 3 has 'about 3' in x"),
        ('t,x,y,note\n0,1,2,"a\nb"\n1,oops,3,c\n', {}, "line 4 has 'oops'"),
        ("t,x,y\n0,1,5,2,5\n1,2,5,3,5\n", {}, "data.separator"),
        ("t,x,y\n0,1,2\n1,2,5,3\n2,3,4\n", {}, "line 3 has 4 cells"),
        ('t,x,y,note\n0,1,2,"a\n1,2,3,b\n2,3,4,c\n', {}, "line 2 opens a quote"),
        ('t,x,y,note\n0,1,2,"a\n1,2,3,b\n2,3,4,"c\n', {}, "line 2 opens a quote"),
        ("t,x,y\n0,1,2\nt,y,x\n1,2,3\n", {}, "other columns"),
        ("t\tx\n1\t1,500\n2\t2,500\n", {}, "data.decimal"),
        ("t;x\n0,5;1.500\n1,5;750\n", {}, "data.decimal"),
        ("t;x\n0;1.5\n1;2,5\n2;3,5\n", {}, "line 2 has '1.5'"),
        ("t,x\n01/02/2024 10:00,1\n01/03/2024 10:00,2\n", {}, "data.day_first"),
        ("t,x\n2024-02-30 10:00,1\n", {}, "not a valid date"),
        ("t,x\n2024-02-03T10:00Z,1\n2024-02-03T11:00,1\n", {}, "time zone"),
        ("t,x\n10:00,1\n10:01,2\n", {}, "data.time_unit"),
        ("u,v,w\n1,2,3\n", {}, "data.columns.position"),
        ("t,head_x,head_y,tail_x,tail_y\n0,1,2,3,4\n", {}, "data.columns.position"),
        ("t,x,y,x,y\n0,1,2,3,4\n", {}, "data.columns.position"),
        ("when,x,y\n0,1,2\n5,2,3\n", {}, "data.columns.time"),
        ("bug,t,x\n7,0,1\n8,0,4\n7,1,2\n8,1,5\n", {}, "data.columns.track (perhaps bug)"),
        ("1,0,1,2\n1,1,1,2\n2,0,4,4\n2,1,5,5\n", {}, "data.columns.track=0"),
        ("t,x,y\n0,1,\n1,2,\n", {}, "y has no numbers"),
        ("t,lat,lon\n0,4807.038,1131.0\n", {}, "not a latitude"),
        ("t,x\n0,1\n0.5,2\n", {"dt": 2}, "data.dt"),
        ("t,x,u\n0,1,\n1,2,3\n", {"input": "u"}, "data.columns.input"),
        (CLEAN, {"position": "east"}, "one of track, time, x, y"),
        (CLEAN, {"position": [2, 2]}, "twice"),
        (CLEAN, {"position": 1.5}, "data.columns.position"),
        (CLEAN, {"dt": -1}, "data.dt"),
        (CLEAN, {"encoding": "klingon"}, "data.encoding"),
        (CLEAN.encode("utf-16"), {"encoding": "utf-8"}, "data.encoding"),
        (CLEAN, {"sheet": 0}, "data.sheet"),
    ],
)
def test_an_unclear_file_is_refused_with_its_cure(refused, text, keywords, words):
    assert words in refused(text, **keywords)


@pytest.mark.parametrize(
    ("text", "keywords", "time", "x"),
    [
        ("t\tx\n1\t1,500\n2\t2,500\n", {"decimal": "comma"}, [0, 1], [1.5, 2.5]),
        ("t\tx\n1\t1,500\n2\t2,500\n", {"decimal": "point"}, [0, 1], [1500, 2500]),
        ("t,x\n01/02/2024,1\n01/03/2024,2\n", {"day_first": True}, [0, 29 * 86400], [1, 2]),
        ("t,x\n01/02/2024,1\n01/03/2024,2\n", {"day_first": False}, [0, 86400], [1, 2]),
        ("t,x\n10:00,1\n10:01,2\n", {"time_unit": "min"}, [0, 60], [1, 2]),
        ("t,x\n0,1\n250,2\n", {"time_unit": "ms"}, [0, 0.25], [1, 2]),
        ("t,x\n0,1\n0.5,2\n", {"time": "none", "dt": 2}, [0, 2], [1, 2]),
        ("Run 7\nx quality t\n1,5 7 0\n", {}, [0], [1.5]),
        ("t:x\n0:1\n3:2\n", {"separator": ":"}, [0, 3], [1, 2]),
        ("время,ось\n0,1\n3,2\n".encode("cp1251"), {"encoding": "cp1251", "time": "ВРЕМЯ"}, [0, 3], [1, 2]),
        ("1,0,7\n1,3,8\n", {"track": 0, "time": 1}, [0, 3], [7, 8]),
        ("t,a (m),b (m)\n0,1,2\n1,3,4\n", {"position": "B,a"}, [0, 1], [2, 4]),
    ],
)
def test_a_keyword_settles_it(read, text, keywords, time, x):
    tracks = read(text, **keywords)
    assert tracks.time.tolist() == time
    assert tracks.position[:, 0].tolist() == x


@pytest.mark.parametrize(
    ("first", "second", "step"),
    [
        ("1403715524907143168", "1403715524907143169", 1e-9),
        ("1403715524.907143168", "1403715524.907143171", 3e-9),
        ("1.403715524907143168e+09", "1.403715524907143171e+09", 3e-9),
        ("1403715524907", "1403715524957", 0.05),
        ("2024-01-01T00:00:00.000000001Z", "2024-01-01T01:00:00.000000003+01:00", 2e-9),
        ("2024-03-10 01:59:59", "2024-03-10 02:00:01", 2),
        ("31.12.2023 23:59:59", "01.01.2024 00:00:01", 2),
        ("12/31/2023 11:59:59 PM", "1/1/2024 12:00:01 AM", 2),
        ("31 Jan 2024 10:00", "1 Feb 2024 10:00", 86400),
        ("20240101120059", "20240101120100", 1),
        ("23:59:59.5", "00:00:01", 1.5),
        ("59:59.5", "61:00.0", 60.5),
        ("45293.5", "45293.50069444444444", 60),
    ],
)
def test_time_keeps_its_precision_in_seconds(read, first, second, step):
    tracks = read(f"time,x\n{first},1\n{second},2\n")
    assert tracks.time.tolist() == [0, pytest.approx(step, rel=1e-6, abs=0)]
    assert tracks.time_unit == "s"


def test_a_date_column_joins_the_time_of_day(read):
    assert read("Date,Time,x\n2024-01-01,10:00:00,1\n2024-01-03,10:00:01,2\n").time.tolist() == [0, 172801]


def test_absent_frames_are_longer_steps(read):
    tracks = read("frame,x\n0,0\n1,0\n2,0\n3,0\n6,0\n", dt=0.5)
    assert tracks.padded().dt.tolist() == [[0, 0.5, 0.5, 0.5, 1.5]]


def test_repeated_times_are_kept_in_file_order_and_counted(read):
    tracks = read("track,t,x\n1,1,9\n1,0,1\n1,1,3\n1,2,4\n")
    assert tracks.position[:, 0].tolist() == [1, 9, 3, 4]
    assert tracks.reading.repeated_times == 1


def test_calibrated_columns_are_preferred_and_it_says_so(read):
    text = "frame,time (s),x (px),y (px),x_um,y_um\n1,0.5,2,3,20,30\n2,1,3,4,30,40\n"
    tracks = read(text)
    assert (tracks.position.tolist(), tracks.time.tolist()) == ([[20, 30], [30, 40]], [0, 0.5])
    assert (tracks.position_unit, tracks.time_unit) == ("µm", "s")
    assert sum("calibrated" in line for line in tracks.reading.lines()) == 2
    assert read(text, dt=3).time.tolist() == [0, 3]


def test_large_coordinates_keep_every_digit_and_heights_take_their_unit(read):
    tracks = read("t,Easting (m),Northing (m),height(feet)\n0,691607.8612345,5334760.3921234,10\n")
    assert tracks.position.tolist() == [[691607.8612345, 5334760.3921234, pytest.approx(3.048)]]


@pytest.mark.parametrize("cell", ["", "NaN", "n/a", "#DIV/0!", "inf"])
def test_a_blank_cell_is_a_missing_measurement(read, cell):
    x, y = read(f"t,x,y\n0,{cell},2\n1,3,4\n").position[0].tolist()
    assert math.isnan(x)
    assert y == 2


def test_a_missing_measurement_is_a_step_when_rows_are_numbered(read):
    assert read("x,y\n1,2\nnan,nan\n3,4\n").time.tolist() == [0, 1, 2]


def test_a_blank_input_holds_the_value_before_it(read):
    assert read("t,x,u\n2,0,7\n0,0,5\n1,0,\n", input="u").control.tolist() == [[5], [5], [7]]


def test_names_are_text_in_natural_order(read):
    names = ["cell 10", "#3", "10", "007", "2", "-1", "Cell 2", "1.10", "1.1"]
    tracks = read("track,t,x\n" + "".join(f"{name},0,1\n" for name in names))
    assert tracks.names == ("-1", "2", "007", "10", "#3", "1.1", "1.10", "Cell 2", "cell 10")
    assert read('track  t x\n"a  b"  0 1\n"a b" 0  1\n').names == ("a  b", "a b")
    assert read("track,t,x\n1.0,0,1\n1,1,1\n1.0e+01,0,1\n").names == ("1", "10")


def test_a_name_given_once_holds_for_its_block(read):
    assert read("cell,t,x\na,0,1\n,1,2\n,2,3\nb,0,4\n,1,5\n").lengths.tolist() == [3, 2]


def test_several_columns_may_name_a_track(read):
    assert read("movie,id,t,x\nA,1,0,1\nB,1,0,2\n", track=["movie", "id"]).names == ("A/1", "B/1")


def test_every_dropped_row_is_on_record_with_its_line(read):
    tracks = read("Title\ntrack,t,x\n1,0,1\n\nNone,1,1\n1,,1\n# note\n1,2,3\n2,0,\nthe end\n\n")
    assert tracks.reading.dropped == {
        "blank": (4,),
        "in no track": (5,),
        "no time": (6,),
        "a comment": (7,),
        "in a track without any position": (9,),
        "text in place of data": (10,),
    }
    assert "Dropped 1 row: no time (line 6)." in tracks.reading.lines()


def test_rows_and_lines_carry_across_blocks(read, monkeypatch):
    monkeypatch.setattr("hybridfilt.data.readers.formats.delimited._BLOCK_CHARACTERS", 64)
    rows = [f'{row},{row},"a\nb"\n' if row % 7 == 0 else f"{row},{row},\n" for row in range(1, 1201)]
    tracks = read("t,x,note\n" + "".join(rows) + ",5,\n")
    assert tracks.position[:, 0].tolist() == list(range(1, 1201))
    assert tracks.reading.dropped == {"no time": (1 + 1200 + 1200 // 7 + 1,)}
