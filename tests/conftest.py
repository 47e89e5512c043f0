"""Fixtures for all tests."""

import itertools
from pathlib import Path

import pytest
import torch

from hybridfilt.experiments.cli.command import main

torch.set_num_threads(1)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real recordings, which are not part of the project."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real recordings are not in ../shared/data")
    return folder


@pytest.fixture
def run_command(tmp_path, monkeypatch):
    """``run_command("flight.csv", "horizon=3")`` runs the command in ``tmp_path`` and returns its run's folder."""
    monkeypatch.chdir(tmp_path)
    numbers = itertools.count()

    def run(*arguments):
        folder = f"run{next(numbers)}"
        assert main([*map(str, arguments), f"hydra.run.dir={folder}"]) == 0
        return tmp_path / folder

    return run


@pytest.fixture
def refusal(tmp_path, monkeypatch, capsys):
    """``refusal("horizon=0")`` runs a command that must fail with one line, and returns the line."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        capsys.readouterr()
        status = main(list(map(str, arguments)))
        lines = capsys.readouterr().err.splitlines()
        assert status != 0
        assert len(lines) == 1, "\n".join(lines)
        return lines[0]

    return run
