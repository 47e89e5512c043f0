"""Gaps, impossible measurements, seeds, split batches and mistakes."""

import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.data.scenarios import ball
from hybridfilt.filters import calls
from tests.filters.particle.test_filtering import FORMS, every_form, gap, seeded
from tests.filters.zoo import close, unit_model

NAN = math.nan
every_point_form = pytest.mark.parametrize(
    "build", [FORMS["bootstrap"], FORMS["auxiliary"]], ids=["bootstrap", "auxiliary"]
)


def learner(build, noises=ball.NOMINAL, **options):
    return build(ball.models(noises), ball.transitions(), particles=80, learn="dynamics.noise", **options)


def bounded_model():
    within = hf.LikelihoodSensor(lambda seen, state: ((seen - state).abs() < 1).to(state.dtype).log() - math.log(2), 1)
    return hf.Model(hf.LinearDynamics([[1.0]], 1.0), within, ([0.0], 1.0))


@every_form
def test_a_gap_leaves_the_weights_alone(build):
    estimator = build(unit_model(), particles=200, threshold=1.0, learn="sensor.noise")
    fresh = estimator([[NAN], [NAN], [1.0]])
    close(fresh.effective_size[:2], 200.0)
    assert fresh.log_likelihood[:2].tolist() == [0, 0]
    assert fresh.effective_size[2] < 199
    later = estimator([[NAN], [NAN]], state=fresh.state)
    close(estimator.cloud(later.state).weights, estimator.cloud(fresh.state).weights, 1e-14)
    close(later.parameters["sensor.noise"].upper, fresh.parameters["sensor.noise"].upper[-1], 1e-14)


@every_point_form
def test_an_impossible_measurement_is_flagged_and_left_out(build):
    estimator = build(bounded_model(), particles=5000)
    with pytest.warns(hf.FilterWarning, match="track 0 failed at step 3"):
        result = estimator([[NAN], [NAN], [1.0], [500.0], [1.5]])
    assert result.failed.tolist() == [False, False, False, True, False]
    assert result.log_likelihood.isfinite().all()
    assert gap(result, estimator([[NAN], [NAN], [1.0], [NAN], [1.5]])) < 0.05
    with pytest.warns(hf.FilterWarning):
        assert estimator([[500.0], [1.0]], keep="last").failed.all()


@every_point_form
def test_particles_that_lose_the_target_are_moved_to_it(build):
    measurements = torch.tensor([[NAN], [NAN], [1.0], *[[1000.0]] * 12])
    with pytest.warns(hf.FilterWarning, match="step 3"):
        result = build(unit_model(), particles=2000)(measurements)
    assert not result.failed[-4:].any()
    close(result.mean[3], hf.KalmanFilter(unit_model())(measurements).mean[3], 0.06)
    assert abs(result.mean[-1] - 1000) < 0.2


@every_point_form
@pytest.mark.filterwarnings("ignore::hybridfilt.FilterWarning")
def test_a_vague_prior_and_an_exact_sensor_are_survived(build):
    vague = build(unit_model(noise=0.0, sensor_noise=0.01, variance=1e8)).float()([[1.0], [1.1], [0.9]])
    close(vague.mean[-1], 1.0, 0.02)
    close(build(unit_model(noise=0.0, sensor_noise=0.0))(torch.ones(3, 1)).mean, 1.0, 1e-6)


@every_form
def test_a_measurement_that_overflows_is_survived(build):
    with pytest.warns(hf.FilterWarning, match="step 1"):
        result = build([unit_model(), unit_model(noise=4.0)], particles=300)([[1.0], [1e200], [1.0]])
    assert result.failed.tolist() == [False, True, False]
    assert abs(result.mean[-1] - 0.9) < 0.2


def test_particles_outside_the_domain_of_the_dynamics_get_no_weight():
    model = hf.Model(torch.sqrt, hf.PositionSensor(1, 1.0), ([0.0], 1.0), process_noise=0.0)
    result = hf.ParticleFilter(model, particles=20_000)([[NAN]])
    close(result.mean, 2**0.25 * math.gamma(0.75) / math.sqrt(math.pi), 0.01)  # the mean root of a half-normal


@every_form
def test_a_seed_decides_everything_and_global_draws_nothing(build):
    measurements = ball.simulate(ball.CHANGED, 2, 6, seeded()).measurements
    first, before = learner(build, generator=seeded(3)).smooth(measurements), torch.get_rng_state()
    with torch.random.fork_rng(devices=[]):
        torch.randn(100)
        again = learner(build, generator=seeded(3)).smooth(measurements)
    other = learner(build, generator=seeded(4)).smooth(measurements)
    assert torch.equal(first.paths, again.paths)
    assert not torch.equal(first.log_likelihood, other.log_likelihood)
    assert torch.equal(before, torch.get_rng_state())


@every_form
def test_shards_and_memory_splits_equal_the_whole_batch(build, monkeypatch):
    measurements, levels = ball.simulate(ball.NOMINAL, 3, 8, seeded()).measurements, [[[4.0]], [[9.0]], [[20.0]]]
    estimator = learner(build, (0.1, levels))
    whole = estimator(measurements, horizon=2)
    close(learner(build, (0.1, 20.0), first_track=2)(measurements[2]).mean, whole.mean[2])
    monkeypatch.setattr(calls, "WORKING_BYTES", 1)
    split = estimator(measurements, horizon=2)
    close(split.forecast, whole.forecast)
    close(*(result.parameters["mode_1.dynamics.noise"].upper for result in (split, whole)))


@every_form
def test_a_saved_stream_resumes_exactly(build, tmp_path):
    measurements = ball.simulate(ball.NOMINAL, 2, 8, seeded()).measurements
    estimator = learner(build, generator=seeded(5))
    hf.save(estimator, tmp_path / "stream.safetensors", state=estimator(measurements[:, :4]).state)
    loaded, state = hf.load_stream(tmp_path / "stream.safetensors")
    assert torch.equal(loaded(measurements[:, 4:], state=state).mean, estimator(measurements).mean[:, 4:])
    assert torch.equal(loaded(measurements).mean, estimator(measurements).mean)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"models": hf.KalmanFilter(unit_model())}, "takes a Model"),
        ({"models": [unit_model(), ball.models(ball.NOMINAL)[0]]}, "states differ"),
        ({"particles": 1}, "particles must"),
        ({"resampling": "multinomial"}, "systematic, stratified, residual"),
        ({"proposal": "optimal"}, "bootstrap, auxiliary"),
        ({"threshold": 500}, "threshold=500 is not allowed; give a number from 0 to 1"),
        ({"discount": NAN}, "discount"),
        ({"modes": ["a", "b"]}, "1 different names"),
        ({"generator": None}, "torch.Generator"),
        ({"learn": "noise"}, "choose from dynamics.matrix, dynamics.noise"),
        ({"learn": True}, "names of settings"),
        ({"learn": "dynamics.matrix"}, "how far off"),
        ({"learn": {"dynamics.noise": -1}}, "spread"),
        ({"models": unit_model(noise=0.0), "learn": "dynamics.noise"}, "first guess"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(hf.InputError, match=message):
        hf.ParticleFilter(**{"models": unit_model()} | options)


@pytest.mark.parametrize(
    "other",
    [
        hf.KalmanFilter(unit_model()),
        hf.RaoBlackwellFilter(unit_model(), particles=1000),
        hf.ParticleFilter(unit_model(), particles=5),
    ],
)
def test_the_state_of_another_filter_is_refused(other):
    with pytest.raises(hf.InputError, match="another"):
        hf.ParticleFilter(unit_model()).step([0.0], other.step([0.0]).state)
