"""When a loop is compiled, when it is not, and that a kernel is never stale."""

import copy
import dataclasses
import os
import pickle
import signal
import threading

import numpy as np
import pytest
import torch
from torch import nn

import hybridfilt as hf
from hybridfilt import native
from hybridfilt.native import internals
from hybridfilt.native.machine import cache, launch
from tests.filters.zoo import GAUSSIAN, close, unit_model

ROWS = torch.tensor([[0.3], [1.0], [-0.4]], dtype=torch.float64)
RATE = 0.5


def filter_of(function):
    return hf.CubatureFilter(hf.Model(function, lambda x: x, ([1.0], 1.0), process_noise=1.0, sensor_noise=1.0))


def reasons():
    return [path.reason for path in hf.last_loops()]


def test_repeated_small_calls_come_to_be_compiled():
    estimator, paths = hf.KalmanFilter(unit_model()), []
    for _ in range(60):
        estimator(ROWS.repeat(5, 1))
        paths += hf.last_loops()
    assert "would not repay compiling" in repr(paths[0])
    assert repr(paths[-1]) == "The filter ran natively."
    with native.own_ledger():
        estimator(ROWS.repeat(5, 1))
        assert not hf.last_loops()[0].native


def test_the_switch_wins_over_compile_and_refuses_other_values(monkeypatch):
    estimator = hf.KalmanFilter(unit_model()).compile()
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "0")
    for run in (lambda: estimator(ROWS), lambda: estimator.step(ROWS[0])):
        run()
        assert reasons() == ["HYBRIDFILT_NATIVE=0 is set"]
    monkeypatch.setenv("HYBRIDFILT_NATIVE", "off")
    with pytest.raises(hf.InputError, match="must be 0, 1 or always"):
        estimator(ROWS)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: x if x.sum() > 0 else -x, "branch on a value"),
        (lambda x: torch.from_numpy(np.sin(x.numpy())), "NumPy"),
        (lambda x: torch.special.i0(x), "aten.i0 has no native form"),
        (lambda x: x + 0 * torch.rand(1), "random numbers"),
        (lambda x: x + 1e-300 * np.random.default_rng().random(), "differently from call to call"),
    ],
)
def test_what_cannot_be_lowered_runs_eagerly_and_says_why(function, reason):
    expected = filter_of(function)(ROWS).mean
    assert torch.equal(filter_of(function).compile()(ROWS).mean, expected)
    assert reason in reasons()[0]


@pytest.mark.parametrize("name", ["DisableTorchFunction", "_len_torch_dispatch_stack"])
def test_a_torch_without_a_private_name_runs_eagerly_and_says_why(name, monkeypatch, request):
    expected, estimator = hf.KalmanFilter(unit_model())(ROWS).mean, hf.KalmanFilter(unit_model()).compile()
    monkeypatch.delattr(torch._C, name)
    internals._first_missing.cache_clear()
    request.addfinalizer(internals._first_missing.cache_clear)
    close(estimator(ROWS).mean, expected, 1e-14)
    assert f"lacks torch._C.{name}" in reasons()[0]
    close(estimator.step(ROWS[0]).mean, expected[0], 1e-14)
    assert f"lacks torch._C.{name}" in reasons()[0]


def test_a_function_with_side_effects_has_them_once_for_each_step():
    calls = []
    estimator = filter_of(lambda x: (calls.append(1), x)[1])
    estimator(ROWS)
    eager = len(calls)
    estimator.compile()(ROWS)
    assert len(calls) == 2 * eager
    assert "changes Python's values" in reasons()[0]


def test_a_second_derivative_is_taken_eagerly():
    def curvature(prepare):
        noise = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
        loss = prepare(hf.KalmanFilter(unit_model(noise=noise)))(ROWS).log_likelihood.sum()
        return torch.autograd.grad(torch.autograd.grad(loss, noise, create_graph=True), noise)[0]

    close(*(curvature(prepare) for prepare in (lambda estimator: estimator, hf.Filter.compile)), 1e-12)
    assert "a second derivative was asked for" in reasons() or None in reasons()
    estimator = hf.KalmanFilter(unit_model()).compile()
    close(torch.func.vmap(lambda rows: estimator(rows).mean)(ROWS[None])[0], estimator(ROWS).mean)


class Leak(nn.Module):
    def __init__(self):
        super().__init__()
        self.rate, self.weight, self.table = 0.5, nn.Parameter(torch.tensor(0.5), False), np.array([0.5])

    def forward(self, state):
        return state * self.rate * self.weight * float(self.table[0]) * RATE


@pytest.mark.parametrize(
    "change",
    [
        lambda leak, _: setattr(leak, "rate", 2.0),
        lambda leak, _: leak.weight.mul_(4),
        lambda leak, _: setattr(leak.weight, "data", 4 * leak.weight.data),
        lambda leak, _: setattr(leak, "weight", nn.Parameter(4 * leak.weight, False)),
        lambda leak, _: leak.table.fill(2.0),
        lambda _, patch: patch.setitem(globals(), "RATE", 2.0),
        lambda _, patch: patch.setattr(Leak, "forward", lambda _, state: state / 4),
        lambda leak, _: leak.register_forward_hook(lambda *given: 4 * given[-1]),
    ],
)
def test_a_change_never_meets_a_stale_kernel(change, monkeypatch):
    estimator, expected = filter_of(leak := Leak()).compile(), filter_of(lambda state: state / 4)
    estimator(ROWS)
    state = estimator.step(ROWS[1], estimator.step(ROWS[0]).state).state
    change(leak, monkeypatch)
    close(estimator.step(ROWS[2], state).mean, expected.step(ROWS[2], state).mean, 1e-12)
    fast = estimator(ROWS).mean
    assert reasons() == [None]
    close(fast, expected(ROWS).mean, 1e-12)


def test_a_users_backward_pass_never_meets_a_stale_parameter():
    slope = torch.tensor(0.5, dtype=torch.float64)

    class Scale(torch.autograd.Function):
        @staticmethod
        def forward(_, state):
            return state * slope

        @staticmethod
        def backward(_, gradient):
            return gradient * slope

    for value in (0.5, 2.0):
        slope.fill_(value)
        start = torch.ones(1, 1, dtype=torch.float64, requires_grad=True)
        native.scan("test", lambda carry, _: (Scale.apply(carry), ()), start, (), 3, forced=True)[0].backward()
        assert start.grad.item() == value**3
        assert "save_for_backward" in reasons()[-1]


def test_a_changed_closure_never_meets_a_stale_kernel():
    rate = 0.5
    estimator = filter_of(lambda state: rate * state).compile()
    estimator(ROWS)
    rate = 2.0
    close(estimator(ROWS).mean, filter_of(lambda state: 2 * state)(ROWS).mean, 1e-12)


@pytest.mark.parametrize("name", ["kalman", "huber", "noise_bank", "ap_apbm"])
@torch.no_grad()
def test_a_compiled_stream_equals_the_sequence(name):
    estimator = GAUSSIAN[name](unit_model(control_matrix=[[1.0]]))
    rows, dt, control = ROWS.repeat(2, 1), [1.0, 0.5, 2, 1.0, 1.0, 3.0], ROWS.repeat(2, 1).flip(0)
    rows[3] = torch.nan
    whole, results, state = estimator(rows, dt=dt, control=control), [], None
    estimator.compile()
    for row, length, push in zip(rows, dt, control, strict=True):
        results.append(estimator.step(row, state, dt=length, control=push))
        assert reasons() == [None]
        state = results[-1].state
    for field in ("mean", "covariance", "log_likelihood"):  # read late: a result outlives the steps after it
        close(torch.stack([getattr(result, field) for result in results]), getattr(whole, field))
    for copied in (pickle.loads(pickle.dumps(results[2])), copy.deepcopy(results[2]), dataclasses.replace(results[2])):
        close(copied.mean, whole.mean[2])
        close(estimator(rows[3:], state=copied.state, dt=dt[3:], control=control[3:]).mean, whole.mean[3:])
    with pytest.raises(hf.InputError, match="not negative"):
        estimator.step(rows[0], state, dt=-1.0, control=control[0])


def test_the_cache_returns_what_it_kept_and_survives_damage(tmp_path, monkeypatch):
    monkeypatch.setenv("HYBRIDFILT_CACHE", str(tmp_path / "kernels"))
    workers = [threading.Thread(target=cache.cached, args=("recipe", lambda: b"first" * 9999)) for _ in range(8)]
    for verb in (threading.Thread.start, threading.Thread.join):
        list(map(verb, workers))
    assert cache.cached("recipe", lambda: b"second") == b"first" * 9999
    (path,) = (tmp_path / "kernels").iterdir()
    path.write_bytes(path.read_bytes()[:-1])
    assert cache.cached("recipe", lambda: b"third") == b"third"
    path.parent.chmod(0o777)  # anyone could now plant code there
    assert cache.cached("recipe", lambda: b"fourth") == b"fourth"
    monkeypatch.setenv("HYBRIDFILT_CACHE", str(path))  # no folder at all
    assert cache.cached("recipe", lambda: b"fifth") == b"fifth"


def test_ctrl_c_stops_a_loop_that_would_run_for_days(monkeypatch):
    run = launch.Kernel._run

    def interrupted(*arguments, **options):
        threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()
        run(*arguments, **options)

    monkeypatch.setattr(launch.Kernel, "_run", interrupted)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            native.scan("test", lambda carry, _: (carry.sin(), ()), torch.ones(1, 1), (), 10**14)
    finally:
        signal.signal(signal.SIGINT, handler)
