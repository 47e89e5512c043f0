"""Files beyond the limits are refused before they cost much."""

import io

import openpyxl
import pandas as pd
import pytest

from hybridfilt.core.errors import InputError
from hybridfilt.data import read_tracks
from hybridfilt.data.readers.common import limits


def sheet(**cells):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for place, value in {"A1": "t", "B1": "x", "A2": 0, "B2": 1, **cells}.items():
        book.active[place] = value
    book.active["XFD900000"].number_format = "0.0"  # a format alone is no content
    book.save(file)
    return file.getvalue()


def test_file_size(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10)
    for name in "ab":
        (tmp_path / f"{name}.csv").write_text("t,x\n0,1\n")
    (tmp_path / "long.log").write_text("t,x\n0,1\n1,2\n")
    assert len(read_tracks(tmp_path / "a.csv")) == 1
    for path in (tmp_path, tmp_path / "long.log"):
        with pytest.raises(InputError, match="limit of 10 bytes"):
            read_tracks(path)


def test_size_when_unpacked(refused, monkeypatch):
    monkeypatch.setattr(limits, "FILE_BYTES", 10_000)
    assert "when unpacked" in refused(sheet(C1="a" * 30_000))


def test_rows(refused, monkeypatch):
    monkeypatch.setattr(limits, "ROWS", 5)
    assert "5 rows" in refused("x\n" + "1\n" * 9)
    assert "5 rows" in refused(pd.DataFrame({"x": range(9)}).to_parquet())


def test_lines_and_columns(refused):
    assert "characters in a line" in refused("1" * (limits.LINE_CHARACTERS + 1))
    assert "columns" in refused("1," * (limits.COLUMNS + 1))
    assert "first 1,000 lines" in refused("words\n" * 1001 + "t,x\n0,1\n")


def test_sheet_grid(read, refused):
    assert read(sheet()).position.tolist() == [[1]]
    assert "grid" in refused(sheet(XFD1048576=1))
    assert "grid" in refused(sheet(XFD1="far", A500000=1))


def test_xml_nesting_and_entities(read, refused):
    point = '<trk><trkseg><trkpt lat="1" lon="1"/></trkseg></trk>'
    assert len(read(f"<gpx>{point}{'<a>' * 63}{'</a>' * 63}</gpx>")) == 1
    assert "nesting" in refused(f"<gpx>{point}{'<a>' * 64}{'</a>' * 64}</gpx>")
    assert "entities" in refused(f'<!DOCTYPE gpx [<!ENTITY a "aaaa"><!ENTITY b "&a;&a;">]><gpx>&b;{point}</gpx>')
    assert "not supported" in refused('<?xml version="1.0"?><svg></svg>')
