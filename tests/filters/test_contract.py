"""What every filter promises.

Each new kernel takes a second or more to compile. So every filter runs natively where its own operators are at stake:
values, gradients, failures and float32, all on the same inputs. What the engine does alike for all filters runs
natively on one of each form of step.
"""

import copy
import functools
import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.core.layout import tree_leaves
from hybridfilt.filters import calls
from tests.filters.zoo import ALL, GAUSSIAN, close, model_of, on_both_paths
from tests.references import RandomSystem

every_filter = pytest.mark.parametrize("build", ALL.values(), ids=ALL)
FORMS = ["kalman", "strong_tracking", "ap_apbm"]  # plain; with sigma points and a memory; too large to unroll
BANK = ["noise_bank"]


def moving_model(noise=0.3, sensor_noise=0.5):
    dynamics = hf.ConstantVelocity(2, noise, control_matrix=[[1.0], [0.5]])
    return hf.Model(dynamics, hf.PositionSensor(2, sensor_noise), ([0.0, 0.0, 1.0, 0.0], 1.0))


def inputs(tracks=3, steps=6):
    return copy.deepcopy(simulated(tracks, steps))


@functools.cache
def simulated(tracks, steps):
    generator = torch.Generator().manual_seed(1)
    dt = 0.5 + torch.rand(tracks, steps, generator=generator, dtype=torch.float64)
    control = torch.randn(tracks, steps, 1, generator=generator, dtype=torch.float64)
    measurements = moving_model().simulate(steps, tracks, dt=dt, control=control, generator=generator).measurements
    measurements[0, 2], measurements[1, 3, 0] = math.nan, math.nan
    return measurements, {"dt": dt, "control": control}


@on_both_paths(GAUSSIAN, FORMS)
@pytest.mark.parametrize(("tracks", "steps", "size", "sensors"), [(5, 7, 3, 2), (3, 3, 3, 3)])
def test_a_batch_equals_a_loop_over_tracks(build, path, tracks, steps, size, sensors):
    system = RandomSystem(size, sensors)
    measurements, estimator = torch.tensor(system.random.normal(size=(tracks, steps, sensors))), build(model_of(system))
    for run in (estimator, estimator.smooth):
        batch = run(measurements)
        assert batch.covariance.shape == (tracks, steps, size, size)
        for track in (0, tracks - 1):
            alone = run(measurements[track])
            for field in ("mean", "covariance", "log_likelihood", "nis"):
                close(getattr(batch, field)[track], getattr(alone, field), 1e-6)


@on_both_paths(ALL)
def test_a_stream_and_a_resumed_sequence_equal_the_whole_sequence(build, path):
    (measurements, given), estimator, state = inputs(), build(moving_model()), None
    whole = estimator(measurements, **given)
    for time in range(3):
        step = estimator.step(measurements[:, time], state, **{key: value[:, time] for key, value in given.items()})
        state = step.state
        close(step.mean, whole.mean[:, time], 1e-6)
        close(step.log_likelihood, whole.log_likelihood[:, time], 1e-6)
    rest = estimator(measurements[:, 3:], state=state, **{key: value[:, 3:] for key, value in given.items()})
    close(rest.covariance, whole.covariance[:, 3:], 1e-6)


@on_both_paths(ALL, FORMS + BANK)
def test_keeping_less_changes_nothing_that_is_kept(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    whole, means, last = (estimator(measurements, keep=keep, **given) for keep in ("all", "mean", "last"))
    assert means.covariance is None
    close(means.mean, whole.mean)
    close(last.covariance, whole.covariance[:, -1:])
    close(last.log_likelihood[:, 0], whole.log_likelihood.sum(1))
    assert whole.log_likelihood[0, 2] == 0


@on_both_paths(GAUSSIAN, FORMS + BANK)
def test_a_batch_split_to_fit_in_memory_equals_the_whole_batch(build, path, monkeypatch):
    (measurements, given), estimator = inputs(), build(moving_model(sensor_noise=[[[0.2]], [[0.5]], [[0.9]]]))
    whole = estimator(measurements, horizon=2, **given)
    monkeypatch.setattr(calls, "WORKING_BYTES", 1)
    split = estimator(measurements, horizon=2, **given)
    close(split.covariance, whole.covariance, 1e-6)
    close(split.forecast, whole.forecast, 1e-6)
    close(*(estimator.forecast(result.state, 2, control=[1.0]).mean for result in (split, whole)), 1e-6)


@on_both_paths(GAUSSIAN, FORMS)
@pytest.mark.parametrize("lengths", [None, [3, 6]])
def test_padding_changes_neither_the_loss_nor_its_gradient(build, path, lengths):
    noise = torch.nn.Parameter(torch.tensor(0.3))
    (measurements, given), estimator = inputs(tracks=2), build(moving_model(noise))
    for padded in (measurements, *given.values()):
        padded[0, 3:] = math.nan
    before = measurements.clone()
    together = estimator(measurements, lengths=lengths, **given).log_likelihood.sum()
    apart = sum(
        estimator(
            measurements[track, :end], **{key: value[track, :end] for key, value in given.items()}
        ).log_likelihood.sum()
        for track, end in enumerate([3, 6])
    )
    close(together, apart, 1e-6)
    close(*(torch.autograd.grad(loss, noise)[0] for loss in (together, apart)), 1e-6)
    torch.testing.assert_close(measurements, before, equal_nan=True, atol=0, rtol=0)


@on_both_paths(GAUSSIAN, FORMS)
def test_a_track_stands_still_after_its_length(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    own = {key: value[1, :4] for key, value in given.items()}
    padded = estimator.smooth(measurements, lengths=[6, 4, 1], **given)
    alone = estimator.smooth(measurements[1, :4], **own)
    close(padded.mean[1, :4], alone.mean, 1e-6)
    close(padded.covariance[1, :4], alone.covariance, 1e-6)
    close(
        estimator.forecast(padded.state, 1, control=[0.0]).mean[1],
        estimator.forecast(alone.state, 1, control=[0.0]).mean,
        1e-6,
    )


def smoothed_loss(build, levels):
    """A number that all of a smoother's results bear on, for tracks with gaps, lengths and NaN in their padding."""
    measurements, given = inputs(tracks=2, steps=5)
    for padded in (measurements, *given.values()):
        padded[1, 4:] = math.nan
    result = build(moving_model(*levels)).smooth(measurements, lengths=[5, 4], **given)
    return result.log_likelihood.sum() + result.mean.sum() + result.covariance.sum()


@pytest.mark.parametrize("name", [name for name in GAUSSIAN if name != "searched_robust"])  # λ is held fixed there
@pytest.mark.usefixtures("eager")
def test_gradients_equal_finite_differences(name):
    loss = functools.partial(smoothed_loss, GAUSSIAN[name])
    levels, direction = torch.tensor([0.3, 0.5], dtype=torch.float64), torch.tensor([1e-5, 2e-5], dtype=torch.float64)
    gradient = torch.autograd.grad(loss(levels.requires_grad_()), levels)[0]
    close(gradient @ direction * 1e5, (loss(levels + direction) - loss(levels - direction)) / 2 * 1e5, 1e-4)


@pytest.mark.parametrize("build", GAUSSIAN.values(), ids=GAUSSIAN)
def test_native_values_and_gradients_equal_eager_ones(build, request, monkeypatch):
    levels = torch.tensor([0.3, 0.5], dtype=torch.float64, requires_grad=True)

    def run():
        loss = smoothed_loss(build, levels)
        return torch.cat([loss.view(1), *torch.autograd.grad(loss, levels)]).detach()

    monkeypatch.setenv("HYBRIDFILT_NATIVE", "0")
    expected = run()
    request.getfixturevalue("natively")
    close(run(), expected, 1e-6)


@on_both_paths(ALL)
def test_forecasts_grow_uncertain_and_use_no_later_step(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    result = estimator(measurements, horizon=2, horizon_dt=1.0, **given)
    forecast = estimator.forecast(result.state, 4, control=given["control"][:, -1:])
    assert forecast.covariance.shape == (3, 4, 4, 4)
    assert (forecast.std[:, 1:, 0] > forecast.std[:, :-1, 0]).all()
    assert ((result.forecast[:, -1] - forecast.mean[:, 1]).abs() < 0.5 * forecast.std[:, 1]).all()
    early = estimator(
        measurements[:, :4], horizon=2, horizon_dt=1.0, **{key: value[:, :4] for key, value in given.items()}
    )
    close(early.forecast, result.forecast[:, :4], 1e-6)


@on_both_paths(ALL)
def test_a_bad_track_is_named_and_spares_the_others(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    good = estimator(measurements, **given)
    measurements[1, 4, 0] = math.inf
    given["control"][2, 5] = 1e308
    with pytest.warns(hf.FilterWarning, match="track 1 failed at step 4"):
        result = estimator(measurements, **given)
    assert result.failed[:2].nonzero().tolist() == [[1, 4]]
    if result.rejected is None and not isinstance(result, hf.TrackEstimate):  # these leave such a measurement out
        assert result.failed[2].tolist() == [False] * 5 + [True]
    assert result.mean[1].isfinite().all()
    close(result.mean[0], good.mean[0], 1e-6)


def check_float32(estimator, verb):
    measurements, given = inputs()
    exact = getattr(estimator, verb)(measurements, **given)
    with torch.autocast("cpu", torch.bfloat16):
        single = getattr(estimator.float(), verb)(measurements, **given)
    assert {single.mean.dtype, single.covariance.dtype, single.log_likelihood.dtype} == {torch.float32}
    assert ((single.mean - exact.mean).abs() < 0.5 * exact.std).all()


@on_both_paths(ALL)
@torch.no_grad()
def test_float32_stays_float32_under_autocast_too(build, path):
    check_float32(build(moving_model()), "forward")


@on_both_paths(ALL, FORMS + BANK)
@torch.no_grad()
def test_a_smoother_in_float32_stays_float32(build, path):
    check_float32(build(moving_model()), "smooth")


@on_both_paths(ALL)
def test_inference_mode_gives_the_same_numbers(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    with torch.inference_mode():
        inside = estimator(measurements.clone(), **given)
    close(inside.mean.clone(), estimator(measurements, **given).mean.detach(), 1e-12)


@on_both_paths({name: build for name, build in GAUSSIAN.items() if name != "tracker"}, FORMS + BANK)  # it counts rows
@torch.no_grad()
def test_a_row_with_no_time_and_no_measurement_changes_nothing(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    twice = {key: value.repeat_interleave(2, 1) for key, value in (given | {"measurements": measurements}).items()}
    twice["dt"][:, 1::2], twice["measurements"][:, 1::2] = 0.0, math.nan
    plain, padded = estimator(measurements, **given), estimator(**twice)
    close(padded.mean, plain.mean.repeat_interleave(2, 1), 1e-6)
    close(padded.covariance, plain.covariance.repeat_interleave(2, 1), 1e-6)


@on_both_paths(ALL, ["kalman", "diffuse", "ap_apbm"])
@torch.no_grad()
def test_predict_and_update_make_a_step_or_are_refused(build, path):
    (measurements, given), estimator, state = inputs(), build(moving_model()), None
    if estimator.why_inseparable:
        with pytest.raises(hf.InputError, match="call step"):
            estimator.predict(control=[0.0])
        return
    whole, state = estimator(measurements, **given), estimator.initial_state(tracks=3)
    estimator = estimator if path == "eager" else estimator.compile()
    for time in range(4):
        dt, control = given["dt"][:, time], given["control"][:, time]
        result = estimator.update(
            measurements[:, time], estimator.predict(state, dt=dt, control=control).state, control=control
        )
        state = result.state
    tolerance = 0.5 if isinstance(result, hf.ParticleEstimate) else 1e-6  # two halves draw other numbers
    assert ((result.mean - whole.mean[:, 3]).abs() < tolerance * whole.std[:, 3]).all()
    close(result.std, whole.std[:, 3], tolerance)


@on_both_paths(ALL, ["kalman", "diffuse", "ap_apbm"])
@torch.no_grad()
def test_tracks_come_and_go_in_a_live_batch(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    estimator = estimator if path == "eager" else estimator.compile()

    def step(tracks, time, state):
        return estimator.step(
            measurements[tracks, time], state, **{key: each[tracks, time] for key, each in given.items()}
        )

    state = step([0, 1, 2], 1, step([0, 1, 2], 0, None).state).state
    stayed, fresh = step([0, 1, 2], 2, state), step([0, 1, 2], 2, None)
    mixed = hf.State.join([state[2], state[torch.tensor([True, False, False])], estimator.initial_state(tracks=3)[1:2]])
    result = step([2, 0, 1], 2, mixed.to(torch.float64))
    close(result.mean, torch.cat([stayed.mean[[2, 0]], fresh.mean[[1]]]), 1e-6)
    close(result.covariance, torch.cat([stayed.covariance[[2, 0]], fresh.covariance[[1]]]), 1e-6)
    assert estimator.float().forecast(mixed.to(torch.float32), 1, control=[0.0]).mean.dtype == torch.float32


@pytest.mark.parametrize("name", [name for name in ALL if name not in ("diffuse", "tracker")])  # they ignore a prior
@torch.no_grad()
def test_a_state_from_a_mean_and_a_covariance_equals_that_prior(name):
    (measurements, given), model = inputs(), moving_model()
    prior = torch.arange(12.0).view(3, 4) / 9, torch.tensor([1.0, 2.0, 3.0])[:, None, None] * (torch.eye(4) + 0.5)
    estimator, expected = ALL[name](model), ALL[name](hf.Model(model.dynamics, model.sensor, prior))
    result = estimator(measurements, state=estimator.initial_state(*prior), **given)
    close(result.mean, expected(measurements, **given).mean, 1e-6)


@pytest.mark.parametrize("name", [name for name in GAUSSIAN if name != "tracker"])
@torch.no_grad()
def test_a_fixed_lag_smoother_equals_the_smoother_of_the_rows_so_far(name):
    (measurements, given), estimator, state = inputs(steps=4), GAUSSIAN[name](moving_model()), None
    smoother = hf.FixedLagSmoother(estimator, lag=1)
    for time in range(4):
        result = smoother.step(measurements[:, time], state, **{key: value[:, time] for key, value in given.items()})
        state = result.state
    close(result.mean, estimator.smooth(measurements, **given).mean[:, 2:], 1e-6)


@every_filter
def test_a_stream_holds_no_history(build):
    estimator, state = build(moving_model(torch.nn.Parameter(torch.tensor(0.3)))), None

    def graph_size(state):
        seen, waiting = set(), [leaf.grad_fn for leaf in tree_leaves(state.belief)]
        while waiting:
            node = waiting.pop()
            if node is not None and node not in seen:
                seen.add(node)
                waiting.extend(parent for parent, _ in node.next_functions)
        return len(seen), sum(leaf.numel() for leaf in tree_leaves(state.belief))

    sizes = [graph_size(state := estimator.step([time, 0.0], state, control=[0.0]).state) for time in range(6)]
    assert sizes[-1] == sizes[2]


@every_filter
def test_a_step_runs_on_the_meta_device(build):
    estimator, state = build(moving_model()).to("meta"), None
    for _ in range(2):
        result = estimator.step(torch.empty(3, 2, device="meta"), state, control=torch.empty(3, 1, device="meta"))
        state = result.state
    assert result.covariance.shape == (3, 4, 4)
    assert all(leaf.is_meta for leaf in tree_leaves(state.belief))


@pytest.mark.skipif(torch.__version__ < "2.7", reason="its compiler cannot read a property of a named tuple")
@every_filter
def test_a_step_compiles_as_one_graph(build):
    (measurements, given), estimator = inputs(), build(moving_model())
    torch.compiler.reset()
    with torch.no_grad():
        state = estimator.step(measurements[:, 0], control=given["control"][:, 0]).state
        arguments = {"dt": given["dt"][:, 2], "control": given["control"][:, 2]}
        compiled = torch.compile(estimator.step, fullgraph=True, backend="eager")(
            measurements[:, 2], state, **arguments
        )
        close(compiled.mean, estimator.step(measurements[:, 2], state, **arguments).mean, 1e-6)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
@every_filter
def test_cuda_agrees_with_the_cpu(build):
    (measurements, given), estimator = inputs(), build(moving_model())
    expected = estimator.smooth(measurements, **given)
    result = estimator.cuda().smooth(measurements, **given)
    assert result.mean.is_cuda
    close(result.mean.cpu(), expected.mean, 1e-6)
