"""What a newcomer gets wrong in the main calls is refused, with its cause."""

import pytest
import torch

import hybridfilt as hf
from hybridfilt.learning.tracking.screens import Gate

MODEL = hf.Model(hf.ConstantVelocity(1, 0.1), hf.PositionSensor(1, 0.01), ([0.0, 0.0], 1.0))
KALMAN = hf.KalmanFilter(MODEL)
TRACKS = hf.Tracks.from_padded(torch.arange(12.0).sqrt().view(1, 12, 1))
HYBRID = hf.Model(hf.HybridDynamics(MODEL.dynamics, hf.MLP(2, 2, 2)), MODEL.sensor, MODEL.prior)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: hf.fit(TRACKS, horizn=2), "Did you mean 'horizon'"),
        (lambda: hf.fit(TRACKS, prior=([0.0, 0.0], None)), "a mean and a covariance"),
        (lambda: hf.train(TRACKS, prior=[0.0, 0.0, 1.0]), "the prior is a pair"),
        (lambda: hf.fit(TRACKS, model="model.safetensors"), r"pass load\('model.safetensors'\)"),
        (lambda: hf.train(TRACKS, model="model.safetensors"), r"pass load\('model.safetensors'\)"),
        (lambda: hf.fit(TRACKS, physics=hf.ConstantVelocity), r"as ConstantVelocity\(dimensions, noise\)"),
        (lambda: hf.fit(TRACKS, physics=MODEL), "pass it as model"),
        (lambda: hf.fit(TRACKS, model=KALMAN, filter="extended"), "filter has no effect"),
        (lambda: hf.state_space(2, integrated="position"), "not one string"),
        (lambda: hf.find_source("cells.csv"), r"pass read_tracks\('cells.csv'\)"),
        (lambda: hf.find_source(torch.arange(160.0).sqrt().view(8, 10, 2), generator=0), "is a torch.Generator"),
        (lambda: hf.APBM(HYBRID, frozen="network.weights"), "frozen is a list"),
        (lambda: hf.Tracks.from_padded(torch.zeros(1, 5, 4)), "1 to 3 dims, not 4"),
        (lambda: TRACKS.where([0, 1]), "a boolean for each of the 12 rows"),
        (lambda: hf.rotate([1.0, 0.0, 0.0], [1.0, 0.0, 0.0, 0.0]), "a quaternion .* and then a vector"),
    ],
)
def test_a_mistake_is_named(call, cause):
    with pytest.raises(hf.InputError, match=cause):
        call()


def test_a_tracker_refuses_what_it_cannot_do():
    tracker = hf.Tracker(KALMAN, screen=Gate(1))
    with pytest.raises(hf.InputError, match="screen_outliers has no effect"):
        hf.fit(TRACKS, model=tracker, screen_outliers=False)
    with pytest.raises(hf.InputError, match="call it with horizon"):
        tracker.forecast_measurement(None, 2)


def test_an_evaluation_at_a_lead_reports_the_rows_that_it_spans():
    assert hf.evaluate(KALMAN, TRACKS, lead=3.0, rivals=False).horizon == 3
