"""The peers on a linear model. They update before they predict, so each starts from our first prediction."""

import os
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any, NamedTuple

import numpy as np
import torch

import hybridfilt as hf
from benchmarks.harness import Entry, as_array

Run = Callable[[], Sequence[Any]]


def jax64() -> Any:
    import jax

    jax.config.update("jax_enable_x64", True)
    return jax


class Linear(NamedTuple):
    """A linear model in NumPy. ``covariance`` is ``(tracks, n, n)`` or, if the tracks share it, ``(n, n)``."""

    transition: np.ndarray
    noise: np.ndarray
    sensor: np.ndarray
    sensor_noise: np.ndarray
    mean: np.ndarray
    covariance: np.ndarray

    @classmethod
    def of(cls, model: hf.Model) -> "Linear":
        dt, eye = model.prior_mean.new_ones(1), torch.eye(model.dynamics.size).to(model.prior_mean)
        parts = (
            model.dynamics(eye).T,
            model.dynamics.covariance(dt, None),
            model.sensor(eye).T,
            model.sensor.covariance(None),
        )
        transition, noise, sensor, sensor_noise = map(as_array, parts)
        mean, covariance = map(as_array, model.prior)
        return cls(
            transition, noise, sensor, sensor_noise, transition @ mean, transition @ covariance @ transition.T + noise
        )

    def dynamax_parameters(self, covariance: Any) -> Any:
        from dynamax.linear_gaussian_ssm.inference import make_lgssm_params

        return make_lgssm_params(self.mean, covariance, self.transition, self.noise, self.sensor, self.sensor_noise)

    def filterpy_filter(self, track: int = 0) -> Any:
        from filterpy.kalman import KalmanFilter

        peer = KalmanFilter(*self.sensor.shape[::-1])
        peer.F, peer.Q, peer.H, peer.R = self.transition, self.noise, self.sensor, self.sensor_noise
        peer.x, peer.P = (
            self.mean.copy(),
            (self.covariance[track] if self.covariance.ndim == 3 else self.covariance).copy(),
        )
        return peer


def dynamax(model: Linear, measurements: torch.Tensor, smooth: bool) -> Run:
    jax = jax64()
    from dynamax.linear_gaussian_ssm.inference import lgssm_filter, lgssm_smoother

    def one(covariance: Any, values: Any) -> Any:
        result = (lgssm_smoother if smooth else lgssm_filter)(model.dynamax_parameters(covariance), values)
        return (
            (result.smoothed_means, result.smoothed_covariances)
            if smooth
            else (result.filtered_means, result.filtered_covariances)
        )

    covariance, values = jax.numpy.asarray(model.covariance), jax.numpy.asarray(as_array(measurements))
    if len(values) == 1:  # a lone track is faster unmapped
        run = jax.jit(
            lambda covariance, values: [
                part[None] for part in one(covariance.reshape(covariance.shape[-2:]), values[0])
            ]
        )
    elif covariance.ndim == 2:  # the shared covariance is computed and returned once
        mapped = jax.vmap(one, (None, 0), (0, None))
        run = jax.jit(lambda covariance, values: (lambda pair: (pair[0], pair[1][None]))(mapped(covariance, values)))
    else:
        run = jax.jit(jax.vmap(one))
    return lambda: run(covariance, values)


def dynamax_parallel(model: Linear, measurements: torch.Tensor, returned: int) -> Entry:
    """Its filter by an associative scan, on one track ``(time, m)``, of which the first steps are ``returned``.

    Its batched solves wait for each other in XLA's pool of threads, and deadlock if that has only two. So it runs in a
    process of its own with a larger pool, which leaves the other entries as they are.
    """
    worker = ProcessPoolExecutor(1, get_context("spawn"), _prepare_scan, (model, as_array(measurements), returned))
    return Entry(
        lambda: worker.submit(_run_scan).result(), worker_clock=lambda: worker.submit(time.process_time).result()
    )


_SCANS: list[Run] = []


def _prepare_scan(model: Linear, measurements: np.ndarray, returned: int) -> None:
    os.environ["NPROC"] = str(max(16, os.cpu_count() or 1))
    jax = jax64()
    from dynamax.linear_gaussian_ssm.parallel_inference import lgssm_filter

    def one(values: Any) -> Any:
        result = lgssm_filter(jax.tree.map(jax.numpy.asarray, model.dynamax_parameters(model.covariance)), values)
        return result.filtered_means, result.filtered_covariances

    run, values = jax.jit(one), jax.numpy.asarray(measurements)
    _SCANS.append(lambda: [np.asarray(part)[:returned] for part in run(values)])


def _run_scan() -> Sequence[Any]:
    return _SCANS[0]()


def torch_kf(model: Linear, measurements: torch.Tensor, smooth: bool) -> Run:
    from torch_kf import GaussianState, KalmanFilter

    transition, noise, sensor, sensor_noise, mean, covariance = (torch.tensor(part).to(measurements) for part in model)
    peer, tracks = KalmanFilter(transition, sensor, noise, sensor_noise), len(measurements)
    values = measurements.transpose(0, 1).unsqueeze(-1).contiguous()

    def run() -> Sequence[Any]:
        start = GaussianState(mean[:, None].repeat(tracks, 1, 1), covariance.expand(tracks, -1, -1).clone())
        states = peer.filter(start, values, return_all=True)
        states = peer.rts_smooth(states, inplace=True) if smooth else states
        return states.mean.squeeze(-1).transpose(0, 1), states.covariance.transpose(0, 1)

    return run


def simdkalman(model: Linear, measurements: torch.Tensor, smooth: bool) -> Run:
    from simdkalman import KalmanFilter

    peer, values = KalmanFilter(model.transition, model.noise, model.sensor, model.sensor_noise), as_array(measurements)
    covariance = model.covariance[: len(values)] if model.covariance.ndim == 3 else model.covariance

    def run() -> Sequence[Any]:
        result = peer.compute(
            values, 0, model.mean, covariance, smoothed=smooth, filtered=not smooth, observations=False
        )
        states = (result.smoothed if smooth else result.filtered).states
        return states.mean, states.cov

    return run


def filterpy(model: Linear, measurements: torch.Tensor, smooth: bool) -> Run:
    def one(track: int, values: np.ndarray) -> Sequence[np.ndarray]:
        peer = model.filterpy_filter(track)
        filtered = peer.batch_filter(values, update_first=True)[:2]
        return (peer.rts_smoother(*filtered) if smooth else filtered)[:2]

    values = as_array(measurements)
    return lambda: [np.stack(part) for part in zip(*(one(*pair) for pair in enumerate(values)), strict=True)]
