"""What every filter promises."""

import math

import pytest
import torch

import hybridfilt as hf
from hybridfilt.core.layout import tree_leaves
from hybridfilt.filters import calls
from tests.filters.zoo import ALL, GAUSSIAN, close, model_of, on_both_paths
from tests.references import RandomSystem

every_filter = pytest.mark.parametrize("build", ALL.values(), ids=ALL)


def moving_model(noise=0.3, sensor_noise=0.5):
    dynamics = hf.ConstantVelocity(2, noise, control_matrix=[[1.0], [0.5]])
    return hf.Model(dynamics, hf.PositionSensor(2, sensor_noise), ([0.0, 0.0, 1.0, 0.0], 1.0))


def inputs(tracks=3, steps=6):
    generator = torch.Generator().manual_seed(1)
    dt = 0.5 + torch.rand(tracks, steps, generator=generator, dtype=torch.float64)
    control = torch.randn(tracks, steps, 1, generator=generator, dtype=torch.float64)
    measurements = moving_model().simulate(steps, tracks, dt=dt, control=control, generator=generator).measurements
    measurements[0, 2], measurements[1, 3, 0] = math.nan, math.nan
    return measurements, {"dt": dt, "control": control}


@on_both_paths(GAUSSIAN)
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


@on_both_paths(ALL)
def test_keeping_less_changes_nothing_that_is_kept(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    whole, means, last = (estimator(measurements, keep=keep, **given) for keep in ("all", "mean", "last"))
    assert means.covariance is None
    close(means.mean, whole.mean)
    close(last.covariance, whole.covariance[:, -1:])
    close(last.log_likelihood[:, 0], whole.log_likelihood.sum(1))
    assert whole.log_likelihood[0, 2] == 0


@on_both_paths(GAUSSIAN)
def test_a_batch_split_to_fit_in_memory_equals_the_whole_batch(build, path, monkeypatch):
    (measurements, given), estimator = inputs(), build(moving_model(sensor_noise=[[[0.2]], [[0.5]], [[0.9]]]))
    whole = estimator(measurements, horizon=2, **given)
    monkeypatch.setattr(calls, "WORKING_BYTES", 1)
    split = estimator(measurements, horizon=2, **given)
    close(split.covariance, whole.covariance, 1e-6)
    close(split.forecast, whole.forecast, 1e-6)
    close(*(estimator.forecast(result.state, 2, control=[1.0]).mean for result in (split, whole)), 1e-6)


@on_both_paths(GAUSSIAN)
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


@on_both_paths(GAUSSIAN)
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


@on_both_paths({name: build for name, build in GAUSSIAN.items() if name != "searched_robust"})  # λ is held fixed there
def test_gradients_equal_finite_differences(build, path):
    measurements, given = inputs(tracks=2, steps=4)

    def loss(levels):
        result = build(moving_model(*levels)).smooth(measurements, **given)
        return result.log_likelihood.sum() + result.mean.sum() + result.covariance.sum()

    levels, direction = torch.tensor([0.3, 0.5], dtype=torch.float64), torch.tensor([1e-5, 2e-5], dtype=torch.float64)
    gradient = torch.autograd.grad(loss(levels.requires_grad_()), levels)[0]
    close(gradient @ direction * 1e5, (loss(levels + direction) - loss(levels - direction)) / 2 * 1e5, 1e-4)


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
    assert result.failed[2].tolist() == [False] * 5 + [True]
    assert result.mean[1].isfinite().all()
    close(result.mean[0], good.mean[0], 1e-6)


@on_both_paths(ALL)
def test_float32_stays_float32(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    exact = estimator.smooth(measurements, **given)
    single = estimator.float().smooth(measurements, **given)
    assert {single.mean.dtype, single.covariance.dtype, single.log_likelihood.dtype} == {torch.float32}
    assert ((single.mean - exact.mean).abs() < 0.5 * exact.std).all()


@on_both_paths(ALL)
def test_inference_mode_gives_the_same_numbers(build, path):
    (measurements, given), estimator = inputs(), build(moving_model())
    with torch.inference_mode():
        inside = estimator(measurements.clone(), **given)
    close(inside.mean.clone(), estimator(measurements, **given).mean.detach(), 1e-12)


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
