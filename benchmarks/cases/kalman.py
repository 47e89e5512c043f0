"""The linear filter: constant velocity in the plane, 4 states and 2 sensors."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

import hybridfilt as hf
from benchmarks import peers
from benchmarks.harness import Case, Entry, as_array, ours


def problem(
    tracks: int, steps: int, device: torch.device, shared: bool = False, **noises: Any
) -> tuple[hf.Model, torch.Tensor]:
    """Unless ``shared``, each track has its own prior covariance, so no library can compute it once for all."""
    generator = torch.Generator().manual_seed(0)
    variance = 1.0 if shared else 1 + torch.rand(tracks, 1, 1, generator=generator, dtype=torch.float64)
    dynamics, sensor = (
        hf.ConstantVelocity(2, noises.get("noise", 0.1)),
        hf.PositionSensor(2, noises.get("sensor_noise", 1.0)),
    )
    model = hf.Model(dynamics, sensor, ([0.0, 0.0, 1.0, 1.0], variance)).to(device)
    return model, model.simulate(steps, tracks, generator=generator).measurements


def batch(tracks: int, device: torch.device, smooth: bool = True, shared: bool = False) -> Case:
    model, measurements = problem(tracks, 100, device, shared)
    linear, estimator, few = peers.Linear.of(model), hf.KalmanFilter(model), 20

    def run(estimator: hf.Filter) -> Sequence[Any]:
        result = estimator.smooth(measurements) if smooth else estimator(measurements)
        return result.mean, result.covariance

    entries = {
        **ours(estimator, run),
        "dynamax": Entry(peers.dynamax(linear, measurements, smooth)),
        "torch-kf": Entry(peers.torch_kf(linear, measurements, smooth)),
        "simdkalman": Entry(peers.simdkalman(linear, measurements, smooth)),
        "filterpy": Entry(peers.filterpy(linear, measurements[:few], smooth), few / tracks),
    }
    work = f"Kalman filter{' and smoother' * smooth}, {tracks:,} tracks of 100 steps"
    return Case(f"{work}, {'sharing one' if shared else 'each with its own'} covariance", entries, tracks * 100)


def long_track(device: torch.device) -> Case:
    steps, few = 100_000, 2_000
    model, measurements = problem(1, steps, device, shared=True)
    linear, estimator = peers.Linear.of(model), hf.KalmanFilter(model)

    def run(estimator: hf.Filter) -> Sequence[Any]:
        result = estimator(measurements[0])
        return result.mean, result.covariance

    def along_time(theirs: peers.Run, share: float = 1.0) -> Entry:
        return Entry(lambda: [part.reshape(part.shape[1:]) for part in theirs()], share)

    entries = {**ours(estimator, run), "dynamax": along_time(peers.dynamax(linear, measurements, False))}
    entries["dynamax, parallel"] = peers.dynamax_parallel(linear, measurements[0], few)
    for name, peer in {"torch-kf": peers.torch_kf, "simdkalman": peers.simdkalman, "filterpy": peers.filterpy}.items():
        entries[name] = along_time(peer(linear, measurements[:, :few], False), few / steps)
    return Case(f"Kalman filter, one track of {steps:,} steps", entries, steps)


def gradient(device: torch.device) -> Case:
    jax = peers.jax64()
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter

    levels = [torch.nn.Parameter(torch.tensor(level, dtype=torch.float64)) for level in (0.1, 1.0)]
    model, measurements = problem(1000, 100, device, noise=levels[0], sensor_noise=levels[1])
    linear, estimator = peers.Linear.of(model), hf.KalmanFilter(model)

    @torch.enable_grad()
    def run(estimator: hf.Filter) -> Sequence[Any]:
        loss = estimator(measurements, keep="last").log_likelihood.sum()
        return [torch.stack(torch.autograd.grad(loss, list(estimator.parameters())))]

    def loss(levels: Any, values: Any) -> Any:
        noise = linear.noise * levels[0] / 0.1
        scaled = linear._replace(noise=noise, sensor_noise=linear.sensor_noise * levels[1])
        each = jax.vmap(
            lambda covariance, values: lgssm_filter(scaled.dynamax_parameters(covariance), values).marginal_loglik
        )
        return each(linear.covariance - linear.noise + noise, values).sum()

    theirs, given = jax.jit(jax.grad(loss)), (jax.numpy.array([0.1, 1.0]), jax.numpy.asarray(as_array(measurements)))
    entries = {**ours(estimator, run), "dynamax": Entry(lambda: [theirs(*given)])}
    summary = "gradient of the likelihood in both noise levels, 1,000 tracks of 100 steps, each with its own covariance"
    return Case(summary, entries, 100_000, tolerance=1e-5)


def stepped(rows: Sequence[torch.Tensor], estimator: hf.Filter) -> Sequence[Any]:
    """Step through ``rows``, and read each mean, as a user would."""
    state = None
    for row in rows:
        result = estimator.step(row, state)
        state, mean = result.state, result.mean
    return mean, result.covariance


def stream(device: torch.device, compiled_peer: bool = False) -> Case:
    steps = 2000
    model, measurements = problem(1, steps, device, shared=True)
    linear, arrays = peers.Linear.of(model), as_array(measurements[0])

    def filterpy(with_likelihood: bool) -> Sequence[Any]:
        peer, total = linear.filterpy_filter(), 0.0
        peer.update(arrays[0])
        for row in arrays[1:]:
            peer.predict()
            peer.update(row)
            total += peer.log_likelihood if with_likelihood else 0.0
        return np.ravel(peer.x), peer.P

    def fast_kalman() -> Sequence[Any]:
        import kalman

        peer, matrices = kalman.LinearKalmanFilter(4, 2), (*map(as_array, model.prior), *linear[:4])
        peer.x, peer.P, peer.F, peer.Q, peer.H, peer.R = (matrix.ravel().tolist() for matrix in matrices)
        for row in arrays.tolist():
            peer.update(row)
            mean = peer.x
        return np.array(mean), np.reshape(peer.P, (4, 4))

    entries = ours(hf.KalmanFilter(model).compile(), partial(stepped, measurements[0].unbind()))
    if compiled_peer:
        entries["fast-kalman"] = Entry(fast_kalman)
    else:
        entries["filterpy"] = Entry(partial(filterpy, False))
        entries["filterpy, with likelihood"] = Entry(partial(filterpy, True))
    return Case(f"{steps:,} streaming steps on one track; ours always computes the likelihood", entries, steps)


CASES = {
    "kalman_10000": partial(batch, 10_000),
    "kalman_filter_10000": partial(batch, 10_000, smooth=False),
    "kalman_shared": partial(batch, 10_000, shared=True),
    "kalman_200": partial(batch, 200),
    "kalman_long": long_track,
    "gradient": gradient,
    "stream": stream,
    "stream_fast_kalman": partial(stream, compiled_peer=True),
}
