import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.learning.tracking.screens import LineScreen, usual_miss
from hybridfilt.learning.tuning import most_likely, tune_physics


def normal(*shape, seed=0):
    return torch.randn(*shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def test_tuning_finds_each_axis_noise_levels():
    model = hf.Model(hf.ConstantVelocity(2, [2.0, 0.01]), hf.PositionSensor(2, [0.5, 0.02]), ([0, 0, 0, 0], 1))
    measurements = model.simulate(1500, 2, dt=0.2, generator=torch.Generator().manual_seed(0)).measurements
    physics, _ = tune_physics(measurements, torch.full((2, 1500), 0.2, dtype=torch.float64), 0.2, 1, 0.2)
    assert physics.noise.tolist() == pytest.approx([2.0, 0.01], rel=0.4)
    assert physics.sensor_noise.tolist() == pytest.approx([0.5, 0.02], rel=0.15)


def test_the_most_likely_factor_is_found_for_each_track():
    best = torch.tensor([0.003, 1.0, 420.0], dtype=torch.float64)
    assert most_likely(lambda factors: -(factors / best).log().square(), 3).tolist() == pytest.approx(
        best.tolist(), rel=0.08
    )


def test_the_screen_takes_out_spikes_and_lets_a_jump_through_after_one_row():
    track = torch.arange(200.0)[None, :, None] + 0.1 * normal(1, 200, 2)
    track[0, 50, 0] += 30
    track[0, 90:92, 1] += torch.tensor([40.0, -25.0])
    track[0, 120:] += 50
    track[0, 150:160] = math.nan
    outliers = LineScreen(1.0, usual_miss(track)).outliers(track, torch.ones(1, 200))
    assert outliers.nonzero()[:, 1].tolist() == [50, 90, 91, 120]
