"""Training by simulation finds plants whose equations are known."""

import dataclasses
import json

import numpy as np
import pandas
import pytest
import torch
from scipy import signal

import hybridfilt as hf
from hybridfilt import native
from hybridfilt.data.scenarios import drive
from hybridfilt.learning.identification.linear import FromData, linear_model
from tests.filters.zoo import close

POLES = np.array([0.8 + 0.3j, 0.8 - 0.3j])
NOISE = 0.01


def record(rows, seed, saturates=True):
    """A resonance whose input saturates, and acts from the next row on."""
    random = np.random.default_rng(seed)
    inputs = random.normal(size=rows)
    outputs = signal.lfilter([0, 0.2], np.poly(POLES).real, np.tanh(inputs) if saturates else inputs)
    return pandas.DataFrame(
        {"time": np.arange(rows) / 10, "u": inputs, "y": outputs + NOISE * random.normal(size=rows)}
    )


def test_the_command_simulates_a_test_record_through_outliers_and_blanks(run_command, tmp_path):
    training, test = record(600, 0), record(200, 1)
    training.loc[[50, 210, 330], "y"] += 30
    training.loc[100:110, "y"] = np.nan
    training.to_csv("train.csv", index=False)
    test.assign(y=test.y.where(test.index < 20)).to_csv("blind.csv", index=False)
    columns = ["data.columns.measurement=[y]", "data.columns.input=[u]", "data.test=blind.csv", "warm_up=20"]
    sizes = ["hidden=[3]", "training.window=60", "training.epochs=2", "training.physics_epochs=1"]
    folder = run_command(
        "train.csv",
        "experiment=train",
        "physics=state_space",
        "physics.order=2",
        "training.loss=simulation",
        *columns,
        *sizes,
    )
    simulated = pandas.read_csv(folder / "simulation.csv")
    hybrid, linear = ((simulated[name] - test.y)[20:].pow(2).mean() ** 0.5 for name in ("simulated_y", "physics_y"))
    assert hybrid < 2 * NOISE < linear / 4
    assert json.loads((folder / "metrics.json").read_text())["hybrid"]["simulation_rmse"] is None

    model, tracks = hf.load(folder / "model.safetensors"), hf.read_tracks(test, measurement=["y"], input=["u"])
    result = hf.simulate(model, tracks, warm_up=20)
    close(result.outputs[:, 0], torch.tensor(simulated.simulated_y))
    assert result.rmse == pytest.approx(hybrid)
    hf.export(model.dynamics, tmp_path / "plant.pt2", inputs=1)
    exported = torch.export.load(tmp_path / "plant.pt2").module()
    states, inputs = result.states[30:33].detach(), tracks.control[30:33]
    close(exported(states, torch.full((3,), 0.1).double(), inputs), result.states[31:34])


def test_the_order_and_the_poles_of_a_linear_plant_are_found(monkeypatch):
    monkeypatch.setattr("hybridfilt.learning.identification.linear._PATIENCE", 1)
    tracks, trains = hf.read_tracks(record(500, 0, False), measurement=["y"], input=["u"]), torch.arange(500) < 400
    with native.own_ledger(long_run=True):
        physics = linear_model(FromData(), tracks, trains, ~trains).dynamics
    assert (physics.order, physics.feedthrough, physics.integrated) == (2, False, ())
    np.testing.assert_allclose(np.sort(torch.linalg.eigvals(physics.matrix.detach())), np.sort(POLES), atol=0.002)


def test_a_drive_in_closed_loop_is_found_to_integrate():
    tracks = drive.simulate(3000, torch.Generator().manual_seed(0), step=0.004)
    trains = torch.arange(3000) < 2400
    with native.own_ledger(long_run=True):
        model = linear_model(FromData(2, feedthrough=False), tracks, trains, ~trains)
    assert model.dynamics.integrated == ("position",)
    near, far = (
        hf.simulate(model, dataclasses.replace(tracks, position=tracks.position + shift)).errors[50:]
        for shift in (0, 0.1)
    )
    close(near, far, 1e-4)
