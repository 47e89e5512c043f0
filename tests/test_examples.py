"""The examples, run as their docstrings say but with less training."""

import json
import runpy
from pathlib import Path

import pytest
import torch

import hybridfilt as hf

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.mark.slow
def test_mpc_steers_a_vehicle_through_a_loaded_model(run_command):
    mpc = runpy.run_path(str(EXAMPLES / "mpc.py"))
    mpc["record"]("drives.csv")
    options = ["position=false", "training.physics_epochs=1", "training.epochs=5", "training.window=8"]
    folder = run_command("drives.csv", "experiment=train", "data.columns.input=[thrust_x,thrust_y]", *options)
    nominal = hf.ConstantVelocity(2, 1.0, control_matrix=2 * torch.eye(2))
    learned, guessed = (
        (mpc["steer"](dynamics)[-1] - mpc["GOAL"]).norm()
        for dynamics in (hf.load_dynamics(folder / "model.safetensors"), nominal)
    )
    assert learned < 0.7 * guessed


def test_the_imu_example_finds_an_orientation_that_starts_30_degrees_off():
    filtered, smoothed = runpy.run_path(str(EXAMPLES / "imu.py"))["main"](rows=400)
    assert max(filtered, smoothed) < 3


@pytest.mark.slow
def test_the_tanks_learn_what_their_physics_misses(run_command, shared_data):
    data, code = shared_data / "tanks" / "cascaded_tanks_dataBenchmark.csv", EXAMPLES / "tanks"
    options = ["training.physics_epochs=2", "training.epochs=2"]
    folder = run_command(data, "--config-dir", code, "experiment=tanks", f"code={code}", *options)
    metrics = json.loads((folder / "metrics.json").read_text())
    assert metrics["hybrid"]["simulation_rmse"] < min(0.25, 0.8 * metrics["physics_tuned"]["simulation_rmse"])
    with pytest.raises(hf.InputError, match="your own Tanks"):
        hf.load(folder / "model.safetensors")
