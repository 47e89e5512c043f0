"""``hybridfilt inspect FILE``."""

import re
import shlex
import subprocess
import sys

import pytest

from hybridfilt.data import inspect_file
from hybridfilt.experiments.cli.command import main

TEXT = "unit;Time (s);lat;lon;alt;speed\n" + "".join(
    f"{n};{t},5;{40 + n},00{t};3,0;100;7\n" for t in range(6) for n in (1, 2)
)


@pytest.fixture
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "herd.csv").write_text(TEXT)
    return "herd.csv"


def test_it_prints_the_librarys_account_and_writes_nothing(file, tmp_path, capsys):
    assert main(["inspect", file, "data.height_unit=ft", "data.columns.time=Time (s)"]) == 0
    printed = capsys.readouterr().out
    assert printed == inspect_file(file, height_unit="ft", time="Time (s)") + "\n"
    for words in ("2 tracks and 12 rows", "Columns without a role: speed.", "30.48", "data.columns.track=unit"):
        assert words in printed
    assert [path.name for path in tmp_path.iterdir()] == [file]


def test_the_keys_that_it_prints_give_the_same_rows(file, capsys):
    account, first_rows, keys = inspect_file(file).split("\n\n")
    assert main(["inspect", file, *shlex.split(" ".join(re.findall(r"(?m)^  (\S+=.*?)  ", keys)))]) == 0
    printed = capsys.readouterr().out.split("\n\n")
    assert printed[1:] == [first_rows, keys + "\n"]
    assert printed[0].splitlines()[1] == account.splitlines()[1]


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([], "inspect takes one file"),
        (["herd.csv", "-m"], "inspect takes one file"),
        (["absent.csv"], "no such file"),
        (["herd.csv", "horizon=3"], "not 'horizon'"),
        (["herd.csv", "data.track=unit"], "Did you mean 'data.columns.track'?"),
        (["herd.csv", "data.columns.position=lat,lon"], "KEY=[a,b]"),
        (["herd.csv", "data.columns.track=who"], "no column 'who'"),
    ],
)
def test_a_mistake_gets_one_line(file, refusal, arguments, words):
    assert words in refusal("inspect", *arguments)


def test_the_package_imports_no_reader_and_inspect_no_lightning(file):
    code = f"""
import sys, hybridfilt.data
assert not {{"pandas", "pyarrow", "pyproj", "python_calamine"}} & set(sys.modules)
from hybridfilt.experiments.cli.command import main
main(["inspect", {file!r}])
assert "lightning" not in sys.modules
"""
    assert "2 tracks" in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
