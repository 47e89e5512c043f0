"""Fixtures for all tests."""

import gc
import itertools
from pathlib import Path

import pytest
import torch

from hybridfilt import native
from hybridfilt.experiments.cli.command import main
from hybridfilt.experiments.report import plots
from hybridfilt.native import report

torch.set_num_threads(1)
plots.DOTS_PER_INCH = 40  # every figure is still drawn


def pytest_collection_finish():
    """Tracing makes many small objects, and each search for garbage would go through all of torch again."""
    gc.freeze()
    gc.set_threshold(100_000, 20, 100)


@pytest.fixture(scope="session", autouse=True)
def kernel_cache(tmp_path_factory):
    """The tests share a cache of their own, across their processes too."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HYBRIDFILT_CACHE", str((folder.parent if "popen" in folder.name else folder) / "kernels"))
        yield


@pytest.fixture(autouse=True)
def own_ledger():
    """No test's paths depend on the tests before it."""
    with native.own_ledger():
        yield


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "0")


@pytest.fixture
def natively(monkeypatch):
    """Compiles every loop, and fails the test if one that is not too large falls back on the eager path."""
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "always")
    reasons, note = [], report.note
    monkeypatch.setattr(report, "note", lambda loop, reason: (reasons.append(reason), note(loop, reason)))
    yield
    assert all(reason is None or "so large" in reason for reason in reasons), reasons


@pytest.fixture
def path(request):
    """`eager` or `natively`, as `tests.filters.zoo.on_both_paths` chooses."""
    request.getfixturevalue(request.param)
    return request.param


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
