"""The job that trains on many tracks."""

import json
import signal
from pathlib import Path

import pandas
import pytest
import torch

import hybridfilt as hf
from hybridfilt.data.scenarios import drag
from hybridfilt.experiments.cli.command import main
from hybridfilt.experiments.jobs.train.epochs import Epochs
from tests.filters.zoo import close

BRIEF = ["experiment=train", "training.physics_epochs=1", "training.epochs=3", "training.steps=3", "training.window=7"]


def metrics(folder):
    return json.loads((folder / "metrics.json").read_text())


def flights(count=8, **options):
    tracks = drag.simulate(count, torch.Generator().manual_seed(0), **{"rows": 18} | options)
    columns = {"track": torch.arange(count).repeat_interleave(tracks.lengths), "time": tracks.time}
    return pandas.DataFrame(columns | dict(zip("xyz", tracks.position.T, strict=True)))


def weights(folder):
    return hf.load(folder / "model.safetensors").state_dict()


@pytest.fixture(scope="module")
def brief(tmp_path_factory):
    """A file of flights, and the folder of a brief run on it."""
    folder = tmp_path_factory.mktemp("train")
    flights().to_csv(folder / "flights.csv", index=False)
    assert main([str(folder / "flights.csv"), *BRIEF, "hidden=[4,4]", f"hydra.run.dir={folder / 'run'}"]) == 0
    return folder / "flights.csv", folder / "run"


def test_the_network_halves_the_error_that_unmodelled_drag_causes(run_command):
    options = ["simulation.flights=30", "simulation.rows=36", "training.physics_epochs=2", "training.epochs=6"]
    folder = run_command("experiment=train", "freeze=[physics.drag]", *options)
    found, states = metrics(folder), pandas.read_csv(folder / "states.csv")
    assert found["hybrid"]["forecast_rmse"] < found["physics_fitted"]["forecast_rmse"] / 2
    assert found["physics_fitted"]["forecast_rmse"] < found["physics_tuned"]["forecast_rmse"]
    assert {"x", "vz", "std_y", "forecast_z"} <= set(states)
    assert states.groupby("track").held_out.min().sum() == 6

    model, track = hf.load(folder / "model.safetensors"), drag.simulate(1, torch.Generator().manual_seed(9)).padded()
    learner = hf.APBM(model, anchor="start", weight_variance=1e-6, weight_noise=0.0)
    online, fixed = (
        each(track.measurements[:, :20], dt=track.dt[:, :20]) for each in (learner, hf.CubatureFilter(model))
    )
    close(online.mean[:, -1, :3], fixed.mean[:, -1, :3], 1e-3)


def test_the_score_is_that_of_the_held_out_forecasts_in_the_states_file(brief):
    measured, states = pandas.read_csv(brief[0]), pandas.read_csv(brief[1] / "states.csv")
    later = measured.groupby("track")[["x", "y", "z"]].shift(-5)
    squares = (states[["forecast_x", "forecast_y", "forecast_z"]].to_numpy() - later) ** 2
    scored = squares[(states.held_out == 1) & (states.groupby("track").cumcount() >= 4)].dropna()
    assert metrics(brief[1])["hybrid"]["forecast_rmse"] == pytest.approx(scored.sum(axis=1).mean() ** 0.5)
    assert hf.load_metadata(brief[1] / "model.safetensors")["dt"] == pytest.approx(0.02)


def test_neither_units_nor_held_out_tracks_change_what_is_learned(brief, run_command):
    table, states = pandas.read_csv(brief[0]), pandas.read_csv(brief[1] / "states.csv")
    table.loc[states.held_out == 1, "z"] *= -3
    table[["x", "y", "z"]] = table[["x", "y", "z"]] * 1000 + 5e6
    table.assign(time=table.time * 60).to_csv("other.csv", index=False)
    other = pandas.read_csv(run_command("other.csv", *BRIEF, "hidden=[4,4]") / "states.csv")
    seen = states.held_out == 0
    assert ((other.forecast_z[seen] - 5e6) / 1000 - states.forecast_z[seen]).abs().max() < 1e-4


@pytest.mark.slow
def test_two_processes_learn_what_one_does(brief, run_command):
    folder = run_command(brief[0], *BRIEF, "hidden=[4,4]", "trainer.devices=2", "trainer.strategy=ddp")
    torch.testing.assert_close(weights(folder), weights(brief[1]), rtol=1e-6, atol=1e-9)


def test_an_interrupted_run_resumes_from_checkpoints_that_hold_no_code(brief, tmp_path, monkeypatch):
    command, epochs = [str(brief[0]), *BRIEF, "hidden=[4,4]", f"hydra.run.dir={tmp_path}"], []
    start = Epochs.on_train_epoch_start

    def interrupting(stage):
        epochs.append((stage.stage.name, stage.current_epoch))
        if len(epochs) == 3:
            signal.raise_signal(signal.SIGINT)
        start(stage)

    monkeypatch.setattr(Epochs, "on_train_epoch_start", interrupting)
    assert main(command) == 130
    assert main([*command, "resume=true"]) == 0
    assert epochs[3:] == [("hybrid", 1), ("hybrid", 2)]
    assert (tmp_path / "model.safetensors").read_bytes() == (brief[1] / "model.safetensors").read_bytes()
    assert torch.load(tmp_path / "hybrid.ckpt", weights_only=True)["global_step"] == 9


def test_the_library_call_trains_what_the_command_does(brief):
    trained = hf.train(hf.read_tracks(brief[0]), physics_epochs=1, epochs=3, steps=3, window=7, hidden=[4, 4])
    torch.testing.assert_close(trained.model.state_dict(), weights(brief[1]), rtol=1e-7, atol=1e-10)
    assert trained.scores["ridge"]["forecast_rmse"] == pytest.approx(metrics(brief[1])["ridge"]["forecast_rmse"])


@pytest.mark.slow
def test_a_saved_model_trains_on_and_a_bank_trains_named_physics(brief, run_command):
    further = run_command(brief[0], *BRIEF, f"model={brief[1] / 'model.safetensors'}", "training.physics_epochs=0")
    assert metrics(further)["hybrid"]["forecast_rmse"] < 1.05 * metrics(brief[1])["hybrid"]["forecast_rmse"]
    tracks = hf.read_tracks(brief[0])
    options = {"physics_epochs": 0, "epochs": 3, "steps": 4, "hidden": 2}
    trained = hf.train(
        tracks, physics="damped", filter=lambda model: hf.noise_bank(hf.CubatureFilter(model), (1, 9)), **options
    )
    assert isinstance(trained.filter, hf.IMM)
    assert trained.histories["physics and network"][-1] < trained.histories["physics"][0] - 0.1


@pytest.mark.slow
def test_a_random_walk_stops_early_and_ends_no_worse_than_the_physics(run_command):
    walk = torch.randn(200, generator=torch.Generator().manual_seed(0)).cumsum(0)
    pandas.DataFrame({"time": range(200), "x": walk}).to_csv("walk.csv", index=False)
    folder = run_command("walk.csv", *BRIEF, "training.epochs=50", "training.patience=1", "memory=2")
    found = metrics(folder)
    assert found["hybrid"]["forecast_rmse"] < 1.1 * found["physics_tuned"]["forecast_rmse"]
    assert pandas.read_csv(folder / "states.csv").held_out.tolist() == [0] * 160 + [1] * 40
    assert torch.load(folder / "hybrid.ckpt", weights_only=True)["epoch"] < 40


@pytest.mark.slow
def test_a_floor_is_found(run_command):
    flights(10, rows=40, dt=0.04, bounce=0.7).eval("z = 2 - z").to_csv("balls.csv", index=False)
    folder = run_command("balls.csv", *BRIEF, "training.epochs=0", "training.steps=20")
    physics = hf.load_dynamics(folder / "model.safetensors").physics
    assert abs(physics.floor[2] - 2) < 0.05
    assert physics.normal[2] < 0
    assert metrics(folder)["hybrid"]["forecast_rmse"] < metrics(folder)["physics_tuned"]["forecast_rmse"] / 2


OWN = """
import torch, hybridfilt
def network():
    return torch.nn.Sequential(torch.nn.Linear(6, 4), torch.nn.Tanh(), torch.nn.Linear(4, 3))
"""


def test_own_parts_train_by_likelihood_and_what_is_frozen_stays(brief, run_command):
    Path("own_network.py").write_text(OWN)
    physics = "physics={_target_: hybridfilt.DampedMotion, dimensions: 3, noise: 5.0, damping: 0.1}"
    options = ["network={_target_: own_network.network}", "learn=[physics.damping]", "freeze=[physics.noise]"]
    folder = run_command(
        brief[0],
        *BRIEF,
        physics,
        *options,
        "training.loss=likelihood",
        "training.filter=extended",
        "training.rate=0.2",
        "training.steps=8",
    )
    dynamics = hf.load_dynamics(folder / "model.safetensors")
    assert isinstance(dynamics.network, torch.nn.Sequential)
    assert dynamics.physics.noise == 5.0
    assert dynamics.physics.damping > 0.1
    assert metrics(folder)["hybrid"]["log_likelihood"] > metrics(folder)["physics_tuned"]["log_likelihood"]


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("horizon=30", "lower horizon=30"),
        ("held_out=0.9", "nothing to train on"),
        ("training.loss=forcast", "Did you mean 'forecast'"),
        ("freeze=[physics.grav]", "Did you mean 'physics.gravity'"),
        ("physics=Tanks", "_target_"),
        ("physics={_target_: nowhere.Tanks}", "set code"),
        ("physics={_target_: torch.nn.Identity}", "FunctionDynamics"),
        ("network={_target_: torch.nn.Linear, in_features: 2, out_features: 3}", "encoder gives 6 features"),
    ],
)
def test_a_mistake_gets_one_line(brief, refusal, setting, message):
    assert message in refusal(brief[0], "experiment=train", "training.physics_epochs=0", setting)
