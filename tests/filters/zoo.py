"""Every filter, built on any model, for the tests that all of them must pass."""

import pytest
import torch

import hybridfilt as hf
from hybridfilt.learning.tracking.forecasts import Forecasts
from hybridfilt.learning.tracking.screens import Gate
from hybridfilt.learning.tracking.spread import Spread
from hybridfilt.learning.tracking.starts import StartAtPosition


class Advance(torch.nn.Module):
    def __init__(self, dynamics):
        super().__init__()
        self.dynamics = dynamics

    def forward(self, state, dt, control):
        return self.dynamics.advance(state, dt, control)


def prior_of(model):
    return model.prior_mean, model.prior_covariance


def as_functions(model):
    """The same linear model behind plain functions, so that a filter cannot take its linear shortcut."""
    dynamics, sensor = model.dynamics, model.sensor
    moving = hf.FunctionDynamics(Advance(dynamics), dynamics.names, dynamics.covariance, angles=dynamics.angles)
    seeing = hf.FunctionSensor(sensor, sensor.names, sensor.noise, angles=sensor.angles)
    return hf.Model(moving, seeing, prior_of(model))


def hybrid(model, lags=2, spread=0.1):
    size = model.dynamics.size
    network = hf.MLP(size * lags, 3, size, activation="tanh", spread=spread, generator=torch.Generator().manual_seed(0))
    dynamics = hf.HybridDynamics(model.dynamics, network, lags=lags, encoder=lambda history: history.flatten(-2))
    return hf.Model(dynamics, model.sensor, prior_of(model))


def idle_apbm(model, history):
    return hf.APBM(hybrid(model, spread=0.0), history=history, weight_variance=0.0, weight_noise=0.0)


def uncertainty(model, scale=0.1):
    size = model.dynamics.state_size
    return hf.Uncertainty(torch.full((size, 1), scale), torch.full((1, size), scale))


def tracker(model):
    """Put together as `fit` does it, with nothing fitted."""
    size, inputs = model.sensor.size, model.dynamics._control_width()
    forecasts = Forecasts(2, 2.0, Spread([1.0] * size, 1.0), None, False)
    parts = {"start": StartAtPosition(), "screen": Gate(size), "forecasts": forecasts}
    return hf.Tracker(hf.KalmanFilter(model), hf.APBM(hybrid(model, lags=1)), inputs=inputs, **parts)


# On a linear model each of these is the Kalman filter.
EXACT = {
    "kalman": hf.KalmanFilter,
    "extended": lambda model: hf.ExtendedKalmanFilter(as_functions(model)),
    "unscented": lambda model: hf.UnscentedFilter(as_functions(model)),
    "cubature": lambda model: hf.CubatureFilter(as_functions(model)),
    "square_root": lambda model: hf.SquareRootCubatureFilter(as_functions(model)),
    "idle_ap_apbm": lambda model: idle_apbm(model, "approximate"),
    "idle_ag_apbm": lambda model: idle_apbm(model, "augmented"),
    "idle_low_rank_apbm": lambda model: hf.LowRankAPBM(hybrid(model, spread=0.0), weight_variance=0, weight_noise=0),
    "proper_diffuse": lambda model: hf.DiffuseKalmanFilter(model, diffuse=()),
    "certain_robust": lambda model: hf.RobustFilter(model, uncertainty(model, 0.0)),
    "twin_imm": lambda model: hf.IMM([hf.KalmanFilter(model), hf.KalmanFilter(model)]),
    "mixed_twin_imm": lambda model: hf.IMM([hf.SquareRootCubatureFilter(model), idle_apbm(model, "augmented")]),
}

# These give the same result for a track whatever else is in its batch, and are differentiable.
GAUSSIAN = {name: EXACT[name] for name in ("kalman", "extended", "unscented", "cubature", "square_root")} | {
    "diffuse": lambda model: hf.DiffuseKalmanFilter(model, diffuse=model.dynamics.names[:1]),
    "gated": lambda model: hf.KalmanFilter(hf.Model(model.dynamics, hf.Gated(model.sensor, 0.6), prior_of(model))),
    "ap_apbm": lambda model: hf.APBM(hybrid(model)),
    "ag_apbm": lambda model: hf.APBM(hybrid(as_functions(model)), history="augmented"),
    "low_rank_apbm": lambda model: hf.LowRankAPBM(hybrid(model), rank=3, history="augmented"),
    "robust": lambda model: hf.RobustFilter(model, uncertainty(model)),
    "searched_robust": lambda model: hf.RobustFilter(model, uncertainty(model), margin=None),
    "huber": lambda model: hf.KalmanFilter(model, adaptation=hf.Huber(0.5)),
    "strong_tracking": hf.StrongTrackingFilter,
    "mafimme": lambda model: hf.mafimme(hf.RobustFilter(model, uncertainty(model))),
    "noise_bank": lambda model: hf.noise_bank(hf.CubatureFilter(as_functions(model)), (1, 9)),
    "imm_with_apbm": lambda model: hf.IMM([hf.KalmanFilter(model), hf.APBM(hybrid(model))]),
    "tracker": tracker,
}

PARTICLE = {
    "bootstrap": hf.ParticleFilter,
    "auxiliary": lambda model: hf.ParticleFilter(
        [model, as_functions(model)], proposal="auxiliary", learn={"sensor.noise": 0.3}, kernel="leading_mode"
    ),
    "rao_blackwell": lambda model: hf.RaoBlackwellFilter(
        [model, as_functions(model)], particles=50, learn={"dynamics.noise": 0.5}, resampling="residual"
    ),
}

ALL = GAUSSIAN | PARTICLE


def on_both_paths(filters, natively=None):
    """Each of ``filters`` eagerly; and natively those named in ``natively``, or else all but the particle filters."""
    natively = [name for name in filters if name not in PARTICLE] if natively is None else natively
    cases = [pytest.param(build, "eager", id=f"{name}-eager") for name, build in filters.items()]
    cases += [pytest.param(filters[name], "natively", id=f"{name}-native") for name in natively]
    return pytest.mark.parametrize(("build", "path"), cases, indirect=["path"])


def model_of(system):
    dynamics, sensor = (
        hf.LinearDynamics(system.transition, system.noise),
        hf.LinearSensor(system.sensor, system.sensor_noise),
    )
    return hf.Model(dynamics, sensor, (system.mean, system.covariance))


def unit_model(matrix=((1.0,),), noise=1.0, sensor_noise=1.0, variance=1.0, **dynamics):
    moving = hf.LinearDynamics(matrix, noise, names=1, **dynamics)
    return hf.Model(moving, hf.LinearSensor([[1.0]], sensor_noise), ([0.0], variance))


def close(actual, expected, tolerance=1e-8):
    expected = torch.as_tensor(expected, dtype=actual.dtype).expand_as(actual)
    torch.testing.assert_close(actual, expected, atol=tolerance, rtol=tolerance)
