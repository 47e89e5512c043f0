import json

import numpy as np
import pandas as pd
import pytest
import torch
from torch.nn.utils import parameters_to_vector

import hybridfilt as hf

FORECASTS = ["forecast_x", "forecast_y"]


def swing(rows=200):
    """A pendulum in the plane, which constant velocity forecasts badly."""
    time = np.arange(rows) * 0.1
    clean = np.stack([np.sin(1.5 * time), 2 * np.cos(2.1 * time)], 1)
    noisy = clean + 0.005 * np.random.default_rng(0).normal(size=clean.shape)
    return pd.DataFrame({"time": time, "x": noisy[:, 0], "y": noisy[:, 1]})


@pytest.fixture
def track(run_command, tmp_path):
    def run(table, *arguments):
        table.to_csv(tmp_path / "input.csv", index=False)
        folder = run_command("input.csv", *arguments)
        return pd.read_csv(folder / "states.csv"), json.loads((folder / "metrics.json").read_text()), folder

    return run


def test_the_network_beats_the_physics_whatever_the_units_and_without_later_rows(track):
    table = swing()
    states, metrics, folder = track(table)
    assert list(states)[:7] == ["track", "time", "x", "y", "vx", "vy", "std_x"]
    errors = states[FORECASTS].to_numpy()[100:-5] - table[["x", "y"]].to_numpy()[105:]
    assert metrics["ap_apbm"]["forecast_rmse"] == pytest.approx(np.sqrt((errors**2).sum(1).mean()))
    assert metrics["ap_apbm"]["forecast_rmse"] < 0.4 * metrics["physics_tuned"]["forecast_rmse"]
    # The linear taps alone would pass that, so the network is also scored without them.
    learner = hf.load(folder / "tracker.safetensors").learner
    alone = hf.evaluate(learner, hf.read_tracks(folder.parent / "input.csv"), rivals=False)["model"]
    assert alone["forecast_rmse"] < 0.5 * metrics["physics_tuned"]["forecast_rmse"]
    assert np.abs(states.vx - 1.5 * np.cos(1.5 * table.time))[100:].mean() < 0.1

    other = table * [60, 1000, 1000] + [0, 5e6, -3e5]
    other.loc[170:, "x"] += 4000
    moved = (track(other)[0][FORECASTS] - [5e6, -3e5]) / 1000
    np.testing.assert_allclose(moved[:170], states[FORECASTS][:170], atol=1e-5)

    dynamics = hf.load_dynamics(folder / "model.safetensors")
    history = dynamics.state_from(states[["x", "y", "vx", "vy"]].to_numpy())
    with pytest.warns(hf.FilterWarning, match="pass dt=0.1"):
        dynamics(history)
    for _ in range(5):
        history = dynamics(history, 0.1).detach()
    np.testing.assert_allclose(
        history[:2], states[FORECASTS].iloc[-1], atol=0.1 * metrics["physics_tuned"]["forecast_rmse"]
    )

    short = track(swing(40), f"model={folder / 'model.safetensors'}", "fit_fraction=0.6")[1]
    assert short["ap_apbm"]["forecast_rmse"] < 0.7 * short["physics_tuned"]["forecast_rmse"]


def test_the_command_the_library_and_the_saved_tracker_agree(track, tmp_path):
    table = swing()
    table.loc[[30, 130], "x"] += 25
    table.loc[150, "y"] = np.nan
    states, metrics, folder = track(table.drop([160, 161]))
    tracks = hf.read_tracks(tmp_path / "input.csv")
    for tracker in (hf.fit(tracks), hf.load(folder / "tracker.safetensors")):
        result, smoothed = tracker(tracks, horizon=5), tracker.smooth(tracks)
        found = {"": result.mean, "forecast_": result.forecast, "forecast_std_": result.forecast_std}
        for prefix, values in (found | {"smoothed_": smoothed.mean, "smoothed_std_": smoothed.std}).items():
            np.testing.assert_allclose(states[[f"{prefix}x", f"{prefix}y"]], values[0, :, :2], atol=1e-6)
    np.testing.assert_allclose(states.forecast_time, [*states.time[5:], 20.0, 20.1, 20.2, 20.3, 20.4])
    assert {"standing_still", "alpha_beta", "constant_acceleration", "ridge"} < set(metrics)


def test_a_fixed_lead_on_dates(track):
    table = swing(60).assign(time=pd.date_range("2024-01-01", periods=60, freq="10s").astype(str))
    states = track(table, "lead=25", "method=physics")[0]
    leads = pd.to_datetime(states.forecast_time, format="mixed") - pd.to_datetime(states.time)
    assert (leads == pd.Timedelta("25s")).all()
    np.testing.assert_allclose(states.forecast_x, states.x + 25 * states.vx, atol=1e-9)


def test_parts_are_chosen_by_name_and_a_saved_model_runs_the_named_method(track, refusal):
    table = swing(90)
    states, _, folder = track(table, "physics=coordinated_turn", "filter=extended", "network.hidden=2", "method=apbm")
    tracker = hf.load(folder / "tracker.safetensors")
    assert "turn_rate" in states
    assert type(tracker.physics) is hf.ExtendedKalmanFilter
    assert tracker.learner.model.dynamics.network.hidden == 2
    assert "p_agile" in track(table, f"model={folder / 'model.safetensors'}", "method=imm")[0]
    assert "does not use physics" in refusal("experiment=ar3", "physics=damped")
    assert "no use for hidden" in refusal("input.csv", "method=imm", "network.hidden=2")


def test_the_objective_owes_nothing_to_the_scored_rows_and_unused_keys_are_named(track, capsys, monkeypatch):
    monkeypatch.setattr("hybridfilt.experiments.processes.world_size", lambda: 2)
    table = swing(60).assign(u=1.0)
    _, first, folder = track(table, "method=imm", "data.columns.input=[u]", f"code={__file__}")
    warned = capsys.readouterr().err
    assert "the inputs are not used" in warned
    assert "is not used, because no _target_" in warned
    assert "shares no work" in warned
    table.loc[30:, "x"] += 1
    second = track(table, "method=imm")[1]
    assert json.loads((folder / "run.json").read_text())["objective_name"] == "imm.validation_rmse"
    assert first["imm"]["validation_rmse"] == pytest.approx(second["imm"]["validation_rmse"])
    assert first["imm"]["forecast_rmse"] != pytest.approx(second["imm"]["forecast_rmse"])


def test_a_saved_hybrid_with_its_own_sensor_learns_online(track, tmp_path):
    network = hf.MLP(4, 2, 4, spread=0.01, skip=True, generator=torch.Generator().manual_seed(0))
    dynamics = hf.HybridDynamics(hf.ConstantVelocity(2, 1.0), network)
    hf.save(
        hf.Model(dynamics, hf.LinearSensor(torch.eye(2, 4), 1e-4), ([0, 2, 0, 0], 1.0)), tmp_path / "own.safetensors"
    )
    learned = hf.load_dynamics(track(swing(120), "model=own.safetensors")[2] / "model.safetensors")
    assert not torch.allclose(learned.network.weights, network.weights)


@pytest.mark.slow
def test_real_ranges(run_command, shared_data):
    path, columns = shared_data / "uwb" / "nlos_b4.csv", "data.columns"
    given = [f"{columns}.measurement=[range]", f"{columns}.station=[anchor_x,anchor_y,anchor_z]"]
    states, truth = pd.read_csv(run_command(path, "sensor=range", *given) / "states.csv"), pd.read_csv(path)
    for prefix, most in (("", 0.75), ("smoothed_", 0.62)):
        errors = states[[f"{prefix}x", f"{prefix}y"]].to_numpy() - truth[["true_x", "true_y"]].to_numpy()
        assert np.sqrt((errors[truth.scored == 1] ** 2).sum(1).mean()) < most


def test_where_the_physics_is_right_it_stands(track):
    model = hf.Model(hf.ConstantVelocity(1, 1.0), hf.PositionSensor(1, 1.0), ([0, 0], 1))
    positions = model.simulate(300, generator=torch.Generator().manual_seed(0)).measurements[:, 0]
    states, metrics, folder = track(pd.DataFrame({"time": range(300), "x": positions}))
    first = hf.load(folder / "tracker.safetensors").learner.model.dynamics.network
    last = hf.load_dynamics(folder / "model.safetensors").network
    assert not torch.allclose(*map(parameters_to_vector, (first.parameters(), last.parameters())), atol=1e-3)
    assert states.trust.nunique() > 100  # the network's forecast was weighed anew, row by row
    assert metrics["ap_apbm"]["forecast_rmse"] <= 1.02 * metrics["physics_tuned"]["forecast_rmse"]
    assert metrics["physics_tuned"]["nis_mean"] == pytest.approx(1, abs=0.35)


def test_outliers_do_not_reach_the_states(track):
    table, spikes = swing(), [30, 75, 130, 171]
    table.loc[spikes, "x"] += 25
    states = track(table, "method=apbm")[0]
    assert states.index[states.outlier == 1].tolist() == spikes
    assert np.abs(states.x - swing().x).max() < 0.1


@pytest.mark.parametrize("method", ["ag_apbm", "physics", "imm", "mafimme", "noise_bank", "particle"])
def test_every_method_takes_ragged_tracks_with_gaps(track, method):
    parts = [swing(rows).assign(track=name) for name, rows in (("<b>long</b>", 100), ("one", 1), ("short", 8))]
    table = pd.concat(parts, ignore_index=True).drop([60, 61])
    table.loc[70, "y"] = np.nan
    states, metrics, folder = track(table, f"method={method}", "horizon=2")
    assert len(states) == len(table)
    assert {"smoothed_x", "smoothed_std_vy", "forecast_std_y"} < set(states)
    assert np.isfinite(states.drop(columns="track").to_numpy(float)).all()
    assert np.nanmax(np.abs(states[["x", "y"]].to_numpy() - table[["x", "y"]].to_numpy())) < 0.3
    most = 0.5 if method == "ag_apbm" else 1.02  # only APBM can learn the swing; the banks must do no harm
    assert metrics[method]["forecast_rmse"] < most * metrics["physics_tuned"]["forecast_rmse"]
    assert ("log_likelihood" in metrics[method]) == (method != "mafimme")
    if method not in ("ag_apbm", "physics"):
        np.testing.assert_allclose(states.filter(regex="^p_").sum(axis=1), 1)
    assert "<b>" not in (folder / "report.html").read_text()
    saved = hf.load(folder / "model.safetensors")
    assert getattr(saved, "dynamics", saved).names == ("x", "y", "vx", "vy")


def test_a_control_input_reaches_the_network(track):
    push = np.random.default_rng(0).normal(size=200).repeat(3)[:300]
    velocity = np.r_[0, push.cumsum()[:-1]]
    table = pd.DataFrame({"time": range(300), "x": np.r_[0, (velocity + push / 2).cumsum()[:-1]], "u": push})
    table["x"] += 0.05 * np.random.default_rng(1).normal(size=300)
    metrics = track(table, "data.columns.input=u", "horizon=1", "method=apbm")[1]
    assert metrics["apbm"]["forecast_rmse"] < 0.9 * metrics["physics_tuned"]["forecast_rmse"]


def test_an_absent_frame_makes_a_longer_step(track):
    frames = np.array([0, 1, 2, 3, 6])
    states = track(pd.DataFrame({"frame": frames, "x": 2.0 * frames}), "horizon=1", "fit_fraction=0.8")[0]
    assert states.vx.iloc[-1] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize("positions", [[1.0], [1.0, 2.0], [3.0] * 100])
def test_too_little_motion_is_said_and_no_row_is_lost(track, positions):
    states, _, folder = track(pd.DataFrame({"time": range(len(positions)), "x": positions}))
    np.testing.assert_allclose(states.x, positions, atol=0.05)
    assert "too short or too still" in (folder / "report.html").read_text()


@pytest.mark.slow
def test_a_real_flight(run_command, shared_data):
    metrics = json.loads((run_command(shared_data / "euroc" / "V102_20Hz.csv") / "metrics.json").read_text())
    assert metrics["ap_apbm"]["forecast_rmse"] < 0.48 * 0.0457
    assert 0.83 < metrics["ap_apbm"]["coverage"] < 0.96
