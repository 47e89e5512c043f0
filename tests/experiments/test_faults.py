"""Interruptions and full disks leave no half-written result, and no run overwrites another unasked."""

import json
import multiprocessing
import os
import signal
from pathlib import Path

import pytest

from hybridfilt.experiments.cli.command import main
from hybridfilt.experiments.cli.folder import RunFolder, locked

HERE = "hydra.run.dir=run0"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir() if not path.name.startswith(".")}


def publish(path, **files):
    folder = RunFolder(path, {"hybridfilt": "0", "settings": {}}, overwrite=True, resume=False)
    with folder.working():
        for name, text in {"metrics.json": files["model"], **files}.items():
            (folder.workspace / name).write_text(text)
        folder.publish({})


def test_overwriting_must_be_asked_for_and_spares_other_files(run_command, refusal, toy_data, toy_study, tmp_path):
    (tmp_path / "run0").mkdir()
    (tmp_path / "run0" / "notes.txt").write_text("mine")
    folder = run_command(*toy_data)
    before = contents(folder)
    assert "overwrite=true" in refusal(*toy_study, HERE)
    assert contents(folder) == before
    assert main([*toy_study, HERE, "overwrite=true"]) == 0
    assert {name.partition(".")[0] for name in contents(folder)} == {"notes", "metrics", "report", "run", "events"}
    assert len(list(folder.iterdir())) == 5


def test_a_users_file_with_the_name_of_a_result_is_safe(refusal, toy_data, tmp_path):
    (tmp_path / "model.safetensors").write_text("mine")
    assert "already holds model.safetensors" in refusal(*toy_data, "hydra.run.dir=.")
    assert (tmp_path / "model.safetensors").read_text() == "mine"
    assert not (tmp_path / "metrics.json").exists()


def test_two_runs_cannot_share_a_folder(refusal, toy_study, tmp_path):
    with locked(tmp_path / "run0"):
        assert "Another run" in refusal(*toy_study, HERE, "overwrite=true")


def test_a_folder_that_cannot_be_made(refusal, toy_study, tmp_path):
    (tmp_path / "file").touch()
    assert "Cannot use file/run" in refusal(*toy_study, "hydra.run.dir=file/run")


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs Linux's /dev/full")
def test_a_full_disk_spares_the_earlier_run(run_command, refusal, toy_data):
    folder = run_command(*toy_data)
    before = contents(folder)
    assert "No space left" in refusal(*toy_data, HERE, "overwrite=true", "seed=1", "fault=full")
    assert contents(folder) == before
    assert len(list(folder.iterdir())) == len(before)


def test_a_killed_run_leaves_no_result_and_no_lock(refusal, toy_data, tmp_path):
    process = multiprocessing.get_context("fork").Process(target=main, args=([*toy_data, HERE, "fault=kill"],))
    process.start()
    process.join(120)
    process.kill()
    assert process.exitcode == -signal.SIGKILL
    assert (tmp_path / "run0" / ".unfinished" / "model.safetensors").exists()
    assert contents(tmp_path / "run0") == {}
    assert main([*toy_data, HERE]) == 0


@pytest.mark.parametrize("stop_at", range(1, 5))
def test_a_kill_among_the_renames_is_made_good(tmp_path, monkeypatch, stop_at):
    publish(tmp_path, model="old", extra="old")
    replace, calls = os.replace, []

    def dying(source, target):
        calls.append(target)
        if len(calls) == stop_at:
            raise SystemExit
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", dying)
        with pytest.raises(SystemExit):
            publish(tmp_path, model="new")
    if "metrics.json" in (found := contents(tmp_path)):
        assert found["metrics.json"] == found["model"] == found["extra"] == b"old"
    RunFolder(tmp_path, {}, overwrite=False, resume=False)
    found = contents(tmp_path)
    assert sorted(json.loads(found.pop("run.json"))["files"]) == sorted([*found, "run.json"])
    assert set(found.values()) == {b"old" if stop_at == 1 else b"new"}


@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupted_run_resumes_to_the_same_model(run_command, refusal, toy_data, toy, monkeypatch, capsys, name):
    arguments = [*toy_data, "epochs=4", "hydra.run.dir=stopped"]
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background shell ignores it
    with monkeypatch.context() as patch:
        patch.setenv("TOY_SIGNAL", name)
        status = main(arguments)
    assert signal.signal(signal.SIGINT, handler) is signal.default_int_handler
    assert status == 128 + getattr(signal, name)
    [line] = capsys.readouterr().err.splitlines()
    assert "resume=true" in line
    assert contents(Path("stopped")) == {}
    assert "resume=true" in refusal(*arguments)
    assert "seed=0" in refusal(*arguments, "resume=true", "seed=1")
    checkpoint = Path("stopped/.unfinished/fit.ckpt")
    content = checkpoint.read_bytes()
    checkpoint.write_bytes(content[:-200])
    assert "fit.ckpt is damaged" in refusal(*arguments, "resume=true")
    checkpoint.write_bytes(content)
    assert main([*arguments, "resume=true"]) == 0
    assert main([*arguments, "resume=true"]) == 0  # nothing is left to do
    assert toy.calls == [0, 1, 2, 3]
    whole = contents(run_command(*toy_data, "epochs=4"))
    assert contents(Path("stopped"))["model.safetensors"] == whole["model.safetensors"]
