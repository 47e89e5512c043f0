"""The cubature filter and APBM. With alpha = 1 and beta = kappa = 0, dynamax's unscented filter is the cubature one."""

import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

import hybridfilt as hf
from benchmarks import peers
from benchmarks.cases.kalman import stepped
from benchmarks.harness import OURS, Case, Entry, as_array, ours
from hybridfilt.core.memory import peak_bytes
from hybridfilt.data.scenarios import ar3, delayed_control


def dynamax_cubature(
    move: Callable, noise: Any, see: Callable, sensor_noise: Any, prior: Sequence[Any], values: Any, size: int
) -> peers.Run:
    """Returns the first ``size`` components. dynamax updates first, so it starts from its own prediction."""
    jax = peers.jax64()
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, UKFHyperParams
    from dynamax.nonlinear_gaussian_ssm.inference_ukf import _compute_weights, _predict, unscented_kalman_filter

    mean, covariance = map(jax.numpy.asarray, prior)
    weights = _compute_weights(len(mean), 1.0, 0.0, 0.0)
    mean, covariance, _ = _predict(
        mean, covariance, lambda state, _: move(state), noise, 0.0, *weights, jax.numpy.zeros(1)
    )
    parameters = ParamsNLGSSM(mean, covariance, move, jax.numpy.asarray(noise), see, jax.numpy.asarray(sensor_noise))

    def one(values: Any) -> Any:
        fields = ["filtered_means", "filtered_covariances"]
        result = unscented_kalman_filter(parameters, values, UKFHyperParams(1.0, 0.0, 0.0), output_fields=fields)
        return result.filtered_means[:, :size], result.filtered_covariances[:, :size, :size]

    lone = len(values) == 1  # a lone track is faster unmapped
    run = jax.jit((lambda values: [part[None] for part in one(values[0])]) if lone else jax.vmap(one))
    values = jax.numpy.asarray(values)
    return lambda: run(values)


def moments(measurements: torch.Tensor, estimator: hf.Filter) -> Sequence[Any]:
    result = estimator(measurements)
    return result.mean, result.covariance


def turning(tracks: int, steps: int, device: torch.device) -> tuple[hf.Model, torch.Tensor]:
    """The tracks start far from the bearing's cut, which the peers ignore."""
    prior = ([2000.0, 0.0, 5.0, 5.0, 0.05], [25.0, 25.0, 1.0, 1.0, 1e-4])
    model = hf.Model(hf.CoordinatedTurn(0.01, 1e-5), hf.RangeBearingSensor([4.0, 1e-5]), prior).to(device)
    return model, model.simulate(steps, tracks, generator=torch.Generator().manual_seed(0)).measurements


def turn(xp: Any, state: Any) -> Any:
    """The dynamics of `turning` in the array library ``xp``, with the components first."""
    x, y, vx, vy, rate = state
    sin, cos = xp.sin(rate), xp.cos(rate)
    along, across = sin / rate, (1 - cos) / rate
    return xp.stack(
        [x + along * vx - across * vy, y + across * vx + along * vy, cos * vx - sin * vy, sin * vx + cos * vy, rate]
    )


def range_bearing(xp: Any, state: Any) -> Any:
    return xp.stack([xp.sqrt(state[0] ** 2 + state[1] ** 2), xp.arctan2(state[1], state[0])])


def noises(model: hf.Model) -> tuple[np.ndarray, np.ndarray]:
    dt = model.prior_mean.new_ones(1)
    return as_array(model.dynamics.covariance(dt, None)), as_array(model.sensor.covariance(None))


def cubature(tracks: int, steps: int, device: torch.device) -> Case:
    xp, (model, measurements) = peers.jax64().numpy, turning(tracks, steps, device)
    (noise, sensor_noise), prior = noises(model), list(map(as_array, model.prior))
    theirs = dynamax_cubature(
        partial(turn, xp), noise, partial(range_bearing, xp), sensor_noise, prior, as_array(measurements), 5
    )
    entries = ours(hf.CubatureFilter(model), partial(moments, measurements), eager=steps <= 1000)
    summary = f"cubature filter, coordinated turn with range and bearing, {tracks:,} × {steps:,} steps"
    tolerance = 1e-3  # dynamax adds 1e-9 to a bearing variance of 1e-5
    return Case(summary, entries | {"dynamax": Entry(theirs)}, tracks * steps, tolerance)


def stream(device: torch.device) -> Case:
    from turbo_ckf import TurboCKF

    steps = 2000
    model, measurements = turning(1, steps, device)

    def theirs() -> Sequence[Any]:
        peer = TurboCKF(5, 2, 1.0, lambda points: range_bearing(np, points.T).T, lambda points, _: turn(np, points.T).T)
        peer.x, peer.P, peer.Q, peer.R = *map(as_array, model.prior), *noises(model)
        for row in as_array(measurements[0]):
            peer.predict()
            mean = peer.update(row)
        return mean, peer.P

    entries = ours(hf.CubatureFilter(model).compile(), partial(stepped, measurements[0].unbind()))
    summary = f"{steps:,} streaming steps of the cubature filter, coordinated turn with range and bearing"
    return Case(summary, entries | {"turbo-ckf": Entry(theirs)}, steps)


def apbm(device: torch.device) -> Case:
    xp, runs, steps = peers.jax64().numpy, 50, 50
    variant, generator = ar3.VARIANTS["long_memory"], torch.Generator().manual_seed(0)
    dynamics = hf.HybridDynamics(variant.physics(), hf.MLP(6, 5, 2, generator=generator), lags=3, gates=True)
    model = hf.Model(dynamics, variant.model(dynamics).sensor, ([0.0] * 6, 0.01))
    measurements, first = variant.simulate(runs, steps, generator).measurements, as_array(variant.coefficients()[0])
    weights = np.r_[1.0, 1.0, as_array(dynamics.network.weights)]

    def move(joint: Any) -> Any:
        lags, gates, inner, inner_bias, outer, outer_bias = xp.split(joint, [6, 8, 38, 43, 53])
        change = outer.reshape(2, 5) @ xp.maximum(inner.reshape(5, 6) @ lags + inner_bias, 0) + outer_bias
        return xp.concatenate([gates[0] * first @ lags[:2] + gates[1] * change, lags[:4], joint[6:]])

    noise, sensor_noise = np.diag([0.01] * 2 + [0.0] * 4 + [1e-6] * 49), np.diag([0.01] * 2 + [1 / 0.05] * 49)
    pulled = np.concatenate([as_array(measurements), np.broadcast_to(np.eye(49)[0], (runs, steps, 49))], -1)
    prior = (np.r_[np.zeros(6), weights], 0.01 * np.eye(55))
    theirs = dynamax_cubature(
        move, noise, lambda joint: xp.concatenate([joint[:2], joint[6:]]), sensor_noise, prior, pulled, 2
    )
    entries = ours(hf.APBM(model, history="augmented").to(device), partial(moments, measurements.to(device)))

    def notes(seconds: Mapping[str, float]) -> str:
        joint, count = 55, 49  # two factorisations, a triangular solve, a product, and the terms in N²
        flops = (joint**3 + count**3) / 3 + count**2 * joint + 2 * joint**2 * count + 30 * joint**2
        rate, peak = flops * runs * steps / seconds[OURS], multiply_rate(device)
        return f"Ours does {rate / 1e9:.1f} GFLOP/s, {rate / peak:.0%} of a large matrix product's {peak / 1e9:.0f}."

    summary = f"AG-APBM with the pull, 55 joint states, {runs} runs of {steps} steps"
    return Case(summary, {**entries, "dynamax": Entry(theirs)}, runs * steps, tolerance=1e-5, notes=notes)


def multiply_rate(device: torch.device, size: int = 1500) -> float:
    matrix, times = torch.ones(size, size, dtype=torch.float64, device=device), []
    for _ in range(5):
        started = time.perf_counter()
        float((matrix @ matrix)[0, 0])
        times.append(time.perf_counter() - started)
    return 2 * size**3 / min(times)


def history(device: torch.device) -> Case:
    runs, steps, generator = 50, 30, torch.Generator().manual_seed(0)
    dynamics = hf.HybridDynamics(delayed_control.physics(), hf.MLP(20, 5, 4, generator=generator), lags=5, gates=True)
    measurements = delayed_control.simulate(runs, steps, generator).measurements.to(device)
    forms = {OURS: "approximate", f"{OURS}, AG": "augmented"}
    entries = {
        name: Entry(partial(moments, measurements, hf.APBM(delayed_control.model(dynamics), history=form).to(device)))
        for name, form in forms.items()
    }

    def notes(seconds: Mapping[str, float]) -> str:
        (ap, ag), (ap_bytes, ag_bytes) = seconds.values(), (peak_bytes(entry.run) for entry in entries.values())
        return (
            f"AP saves {1 - ap / ag:.1%} of AG's time and {1 - ap_bytes / ag_bytes:.1%} of its {ag_bytes / 1e6:.0f} MB."
        )

    summary = f"AP-APBM (135 joint states) against AG-APBM (151) at 5 lags, {runs} runs of {steps} steps"
    return Case(summary, entries, runs * steps, check=lambda _: "They are different estimators.", notes=notes)


CASES = {
    "cubature": partial(cubature, 1000, 100),
    "nonlinear_long": partial(cubature, 1, 20_000),
    "stream_turbo_ckf": stream,
    "apbm": apbm,
    "apbm_history": history,
}
