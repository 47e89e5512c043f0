"""Lightning's and torch's own parts act in the command, and the modules train under a user's Trainer."""

import functools
import json
import subprocess
import sys

import lightning
import pandas
import pytest
import torch
from lightning.pytorch.callbacks import EarlyStopping
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

import hybridfilt as hf
from hybridfilt.lightning import HybridModule, TrackDataModule

TINY = {"physics_epochs": 0, "epochs": 2, "steps": 2, "window": 3, "horizon": 1, "warm_up": 1}
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False, "enable_checkpointing": False}

pytestmark = pytest.mark.usefixtures("eager")


def decay(rate=0.7):
    physics = hf.LinearDynamics(nn.Parameter(torch.tensor([[rate]])), 0.01)
    return hf.Model(physics, hf.PositionSensor(1, 0.01), ([0.0], 9.0))


@pytest.fixture(scope="module")
def tracks():
    return hf.Tracks.from_padded(decay().simulate(6, 30, generator=torch.Generator().manual_seed(0)).measurements)


@pytest.fixture
def command(tracks, tmp_path):
    columns = {"track": torch.arange(30).repeat_interleave(6), "time": tracks.time, "x": tracks.position[:, 0]}
    pandas.DataFrame(columns).to_csv(tmp_path / "decay.csv", index=False)
    physics = "physics={_target_: hybridfilt.LinearDynamics, matrix: [[1.0]], noise: 0.1}"
    sizes = ["horizon=1", "warm_up=1", "training.window=3", "training.steps=2", "training.physics_epochs=1"]
    return ["decay.csv", "experiment=train", physics, *sizes]


def test_callbacks_loggers_and_the_optimiser_are_keys(run_command, command):
    folder = run_command(
        *command,
        "trainer.callbacks=[{_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: validation_loss, "
        "min_delta: 99, patience: 2}, "
        "{_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: physics/validation_loss}]",  # not in hybrid
        "trainer.logger={_target_: lightning.pytorch.loggers.CSVLogger}",
        "training.optimizer={_target_: torch.optim.SGD, momentum: 0.5}",
        "training.schedule={_target_: torch.optim.lr_scheduler.StepLR, step_size: 6, gamma: 0.5}",
        "trainer.precision=32-true",
        "activation=relu",
        "position=false",
        "hidden=[2]",
    )
    checkpoint = torch.load(folder / "hybrid.ckpt", weights_only=True)
    network = next(group for group in checkpoint["optimizer_states"][0]["param_groups"] if group["name"] == "network")
    assert (checkpoint["global_step"], network["momentum"], network["lr"]) == (6, 0.5, 0.01)
    assert checkpoint["state_dict"]["estimator.model.dynamics.network.weights"].dtype == torch.float32
    dynamics = hf.load_dynamics(folder / "model.safetensors")
    assert (dynamics.network.activation, dynamics.encoder.weight.tolist()) == ("relu", [0.0])

    [log] = folder.glob("lightning_logs/*/metrics.csv")
    record, curves = json.loads((folder / "run.json").read_text()), EventAccumulator(str(folder)).Reload()
    assert record["objective_name"] == "hybrid.validation_loss"
    assert pandas.read_csv(log)["objective"].max() == pytest.approx(record["objective"])
    assert len(curves.Scalars("1 curves/validation_loss")) == 1 + 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        (["training.optimizer={_target_: torch.optim.SGD, lr: 0.1}"], "set training.rate"),
        (["training.loss=simulation", "trainer.gradient_clip_val=1"], "is for gradients"),
        (["network=mlp", "activation=relu"], "activation has no effect"),
        (["trainer.callbacks={_target_: lightning.pytorch.callbacks.EarlyStopping, monitor: val/loss}"], "Choose from"),
        (["fit_fraction=0.3"], "does not use fit_fraction"),
        (["simulation.rows=9"], "does not use simulation.rows with a file"),
        (["data.test=absent.csv"], "no file absent.csv"),
    ],
)
def test_a_key_that_would_not_act_is_refused(refusal, command, settings, message):
    assert message in refusal(*command, *settings)


def test_dropout_acts_in_training_alone(tracks):
    def trained(share):
        torch.manual_seed(0)
        network = nn.Sequential(nn.Linear(1, 4), nn.Dropout(share), nn.Linear(4, 1))
        return hf.train(tracks, physics=decay(1.0).dynamics, network=network, freeze=["physics"], **TINY)

    without, with_dropout = (trained(share).histories["physics and network"] for share in (0.0, 0.9))
    assert without[0] == with_dropout[0]
    assert without[-1] != with_dropout[-1]


@pytest.mark.parametrize("loss", ["forecast", "simulation"])
def test_a_users_own_trainer_learns_the_rate(tracks, loss):
    plateau = {"schedule": functools.partial(torch.optim.lr_scheduler.ReduceLROnPlateau, patience=0)}
    module = HybridModule(decay(1.0), loss=loss, freeze=["*.noise"], **plateau if loss == "forecast" else {})
    data = TrackDataModule(tracks, horizon=1, warm_up=1, window=6, steps=5)
    trainer = lightning.Trainer(max_epochs=6, callbacks=[EarlyStopping("validation_loss", patience=1)], **QUIET)
    trainer.fit(module, data)
    assert module.model.dynamics.matrix.item() == pytest.approx(0.7, abs=0.05)
    assert trainer.test(module, data, verbose=False)[0]["forecast_rmse"] < 0.25


def test_a_mistake_is_refused_before_torch_is_imported_and_the_library_needs_no_lightning(tmp_path):
    mistakes = [["absent.csv"], ["horizn=3"], ["trainer.max_epoch=3"], ["code=nowhere.py"], ["trainer.max_epochs=3"]]
    mistakes += [["-m", "horizn=1,2"], ["model=absent.safetensors"]]
    code = (
        f"import sys; from hybridfilt.__main__ import main; assert all(map(main, {mistakes}));"
        "assert not {'torch', 'numpy'} & set(sys.modules); from hybridfilt import train;"
        "assert not {'lightning', 'matplotlib'} & set(sys.modules)"
    )
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, cwd=tmp_path, timeout=120)
    assert (result.returncode, result.stderr.count("\n")) == (0, len(mistakes)), result.stderr
