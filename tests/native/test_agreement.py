"""The native path against the eager one, on random models and on each kind of operator."""

import math
import warnings

import pytest
import torch
from torch import nn
from torch.nn import functional

import hybridfilt as hf
from hybridfilt import native
from hybridfilt.core import loops
from tests.filters.zoo import as_functions, hybrid, uncertainty
from tests.references import RandomSystem

KINDS = [
    hf.KalmanFilter,
    lambda model: hf.ExtendedKalmanFilter(as_functions(model)),
    lambda model: hf.CubatureFilter(hybrid(model, lags=1)),
    lambda model: hf.SquareRootCubatureFilter(model),
    lambda model: hf.noise_bank(hf.KalmanFilter(model), (1, 9)),
    lambda model: hf.RobustFilter(model, uncertainty(model), adaptation=hf.PHuber()),
]


def same(actual, expected, tolerance=1e-9):
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance, equal_nan=True)


def on_each_path(monkeypatch, run):
    """What ``run`` returns natively, and eagerly."""
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "always")
    fast, paths = run(), hf.last_loops()
    assert paths
    assert all(path.native for path in paths), paths
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "0")
    return fast, run()


def random_problem(seed):
    """The size, the batch, the gaps and what tracks share all vary. Over 16 tracks fill any processor's lanes."""
    system = RandomSystem(1 + seed % 3, 1 + seed // 2 % 2, seed)
    random, size = system.random, len(system.mean)
    tracks, steps = int(random.choice([1, 3, 17, 21])), int(random.integers(2, 9))
    scales = random.uniform(0.5, 2, (tracks if random.random() < 0.5 else 1, 1, 1))
    level, noise = nn.Parameter(torch.tensor(scales)), torch.tensor(system.noise)
    dynamics = hf.LinearDynamics(
        system.transition,
        lambda dt: dt[..., None] * noise,
        control_matrix=random.normal(size=(size, 1)),
    )
    sensor = hf.LinearSensor(nn.Parameter(torch.tensor(system.sensor)), level)
    measurements = torch.tensor(random.normal(size=(tracks, steps, sensor.size)))
    measurements[random.random(measurements.shape) < random.choice([0, 0.3])] = math.nan
    given = {
        "dt": torch.tensor(random.uniform(0.5, 2, [(), (steps,), (tracks, steps)][random.integers(3)])),
        "control": torch.tensor(random.normal(size=(tracks, steps, 1))),
        "lengths": random.integers(1, steps + 1, tracks) if random.random() < 0.5 else None,
    }
    return hf.Model(dynamics, sensor, (system.mean, system.covariance)), measurements, given


@pytest.mark.parametrize("seed", range(12))
def test_random_models_agree_in_values_and_gradients(seed, monkeypatch):
    model, measurements, given = random_problem(seed)
    estimator = KINDS[seed % len(KINDS)](model)
    wanted = [*estimator.parameters(), measurements.requires_grad_(), given["control"].requires_grad_()]

    def run():
        result = estimator.smooth(measurements, **given) if seed < 6 else estimator(measurements, horizon=2, **given)
        fields = [result.mean, result.covariance, result.log_likelihood, result.nis]
        fields += [] if result.forecast is None else [result.forecast]
        return fields, result.failed, torch.autograd.grad(sum(field.sin().sum() for field in fields), wanted)

    same(*on_each_path(monkeypatch, run), 1e-7)


@pytest.mark.parametrize("seed", range(6))
@torch.no_grad()
def test_random_models_fail_in_the_same_places(seed, monkeypatch):
    model, measurements, given = random_problem(seed)
    estimator, given["lengths"] = KINDS[seed](model), None
    measurements[-1, -1, 0], given["control"][0, :] = math.inf, 1e200

    def run():
        with pytest.warns(hf.FilterWarning):
            result = estimator(measurements, **given)
        return result.failed, result.mean[1:]

    same(*on_each_path(monkeypatch, run))


def test_a_product_with_zero_keeps_its_nan(monkeypatch):
    model = hf.Model(lambda x: 0 * x.log(), lambda x: x, ([-1.0], 1e-4), process_noise=1.0, sensor_noise=1.0)

    def run():
        with warnings.catch_warnings(action="ignore"):
            return hf.CubatureFilter(model)(torch.ones(3, 1)).failed

    assert [failed.tolist() for failed in on_each_path(monkeypatch, run)] == [[True] * 3] * 2


def test_simulation_draws_the_same_numbers(monkeypatch):
    model = hf.Model(hf.CoordinatedTurn(0.1, 0.01), hf.RangeBearingSensor([1.0, 0.01]), ([9.0, 0, 1, 1, 0.1], 0.1))
    same(*on_each_path(monkeypatch, lambda: model.simulate(9, 20, generator=torch.Generator().manual_seed(0))))


def test_threads_share_the_tracks_and_change_nothing(monkeypatch):
    model = hf.Model(hf.ConstantVelocity(2, 0.1), hf.PositionSensor(2, 1.0), ([0.0] * 4, 1.0))
    measurements = model.simulate(100, 1001, generator=torch.Generator().manual_seed(0)).measurements
    measurements[::3, ::2] = math.nan
    estimator = hf.KalmanFilter(model).compile()
    alone = estimator(measurements).mean
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    assert torch.equal(estimator(measurements).mean, alone)


def positive(x):
    return x.square() + 0.5


def square(x):
    return x.unsqueeze(-1) * x.flip(-1).unsqueeze(-2) / 9


def definite(x):
    return square(x) @ square(x).mT + torch.eye(x.shape[-1], dtype=x.dtype)


def written_in_place(x):
    y = torch.zeros_like(x)
    y[..., 0], y[..., 1:] = x[..., -1], x[..., :-1].cos()
    y[y > 0.9] = 0.0
    return y.mul_(2)


def layers(width):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return nn.Sequential(nn.Linear(4, width), nn.GELU(), nn.LayerNorm(width), nn.Linear(width, 4)).double()


TABLE = torch.linspace(0, 1, 50, dtype=torch.float64)
FUNCTIONS = {
    "trigonometry": lambda x: x.sin() + x.cos() * (x / 9).tan() + torch.atan2(x, positive(x)) + x.tanh().asin(),
    "exponentials": lambda x: (-positive(x)).exp() + positive(x).log() + positive(x).log1p() + x.erf() + x.expm1() / 99,
    "powers": lambda x: positive(x) ** 0.3 + positive(x) ** -2 + positive(x).rsqrt() + 1.1**x + x**3 / 99,
    "steps": lambda x: x.floor() + x.round() + x.sign() + x % 0.7 + x.abs() + x.clamp(-0.5, 0.5) + x.detach() // 0.3,
    "choices": lambda x: torch.where((x > 0) & ~(x > 1), x, x.maximum(x.flip(-1))) + x.nan_to_num(),
    "activations": lambda x: x.relu() + x.sigmoid() + functional.softplus(x) + functional.silu(x) + functional.elu(x),
    "reductions": lambda x: x.mean(-1, True) + x.norm(dim=-1, keepdim=True) + x.amax(-1, True) + x.cumsum(-1),
    "empty sums": lambda x: x + x[..., :0, None].expand(-1, -1, 3).sum((-2, -1)).unsqueeze(-1),
    "softmax": lambda x: x.softmax(-1) + x.log_softmax(-1) + x.logsumexp(-1, True) + x.std(-1, keepdim=True),
    "moves": lambda x: x.roll(1, -1) + x[..., [2, 0, 1, 1]] + functional.pad(x[..., :2], (1, 1)),
    "look-ups": lambda x: TABLE[(x.sin() * 20).long()] + x.gather(-1, x.argmax(-1, True)),
    "matrices": lambda x: (square(x) @ square(x)).sum(-1) + torch.linalg.cholesky_ex(definite(x)).L.sum(-1),
    "in place": written_in_place,
    "a narrow network": layers(6),
    "a wide network": layers(300),
}


@pytest.mark.parametrize("function", FUNCTIONS.values(), ids=FUNCTIONS)
def test_operators_agree(function):
    generator = torch.Generator().manual_seed(0)
    start, inputs = (torch.randn(4, *shape, generator=generator).double().requires_grad_() for shape in ([19], [3, 19]))

    def step(carry, given):
        value = function((carry + given).T).T
        return value.tanh(), value

    def differentiated(last, record):
        return last, record, torch.autograd.grad(last.sum() + record.square().sum(), [start, inputs])

    native.begin()
    fast = differentiated(*native.scan("test", step, start, inputs, 3, forced=True))
    assert [path.reason for path in hf.last_loops()] == [None, None]
    same(fast, differentiated(*loops.loop(step, start, inputs, 3)))
