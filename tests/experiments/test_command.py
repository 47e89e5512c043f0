"""The command line, the files of a run, and users' mistakes."""

import inspect
import json
import os
import subprocess
import sys
from importlib.metadata import version

import pytest
import torch
from hydra.core.override_parser.overrides_parser import OverridesParser
from hypothesis import example, given, settings
from hypothesis import strategies as st
from lightning.pytorch import Trainer
from omegaconf import OmegaConf
from safetensors.torch import load_file

from hybridfilt.experiments.cli.checks import NOT_FOR_TRAINER
from hybridfilt.experiments.cli.command import main
from hybridfilt.experiments.cli.overrides import quote
from hybridfilt.experiments.schema import TrainerArguments


def test_help_and_version_import_nothing_heavy():
    code = (
        "import sys; from hybridfilt.__main__ import main; main(['--help']); main(['--version']);"
        "sys.exit(' '.join({'torch', 'lightning', 'hydra', 'matplotlib', 'numpy'} & set(sys.modules)) or None)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, timeout=60)
    assert (result.returncode, result.stderr) == (0, "")
    assert "Examples:" in result.stdout
    assert result.stdout.endswith(f"hybridfilt {version('hybridfilt')}\n")


def test_a_job_on_a_file_leaves_its_results_and_a_short_account(run_command, toy_data, capfd):
    folder = run_command(*toy_data, "epochs=2", "draw=true", "fault=warning")
    out, err = capfd.readouterr()
    names = {path.name for path in folder.iterdir() if "tfevents" not in path.name}
    assert names == {"metrics.json", "states.csv", "report.html", "model.safetensors", "fit.ckpt", "run.json"}
    assert json.loads((folder / "metrics.json").read_text())["centre"]["mean_x"] == 3
    assert (folder / "states.csv").read_text().splitlines()[:2] == ["track,time,x", "a,0,0"]
    assert load_file(folder / "model.safetensors")["centre"].shape == (2,)
    assert torch.load(folder / "fit.ckpt", weights_only=True)["hybridfilt_format"] == 2
    assert out.startswith(f"Running experiment=toy_data into {folder}\nRead ")
    assert f"3 tracks of {toy_data[0]} were read." in out
    assert out.endswith(f"Report: {folder / 'report.html'}\n")
    assert err == "hybridfilt: Warning: The last track was lost.\n"
    page = (folder / "report.html").read_text()
    assert "The last track was lost." in page
    assert "How the file was read" in page
    assert "&lt;i&gt;.csv" in page
    assert "<i>" not in page


def test_metrics_are_strict_json(run_command, toy_study):
    metrics = json.loads((run_command(*toy_study) / "metrics.json").read_text(), parse_constant=pytest.fail)["average"]
    noise = torch.randn(5, 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    assert metrics["error"] == pytest.approx(float(noise[:, :2].mean(1).abs().mean()))
    assert (metrics["undefined"], repr(metrics["count"])) == (None, "3")


def test_the_same_seed_gives_the_same_files(run_command, toy_data):
    def files(*more):
        torch.rand(3)
        folder = run_command(*toy_data, "epochs=2", *more)
        return {path.name: path.read_bytes() for path in folder.iterdir() if "tfevents" not in path.name}

    first = files("draw=true")
    assert files("draw=true") == first
    assert files("seed=1")["model.safetensors"] != first["model.safetensors"]


def test_any_trainer_argument_wins_over_the_jobs_default(run_command, toy_data, toy, capsys):
    run_command(
        *toy_data, "epochs=9", "trainer.max_epochs=2", "trainer.min_epochs=1", "trainer.enable_progress_bar=true"
    )
    assert toy.calls == [0, 1]
    assert "Epoch 1" in capsys.readouterr().err


def test_runs_get_their_own_dated_folders_and_a_refused_run_leaves_none(refusal, toy_study, tmp_path):
    refusal(*toy_study, "runs=0")
    refusal("-m", *toy_study, "method.lag=1,2")
    assert not list(tmp_path.glob("outputs/*"))
    assert main(toy_study) == main(toy_study) == 0
    assert len(list(tmp_path.glob("outputs/*/*/metrics.json"))) == 2


def test_paths_need_no_quotes(refusal, toy_data, tmp_path):
    os.rename(toy_data[0], "Müller (1).csv")
    assert main([*toy_data[1:], "data.path=Müller (1).csv", "hydra.run.dir=Läufe (2)"]) == 0
    assert (tmp_path / "Läufe (2)" / "states.csv").exists()


@settings(derandomize=True, deadline=None, max_examples=40)
@given(st.text("a \\'\"${}=,(ü", min_size=1))
@example("\\${a}\\")
def test_any_name_survives_hydras_grammar(name):
    value = OverridesParser.create().parse_overrides([f"key={quote(name)}"])[0].value()
    assert OmegaConf.create({"key": value}).key == name


def test_cfg_prints_the_settings_and_runs_nothing(refusal, toy_study, toy, capsys):
    assert main([*toy_study, "runs=7", "--cfg", "job"]) == 0
    assert "runs: 7" in capsys.readouterr().out
    assert toy.calls == []


def test_hydras_flags_and_a_users_own_primary_config(run_command, toy_study, tmp_path, capsys):
    (tmp_path / "mine.yaml").write_text("defaults: [config, _self_]\nruns: ${seed}\nseed: 3\n")
    assert main([*toy_study, "--config-name", "mine", "--cfg", "job", "--resolve"]) == 0
    assert "runs: 3" in capsys.readouterr().out
    assert main([*toy_study, "--info", "defaults"]) == 0
    assert "experiment/toy_study" in capsys.readouterr().out
    folder = run_command(*toy_study, "--config-name=mine", "+depth=1", "method.lags=${depth}", "trainer.logger=true")
    recorded = json.loads((folder / "run.json").read_text())["settings"]
    assert (recorded["runs"], recorded["method.lags"]) == (3, 1)


def test_a_mistyped_objective_keeps_the_results(refusal, toy_study, tmp_path):
    assert "results are kept" in refusal(*toy_study, "objective=average.rmse", "hydra.run.dir=kept")
    assert (tmp_path / "kept" / "metrics.json").exists()


def test_the_schema_knows_each_argument_of_the_trainer():
    assert {*TrainerArguments.__dataclass_fields__, *NOT_FOR_TRAINER} == set(inspect.signature(Trainer).parameters)


@pytest.mark.parametrize(
    ("arguments", "expected"),
    [
        ("horizn=3", "Unknown key 'horizn'. Did you mean 'horizon'?"),
        ("lags=3", "Did you mean 'method.lags'?"),
        ("experimnt=field", "Did you mean 'experiment'?"),
        ("experiment=toy_stdy", "Unknown experiment 'toy_stdy'. Did you mean 'toy_study'?"),
        ("method=toy_slw", "Unknown method 'toy_slw'. Did you mean 'toy_slow'?"),
        ("method=toy_slow", "has no choice of method"),
        ("variant=noisey", "Did you mean 'noisy'?"),
        ("runs=many", "this value of runs: Value 'many'"),
        ("method.lags=1.5", "could not be converted to Integer"),
        ("method.lags=1,3", "add -m"),
        ("horizon=0", "at least 1"),
        ("seed=-1", "seed=-1 is not allowed"),
        ("fit_fraction=1", "leaves nothing to score"),
        ("data.dt=-1", "above 0"),
        ("data.columns=x", "is a group of settings"),
        ("overwrite=maybe", "not a valid bool"),
        ("resume=true", "hydra.run.dir"),
        ("runs=[1", "Cannot read the setting runs=[1"),
        ("runs=${nothing}", "nothing"),
        ("objective=average.eror", "Did you mean 'average.error'?"),
        ("trainer.max_epoch=3", "Did you mean 'trainer.max_epochs'?"),
        ("trainer.max_epochs=few", "this value of trainer.max_epochs"),
        ("trainer.max_time=3", "'max_time': 3"),
        ("experiment=null", "give a name"),
        ("data=tracks.csv", "data.path"),
        ("trainer.devices=0", "devices"),
        ("trainer.strategy=fsdp", "use auto or ddp"),
        ("+method._target_=my.Filter", "Unknown key 'method._target_'"),
        ("+activation=relu", "Unknown key 'activation'"),
        ("~runs", "cannot be removed"),
        ("data.dt=2", "does not use data.dt"),
        ("trainer.precision=32-true", "computes in float64"),
        ("trainer.precision=bf16-mixed", "too coarse"),
        ("trainer.accelerator=mps", "need float64"),
        ("trainer.limit_val_batches=2", "cannot be set"),
        ("trainer.callbacks=stop", "_target_"),
        ("trainer.logger={_target_:torch.nn.Identity}", "takes a Lightning Logger"),
        ("--config-name absent", "no absent.yaml"),
        ("tracks.csv", "simulates its data"),
        ("one.csv two.csv", "Give one file"),
        ("--verbose", "--help"),
    ],
)
def test_a_mistake_gets_one_line(refusal, toy_study, arguments, expected):
    assert expected in refusal(*toy_study, *arguments.split())


def test_mistakes_about_the_file(refusal, toy_data):
    assert "absent.csv" in refusal("absent.csv", *toy_data[1:])
    assert "absent.csv" in refusal("-m", "absent.csv", *toy_data[1:], "seed=1,2")
    assert "does not use runs" in refusal(*toy_data, "runs=3")


@pytest.mark.skipif(torch.cuda.is_available(), reason="this machine has a GPU")
def test_asking_for_an_absent_gpu(refusal, toy_study):
    assert "finds no GPU; use trainer.accelerator=cpu" in refusal(*toy_study, "trainer.accelerator=gpu")


def test_a_bug_keeps_its_traceback(refusal, toy_study, capsys):
    assert main([*toy_study, "fault=bug"]) == 1
    assert "Traceback" in capsys.readouterr().err
