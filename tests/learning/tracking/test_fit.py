"""`fit` and the tracker that it returns, against simulated truth."""

import copy
import math
from dataclasses import replace

import pytest
import torch
from torch import nn

import hybridfilt as hf
from tests.filters.zoo import close


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def rms(errors):
    return float(errors.square().sum(-1).mean().sqrt())


def swinging(rows=300, noise=0.005):
    """A pendulum in the plane at uneven times, which constant velocity forecasts badly."""
    time = (0.1 * (1 + 0.05 * normal(rows, seed=1))).cumsum(0)
    clean = torch.stack([(1.5 * time).sin(), 2 * (2.1 * time).cos()], 1)
    return hf.Tracks(("a",), torch.tensor([rows]), time - time[0], clean + noise * normal(rows, 2)), clean


@pytest.fixture(scope="module")
def fitted():
    tracks, clean = swinging()
    tracks.position[[40, 170, 230], 0] += 25
    tracks.position[200:203], tracks.position[210, 1] = math.nan, math.nan
    return hf.fit(tracks), tracks, clean


def test_it_learns_what_the_physics_misses_and_screens_outliers(fitted):
    tracker, tracks, clean = fitted
    result, physics = tracker(tracks, horizon=5), tracker.fitting.baseline(tracks, horizon=5)
    assert result.outlier[0].nonzero()[:, 0].tolist() == [40, 170, 230]
    errors = [rms(each.forecast[0, 150:-5, :2] - clean[155:]) for each in (result, physics)]
    assert errors[0] < 0.4 * errors[1]
    assert rms(result.mean[0, 150:, :2] - clean[150:]) < 0.02


def test_a_stream_and_a_loaded_file_give_the_sequence(fitted, tmp_path):
    tracker, tracks, _ = fitted
    whole, (rows, dt, _, _) = tracker(tracks, horizon=5), tracks.padded()
    hf.save(tracker, tmp_path / "tracker.safetensors")
    loaded, state = hf.load(tmp_path / "tracker.safetensors").compile(), None
    for time in range(240):
        step = loaded.step(rows[0, time], state, dt=float(dt[0, time]) or 1.0)  # the first dt has no effect
        state = step.state
        close(step.mean, whole.mean[0, time], 1e-6)
        assert step.outlier == whole.outlier[0, time]
    hf.save(loaded, tmp_path / "stream.safetensors", state)
    resumed, state = hf.load_stream(tmp_path / "stream.safetensors")
    ahead = resumed.forecast(state, 5, dt=dt[0, 240:245])
    close(ahead.mean[-1], whole.forecast[0, 239], 1e-6)
    close(ahead.std[-1, :2], whole.forecast_std[0, 239], 1e-6)
    assert resumed.forecast(state, 30, dt=0.1).mean.isfinite().all()
    assert hf.load_dynamics(tmp_path / "stream.safetensors").network.taps.any()


def test_it_runs_eagerly_in_float32_and_keeping_less_alike(fitted, monkeypatch):
    tracker, tracks, _ = fitted
    whole, rows = tracker(tracks, horizon=5), tracks.where(torch.arange(300) < 50)
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "0")
    close(tracker(rows, horizon=5, keep="mean").forecast[:, :45], whole.forecast[:, :45], 1e-7)
    close(tracker(rows, keep="last").mean[:, 0], whole.mean[:, 49], 1e-7)
    close(copy.deepcopy(tracker).float()(rows, horizon=5).forecast[:, :45], whole.forecast[:, :45], 0.05)
    with pytest.raises(hf.InputError, match="control of 0 components"):
        tracker.step([0.0, 0.0], control=[1.0])


def test_no_forecast_uses_a_later_position_and_a_track_starts_anywhere(fitted):
    tracker, tracks, _ = fitted
    position = tracks.position + torch.tensor([3.0, -1.0])
    position[250:] += 7
    moved, plain = (tracker(each, horizon=5) for each in (replace(tracks, position=position), tracks))
    close(moved.mean[0, :250, 2:], plain.mean[0, :250, 2:], 1e-5)
    position[:250] = tracks.position[:250]
    changed = tracker(replace(tracks, position=position), horizon=5)
    assert torch.equal(changed.forecast[0, :250], plain.forecast[0, :250])
    assert torch.equal(changed.forecast_std[0, :250], plain.forecast_std[0, :250])


def test_units_origin_and_north_hardly_change_the_score():
    tracks = swinging(noise=0.02)[0]
    rotation = torch.tensor([[0.6, 0.8], [-0.8, 0.6]], dtype=torch.float64)
    other = replace(tracks, time=60 * tracks.time, position=1000 * tracks.position @ rotation + 5e6)
    plain, changed = (hf.evaluate(hf.fit(each), each)["model"]["forecast_rmse"] for each in (tracks, other))
    assert changed / 1000 == pytest.approx(plain, rel=0.02)


def test_short_tracks_learn_together_and_their_spreads_hold():
    phase, time = 6 * normal(60, 1), torch.arange(24.0)
    circles = torch.stack([(phase + 0.3 * time).cos(), (phase + 0.3 * time).sin()], -1)
    tracks = hf.Tracks.from_padded(circles * (2 + normal(60, 1, 1, seed=1).abs()) + 0.02 * normal(60, 24, 2, seed=2))
    tracker = hf.fit(tracks, horizon=3)
    scores = hf.evaluate({"learned": tracker, "physics": tracker.fitting.baseline}, tracks)
    assert scores["learned"]["forecast_rmse"] < 0.3 * scores["physics"]["forecast_rmse"]
    assert 0.83 < scores["learned"]["coverage"] < 0.99


class Spring(hf.Dynamics):
    def __init__(self):
        super().__init__(["stretch", "rate"], noise=[1e-6, 1e-3])
        self.stiffness = nn.Parameter(torch.tensor(2.0))

    def advance(self, state, dt, control):
        stretch, rate = state.split(1, -1)
        rate = rate + (control - self.stiffness * stretch - 0.3 * rate) * dt
        return torch.cat([stretch + rate * dt, rate], -1)


@pytest.fixture(scope="module")
def spring():
    truth = Spring().requires_grad_(False)
    truth.stiffness.fill_(6.0)
    control = 3 * normal(1, 30, 1).repeat_interleave(10, 1)
    model = hf.Model(truth, lambda state: 2 * state[..., :1] + 5, ([1.0, 0.0], 0.01), sensor_noise=1e-4)
    run = model.simulate(300, 1, dt=0.1, control=control, generator=torch.Generator().manual_seed(0))
    return hf.Tracks.from_padded(run.measurements, 0.1, control), run.states


@pytest.mark.parametrize("method", ["ap_apbm", "physics", "imm", "mafimme", "noise_bank"])
def test_own_physics_and_sensor_with_inputs_are_tuned(spring, method):
    (tracks, states), physics = spring, Spring()
    sensor = hf.FunctionSensor(lambda state: 2 * state[..., :1] + 5, ["volts"], 1.0)
    tracker = hf.fit(tracks, physics=physics, sensor=sensor, method=method)
    assert physics.stiffness == 2.0
    assert tracker.model.dynamics.stiffness == pytest.approx(6.0, rel=0.05)
    assert 0.3e-4 < tracker.model.sensor.noise < 3e-4
    assert rms((tracker(tracks).mean - states)[0, 150:]) < 0.07


def ranging(seed):
    anchors = torch.tensor([[0.0, 0], [20, 0], [0, 20], [20, 20]], dtype=torch.float64) + 1e5
    model = hf.Model(
        hf.ConstantVelocity(2, 0.05), hf.PositionSensor(2, 1.0), ([1e5 + 5 + 20 * seed, 1e5 + 8, 0.3, 0], 0.01)
    )
    path = model.simulate(400, dt=0.05, generator=torch.Generator().manual_seed(seed)).states[:, :2]
    station = anchors.repeat(100, 1)
    ranges = (path - station).norm(dim=-1, keepdim=True) + 0.05 * normal(400, 1, seed=seed)
    ranges[50::37] += 15
    given = {"measurement_names": ("range",), "station": station}
    return hf.Tracks(("tag",), torch.tensor([400]), 0.05 * torch.arange(400).double(), ranges, **given), path


def test_ranges_find_their_start_on_a_new_track_too():
    tracker = hf.fit(ranging(0)[0], sensor="range", method="physics")
    tracks, path = ranging(1)
    filtered, smoothed = (rms(run(tracks).mean[0, 20:, :2] - path[20:]) for run in (tracker, tracker.smooth))
    assert smoothed < 0.7 * filtered < 0.1
    assert tracker(tracks).outlier[0, 50::37].all()


def test_range_and_bearing_from_a_station_with_each_rows_accuracy():
    tracks, path = ranging(0)
    offset, accuracy = path - tracks.station, torch.tensor([[0.02, 0.001], [2.0, 0.1]]).double().repeat(200, 1)
    seen = torch.stack([offset.norm(dim=-1), offset[:, 1].atan2(offset[:, 0])], -1) + accuracy * normal(400, 2)
    tracks = replace(tracks, position=seen, measurement_names=("range", "bearing"), accuracy=accuracy)
    tracker = hf.fit(tracks, sensor="range_bearing", method="physics")
    assert rms(tracker(tracks).mean[0, :, :2] - path) < 0.05
    assert tracker.model.sensor.sensor.noise.noise == pytest.approx(1, rel=0.4)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"method": "im"}, "Did you mean 'imm'"),
        ({"method": "imm", "lags": 3}, "imm has no use for lags"),
        ({"method": "physics", "network": nn.Linear(4, 2)}, "no use for network"),
        ({"physics": lambda state: state}, "FunctionDynamics"),
        ({"sensor": "range"}, "sensor has 1 components"),
        ({"horizon": 2, "lead": 1.0}, "only one"),
        ({"lead": -1}, "above 0"),
        ({"fit_fraction": 2}, "share from 0 to 1"),
        ({"filter": hf.ParticleFilter}, "Gaussian filter or an IMM"),
    ],
)
def test_a_mistake_is_named(arguments, cause):
    with pytest.raises(hf.InputError, match=cause):
        hf.fit(swinging(20)[0], **arguments)


@pytest.mark.slow
def test_smoothing_a_real_flight_with_added_noise(shared_data):
    tracks = hf.read_tracks(shared_data / "euroc" / "V102_20Hz.csv")
    noisy = replace(tracks, position=tracks.position + 0.03 * normal(*tracks.position.shape))
    tracker = hf.fit(noisy)
    filtered, smoothed = (rms(run(noisy).mean[0, :, :3] - tracks.position) for run in (tracker, tracker.smooth))
    assert smoothed < 0.7 * filtered
