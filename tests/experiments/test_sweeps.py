"""Sweeps on each launcher, their comparison, and TensorBoard's view of them."""

import csv
import gc
import json
import math

import pytest
from hydra._internal.hydra import Hydra
from joblib.externals.loky import get_reusable_executor
from tensorboard.backend.event_processing import data_provider, plugin_event_multiplexer
from tensorboard.context import RequestContext
from tensorboard.plugins import base_plugin
from tensorboard.plugins.hparams import api_pb2, backend_context, list_session_groups

from hybridfilt.experiments.cli.command import main


def read(folder, name="run.json"):
    return [json.loads(path.read_text()) for path in sorted(folder.glob(f"*/{name}"))]


def hparams_tab(folder):
    """The rows that TensorBoard's own back end serves to the HPARAMS tab."""
    multiplexer = plugin_event_multiplexer.EventMultiplexer().AddRunsFromDirectory(str(folder))
    multiplexer.Reload()
    provider = data_provider.MultiplexerDataProvider(multiplexer, str(folder))
    backend = backend_context.Context(base_plugin.TBContext(data_provider=provider))
    request = api_pb2.ListSessionGroupsRequest(slice_size=99, allowed_statuses=[api_pb2.STATUS_SUCCESS])
    return list_session_groups.Handler(RequestContext(), backend, "", request).run().session_groups


@pytest.fixture
def objectives(monkeypatch):
    """What the launcher hands to the sweeper."""
    values, multirun = [], Hydra.multirun

    def spy(*arguments, **options):
        batches = multirun(*arguments, **options)
        values.extend(job.return_value for jobs in batches for job in jobs)
        return batches

    monkeypatch.setattr(Hydra, "multirun", spy)
    return values


def test_a_sweep_is_compared_and_shows_in_hparams(run_command, refusal, toy_study, toy, objectives, capsys):
    arguments = ["-m", *toy_study, "method.lags=1,3"]
    folder = run_command(*arguments)
    errors = [metrics["average"]["error"] for metrics in read(folder, "metrics.json")]
    assert objectives == errors
    assert [record["settings"]["seed"] for record in read(folder)] == [0, 0]
    assert f"one seed: method.lags={(1, 3)[errors.index(min(errors))]} has the lowest" in capsys.readouterr().out
    rows = csv.DictReader((folder / "comparison.csv").read_text().splitlines())
    assert [(row["method.lags"], float(row["error"])) for row in rows] == [("1", errors[0]), ("3", errors[1])]
    assert "data:image/png" in (folder / "comparison.html").read_text()
    shown = {
        row.hparams["method.lags"].number_value: {value.name.tag: value.value for value in row.metric_values}
        for row in hparams_tab(folder)
    }
    assert sorted(row.name for row in hparams_tab(folder)) == ["0/method.lags=1", "1/method.lags=3"]
    assert [shown[lags]["average/error"] for lags in (1, 3)] == pytest.approx(errors)

    assert "holds a sweep" in refusal(*arguments, "hydra.run.dir=run0")
    assert main([*arguments, "hydra.run.dir=run0", "resume=true"]) == 0
    assert (len(toy.calls), objectives[2:]) == (2, errors)
    assert main([*arguments, "hydra.run.dir=run0", "overwrite=true"]) == 0
    assert len(list(folder.rglob("events.*"))) == 2


def test_a_failed_job_does_not_lose_the_others(refusal, toy_study, objectives, tmp_path, capsys):
    arguments = ["fault=bug,null", "seed=7", "objective=-average.count", "hydra.sweep.dir=sweep"]
    assert main(["-m", *toy_study, *arguments]) == 1
    assert "1 of the sweep's jobs failed" in capsys.readouterr().err
    assert objectives == [math.inf, -3]
    assert [record["settings"]["seed"] for record in read(tmp_path / "sweep")] == [7]
    assert "Traceback" in (tmp_path / "sweep" / "0" / "error.txt").read_text()
    assert "a bug in the job" in (tmp_path / "sweep" / "comparison.html").read_text()


def test_a_sweep_over_methods_takes_keys_that_the_default_lacks(run_command, toy_data):
    folder = run_command("-m", *toy_data, "method=choice(toy_fast)", "method.boost=2")
    assert read(folder)[0]["settings"]["method.boost"] == 2


@pytest.mark.slow
def test_ten_jobs_keep_nothing_alive(run_command, toy_data, toy):
    gc.collect()
    gc.freeze()  # makes the collections between the jobs quick
    gc.disable()
    try:
        run_command("-m", *toy_data, "epochs=1", "fault=count", "seed=range(10)")
    finally:
        gc.enable()
        gc.unfreeze()
    assert toy.calls == ["0 alive", 0] * 10


@pytest.mark.parametrize("launcher", ["joblib", pytest.param("submitit_local", marks=pytest.mark.slow)])
def test_parallel_launchers_agree_with_a_single_run(run_command, toy_data, launcher, tmp_path):
    arguments = ["horizon=0,1", "hydra.sweep.dir=sweep", f"hydra/launcher={launcher}"]
    try:
        status = main(["-m", *toy_data, *arguments, *["hydra.launcher.n_jobs=2"] * (launcher == "joblib")])
    finally:
        get_reusable_executor().shutdown()
    assert status == 1
    assert "horizon=0" in (tmp_path / "sweep" / "0" / "error.txt").read_text()
    single = run_command(*toy_data, "horizon=1")
    assert (tmp_path / "sweep" / "1" / "report.html").read_bytes() == (single / "report.html").read_bytes()


def test_compare_takes_any_folder_of_runs(run_command, refusal, toy_study, toy_data, tmp_path, capsys):
    assert "no finished run" in refusal("compare", tmp_path)
    run_command(*toy_study)
    damaged = run_command(*toy_data)
    assert main(["compare", str(tmp_path)]) == 0
    assert "no common objective" in capsys.readouterr().out
    (damaged / "metrics.json").write_text("{")
    assert "damaged" in refusal("compare", tmp_path)
