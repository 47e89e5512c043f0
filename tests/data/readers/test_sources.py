"""Workbooks, Parquet, folders and data in memory."""

import datetime
import math
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
import torch

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks

ROWS = [["track", "t", "x", "y"], [2, 0, 1.125, 2], [2, 1, "3.5", None], [10, 0, 5, 6]]


def workbook(path, **sheets):
    book = openpyxl.Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_the_sheet_with_tracks_is_found_wherever_its_table_starts(tmp_path):
    shifted = [[], [], [None, None, "Title"], *([None, None, *row] for row in [*ROWS, [None, 3, 1, 1]])]
    tracks = read_tracks(workbook(tmp_path / "a.xlsx", Notes=[["dose", "n"], [1, 2]], Data=shifted))
    assert tracks.names == ("2", "10")
    np.testing.assert_equal(tracks.position.numpy(), [[1.125, 2], [3.5, np.nan], [5, 6]])
    assert tracks.reading.dropped == {"in no track": (8,)}


def test_two_sheets_of_tracks_need_a_choice(tmp_path):
    path = workbook(tmp_path / "a.xlsx", Control=ROWS, Treated=ROWS[:2])
    with pytest.raises(InputError, match=r"Control, Treated.*data\.sheet"):
        read_tracks(path)
    with pytest.raises(InputError, match="no sheet 'Other'"):
        read_tracks(path, sheet="Other")
    assert len(read_tracks(path, sheet="treated")) == len(read_tracks(path, sheet=2)) == 1


def test_a_workbook_has_dates(tmp_path):
    start = datetime.datetime(2024, 1, 1, 23, 59, 59)
    rows = [["time", "x"], *([start + datetime.timedelta(seconds=step), 1] for step in (0, 1, 1.5))]
    assert read_tracks(workbook(tmp_path / "a.xlsx", Data=rows)).time.tolist() == [0, 1, 1.5]


def test_an_imaris_xls_is_read_from_its_position_sheet():
    tracks = read_tracks(Path(__file__).parent / "files" / "imaris.xls", dt=30)
    assert tracks.names == ("1000000000", "1000000001")
    assert tracks.position[:, 0].tolist() == [1.5, 3.5, 7]
    assert tracks.time.tolist() == [0, 60, 0]


@pytest.mark.parametrize("suffix", ["xlsx", "xls", "parquet"])
def test_a_damaged_file_is_refused(tmp_path, refused, suffix):
    path = Path(__file__).parent / "files" / "imaris.xls"
    if suffix == "xlsx":
        path = workbook(tmp_path / "a.xlsx", Data=ROWS)
    elif suffix == "parquet":
        pd.DataFrame({"x": np.arange(500.0)}).to_parquet(path := tmp_path / "a.parquet")
    assert "again" in refused(path.read_bytes()[:1500])


def test_a_data_frame_and_its_parquet_file_agree_and_the_frame_is_untouched(tmp_path):
    stamps = pd.to_datetime([1403715524907143170, 1403715524907143168, 1403715524907143169, None], utc=True)
    frame = pd.DataFrame({"cell": pd.Categorical([*"bbab"]), "x": np.float32([1, 2, 3, 4])}, stamps.rename("time"))
    before = frame.copy()
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet"):
        tracks = read_tracks(source)
        assert tracks.position[:, 0].tolist() == [3, 2, 1]
        assert tracks.time.tolist() == [1e-9, 0, 2e-9]
        assert tracks.stamps[0] == "2014-06-25T16:58:44.907143169Z"
    pd.testing.assert_frame_equal(frame, before)


def test_a_data_frame_may_have_mixed_cells_and_a_named_index():
    frame = pd.DataFrame({"particle": [1, "a", None], "frame": [0, 0, 0], "x": [1, "2.5", 3]})
    tracks = read_tracks(frame.set_index("frame", drop=False))
    assert (tracks.names, tracks.position.tolist()) == (("1", "a"), [[1], [2.5]])


def test_arrays():
    path = torch.tensor([[0.5, 7.0], [0.25, 8.0], [2.0, 9.0]])
    assert read_tracks(path, dt=0.1).position.tolist() == path.tolist()
    assert read_tracks(np.column_stack([[0, 1, 3], path])).time.tolist() == [0, 1, 3]
    assert read_tracks(path.expand(4, 3, 2)).lengths.tolist() == [3] * 4
    assert read_tracks({"t": [0, 2], "x": [5, 6]}).time.tolist() == [0, 2]
    for wrong in (None, np.zeros((2, 2, 9)), np.zeros((0, 2)), [[1], [1, 2]], {"t": [0], "x": [1, 2]}, pd.DataFrame()):
        with pytest.raises(InputError):
            read_tracks(wrong)


def test_a_folder_has_a_track_for_each_file(tmp_path):
    (tmp_path / "cell10.csv").write_text("t,x\n1403715524907143168,1\n,2\n")
    (tmp_path / "cell2.TXT").write_text("x\ttime\n3\t1403715524907143170\n4\t1403715524907143169\n")
    (tmp_path / "more.csv").write_text(
        "id,t,x\n1,1403715524907143168,5\n1,1403715524907143169,6\n2,1403715524907143168,7"
    )
    (tmp_path / "README.txt").write_text("Cells.")
    (tmp_path / "._cell2.csv").write_bytes(b"\0\5\26\7")
    tracks = read_tracks(tmp_path)
    assert tracks.names == ("cell2", "cell10", "more/1", "more/2")
    assert tracks.time.tolist()[:3] == [1e-9, 2e-9, 0]
    assert tracks.reading.dropped == {"no time, in cell10.csv": (3,)}
    assert any("README.txt" in line for line in tracks.reading.lines())


def test_a_folder_of_unlike_files_is_refused(tmp_path):
    with pytest.raises(InputError, match="no track files"):
        read_tracks(tmp_path)
    (tmp_path / "a.csv").write_text("t,x (mm)\n0,1\n")
    (tmp_path / "b.csv").write_text("t,x (m)\n0,1\n")
    with pytest.raises(InputError, match=r"b\.csv has 1-D positions in m "):
        read_tracks(tmp_path)
    (tmp_path / "b.csv").write_text("t,x (mm)\n0,1\n1,one\n")
    with pytest.raises(InputError, match=r"b\.csv: line 3"):
        read_tracks(tmp_path)
    with pytest.raises(InputError, match="no such file"):
        read_tracks(tmp_path / "c.csv")


def test_other_measurements_keep_their_names_and_each_rows_station_and_accuracy():
    table = {"time": [2, 0, 1], "range": [5.0, 3.0, 4.0], "bearing (deg)": [180.0, 0.0, 90.0], "u": [30, 10, 20]}
    table |= {"sx": [3, 1, 2], "sy": [6, 4, 5], "sd": [0.3, 0.1, 0.2]}
    tracks = read_tracks(table, measurement=["range", "bearing (deg)"], station=["sx", "sy"], accuracy="sd", input="u")
    assert tracks.axes[0] == "range"
    assert tracks.position[:, 1].tolist() == pytest.approx([0, math.pi / 2, math.pi])
    assert tracks.padded().control[0].tolist() == [[10, 1, 4, 0.1], [10, 2, 5, 0.2], [20, 3, 6, 0.3]]
    with pytest.raises(InputError, match="above 0"):
        read_tracks(table | {"sd": [0.1, 0.0, 0.1]}, measurement="range", accuracy="sd")
    with pytest.raises(InputError, match="only one"):
        read_tracks(table, measurement="range", position="sx")


def test_a_separator_for_what_is_no_text_is_said_to_have_no_effect(tmp_path):
    frame = pd.DataFrame({"t": [0, 1, 2], "x": [1.0, 2.0, 4.0]})
    frame.to_parquet(tmp_path / "a.parquet")
    for source in (frame, tmp_path / "a.parquet", workbook(tmp_path / "a.xlsx", Data=ROWS)):
        assert (
            "data.separator has no effect, as this is no text file." in read_tracks(source, separator=";").reading.notes
        )
