import copy
import math
import shutil

import pytest
import torch

import hybridfilt as hf
from tests.filters.zoo import close, model_of, unit_model
from tests.references import RandomSystem


def flight(sensor_noise=0.5):
    dynamics = hf.ConstantVelocity(2, 0.3, control_matrix=[[1.0], [0.5]])
    return hf.Model(dynamics, hf.PositionSensor(2, sensor_noise), ([5e5, 0.0, 1.0, 0.0], 1.0))


@pytest.mark.parametrize(("tracks", "steps", "uneven"), [(1, 128, False), (3, 301, False), (2, 403, True)])
@pytest.mark.usefixtures("eager")
def test_the_parallel_scan_equals_the_loop(tracks, steps, uneven):
    generator = torch.Generator().manual_seed(0)
    given = {
        "dt": torch.rand(tracks, steps, generator=generator),
        "control": torch.randn(steps, 1, generator=generator),
    }
    given = given if uneven else {"dt": 0.1, "control": [0.2]}
    measurements = flight().simulate(steps, tracks, generator=generator, **given).measurements
    if uneven:
        measurements[torch.rand(measurements.shape, generator=generator) < 0.3] = math.nan
    noise = torch.nn.Parameter(torch.tensor(0.5))
    scan, loop = (hf.KalmanFilter(flight(noise), parallel=parallel) for parallel in (True, False))
    for run in (
        lambda f: f(measurements, **given),
        lambda f: f.smooth(measurements, **given),
        lambda f: f(measurements, keep="last", **given),
    ):
        fast, slow = run(scan), run(loop)
        close(fast.mean - slow.mean, 0.0, 1e-7)
        close(fast.covariance, slow.covariance)
        close(fast.log_likelihood, slow.log_likelihood, 1e-7)
        close(*(torch.autograd.grad(result.log_likelihood.sum(), noise)[0] for result in (fast, slow)), 1e-6)


def test_an_exact_sensor_on_a_long_track():
    measurements = flight(0.0).simulate(200, control=[0.0], generator=torch.Generator().manual_seed(0)).measurements
    close(hf.KalmanFilter(flight(0.0))(measurements, control=[0.0]).mean[:, :2], measurements)


def test_tracks_that_share_a_covariance_hold_it_once():
    system = RandomSystem(3, 2)
    assert hf.KalmanFilter(model_of(system)).smooth(system.random.normal(size=(50, 4, 2))).covariance.stride(0) == 0


@pytest.mark.usefixtures("eager")
def test_large_batches_take_other_kernels_to_the_same_answer():
    system = RandomSystem(4, 3)
    measurements = system.random.normal(size=(4000, 5, 3))
    measurements[system.random.random(measurements.shape) < 0.2] = math.nan
    result = hf.KalmanFilter(model_of(system)).smooth(measurements)
    means, covariances, _ = system.posterior(measurements[-1])
    close(result.mean[-1], means)
    close(result.covariance[-1], covariances)


def test_nis_and_nees_lie_within_their_bounds_only_for_the_right_model():
    truth = flight().simulate(20, 400, control=[0.0], generator=torch.Generator().manual_seed(0))
    for sensor_noise, consistent in ((0.5, True), (0.1, False)):
        result = hf.KalmanFilter(flight(sensor_noise))(truth.measurements, control=[0.0])
        for values, size in ((result.nis, 2), (result.nees(truth.states), 4)):
            low, high = hf.chi_square_bounds(size, samples=400, confidence=0.999)
            assert (low < values[:, -1].mean() < high) == consistent


def test_a_known_high_order_model_equals_its_companion_form():
    first, second = torch.tensor([[0.5, -0.25], [0.125, 0.25]]), torch.tensor([[0.25, 0.0], [0.125, -0.25]])
    companion = torch.cat([torch.cat([first, second], 1), torch.eye(2, 4)])
    prior, measurements = ([1.0, 2.0, 3.0, 4.0], 1.0), torch.randn(6, 2, generator=torch.Generator().manual_seed(0))
    whole = hf.Model(hf.LinearDynamics(companion, [0.5, 0.5, 0, 0]), hf.PositionSensor(2, 1.0), prior)
    expected = hf.KalmanFilter(whole).smooth(measurements).mean[:, :2]
    function = hf.FunctionDynamics(
        lambda x: x[..., 0, :] @ first.double().T + x[..., 1, :] @ second.double().T, 2, 0.5, lags=2
    )
    for kind, dynamics in ((hf.KalmanFilter, hf.Autoregressive([first, second], 0.5)), (hf.CubatureFilter, function)):
        close(kind(hf.Model(dynamics, hf.PositionSensor(2, 1.0), prior)).smooth(measurements).mean, expected)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda f: f([1.0, 2.0, 3.0]), r"shape \(time, 1\) or \(tracks, time, 1\).*got \(3,\)"),
        (lambda f: f(torch.zeros(0, 1)), "not be empty"),
        (lambda f: f([[1.0], [2.0, 3.0]]), "regular shape"),
        (lambda f: f([[1.0]] * 3, dt=[1.0, 1.0]), "dt must broadcast"),
        (lambda f: f([[1.0]] * 3, dt=[1.0, -1.0, 1.0]), "dt is negative or not finite at step 1 of track 0"),
        (lambda f: f([[1.0]] * 2, control=[[math.nan], [0.0]]), "control is not finite at step 0"),
        (lambda f: f([[1.0]], keep="means"), "keep must be one of"),
        (lambda f: f([[1.0]], lengths=[2]), "lengths must be"),
        (lambda f: f.step([1.0], f([[1.0]])), r"\.state of an earlier result"),
        (lambda f: f.step([[1.0]] * 3, f.step([[1.0]] * 2).state), "state has 2 tracks"),
        (lambda f: f([[1.0]], keep="mean").std, "not kept"),
        (lambda _: hf.KalmanFilter(unit_model(variance=[[[1.0]]] * 3))([[1.0]]), "values for 3 tracks"),
        (lambda _: hf.KalmanFilter(unit_model(control_matrix=[[1.0]]))([[1.0]]), "needs a control"),
        (
            lambda _: hf.KalmanFilter(hf.Model(hf.CoordinatedTurn(1, 1), hf.PositionSensor(2, 1), ([0] * 5, 1))),
            "linear",
        ),
    ],
)
def test_a_mistake_gets_one_line_that_names_it(mistake, cause):
    with pytest.raises(hf.InputError, match=cause) as caught:
        mistake(hf.KalmanFilter(unit_model()))
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("backend", ["eager", pytest.param("inductor", marks=pytest.mark.slow)])
def test_a_compiled_filter_gives_the_same_answers(backend):
    if backend == "inductor" and not shutil.which("c++"):
        pytest.skip("there is no C++ compiler")
    system = RandomSystem(2, 1)
    measurements = system.random.normal(size=(3, 6, 1))
    measurements[1, 2] = math.nan
    plain, compiled = hf.KalmanFilter(model_of(system)), hf.KalmanFilter(model_of(system))
    one_graph = torch.__version__ >= "2.7"
    if not one_graph:
        with pytest.raises(hf.InputError, match="newer torch"):
            compiled.compile(fullgraph=True)
    compiled.compile(backend=backend, fullgraph=one_graph)
    close(compiled(measurements).covariance, plain(measurements).covariance)
    if backend == "eager":  # the other ways in take long to compile for real
        longer = system.random.normal(size=(3, 33, 1))
        close(compiled.smooth(longer).covariance, plain.smooth(longer).covariance)
        close(compiled.smooth(measurements, lengths=[6, 4, 5]).mean, plain.smooth(measurements, lengths=[6, 4, 5]).mean)
        close(compiled(measurements, keep="last").nis, plain(measurements, keep="last").nis)
        state = plain(measurements).state
        close(copy.deepcopy(compiled).step(measurements[:, 0], state).mean, plain.step(measurements[:, 0], state).mean)
