"""From what a user names to the physics and the sensor for some tracks."""

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.part import named_settings, own_copy
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning import catalog
from hybridfilt.learning.identification.linear import FromData
from hybridfilt.models.dynamics.base import Adjusted, AffineDynamics, Dynamics
from hybridfilt.models.dynamics.physics import motion_names
from hybridfilt.models.model import Model
from hybridfilt.models.sensors.gaussian import LinearSensor, PositionSensor, RangeSensor, Sensor
from hybridfilt.models.sensors.stations import FromStation, StatedAccuracy
from hybridfilt.models.traits import replace_noise

MakeFilter = Callable[[Model], Filter]

_CURES = {
    Dynamics: "subclass hybridfilt.Dynamics, or wrap a function in hybridfilt.FunctionDynamics",
    Sensor: "subclass hybridfilt.Sensor, or wrap a function in hybridfilt.FunctionSensor",
}


def input_count(tracks: Tracks) -> int:
    return 0 if tracks.control is None else tracks.control.shape[-1]


def control_count(tracks: Tracks) -> int:
    """The inputs, and the columns of any station and accuracy."""
    return sum(part.shape[-1] for part in (tracks.control, tracks.station, tracks.accuracy) if part is not None)


def check_saved(model: Any) -> None:
    """Raise an error unless ``model``, as `fit` and `train` take it, is None or has been loaded."""
    if isinstance(model, str | os.PathLike):
        raise InputError(f"model is a Model or a filter, not the name of a file; pass load({os.fspath(model)!r})")
    if not isinstance(model, Model | Filter | None):
        raise InputError(f"the model is a {type(model).__name__}; give the model.safetensors of a track or train run.")


def check_prior(prior: Any) -> None:
    if prior is not None and not (isinstance(prior, tuple | list) and len(prior) == 2):
        raise InputError("the prior is a pair: (mean, covariance)")


def physics_for(given: Any, sensor: Any, tracks: Tracks) -> Dynamics:
    """A copy of the user's physics, or one made from its name or its factory. It sees the inputs alone."""
    physics = _made(catalog.looked_up(given, "physics", catalog.PHYSICS), Dynamics, _dimensions(sensor, tracks))
    return Adjusted(physics, inputs=input_count(tracks)) if 0 < input_count(tracks) < control_count(tracks) else physics


def from_data(physics: Any) -> FromData | None:
    """What ``physics`` asks for, if it names a state-space model that is to be found in the data."""
    physics = catalog.looked_up(physics, "physics", catalog.PHYSICS)
    physics = physics() if getattr(physics, "func", physics) is catalog.state_space else physics
    return physics if isinstance(physics, FromData) else None


def sensor_for(given: Any, tracks: Tracks) -> Sensor:
    """Likewise the sensor, at the tracks' stations and with their accuracy. By default it measures positions."""
    columns, inputs = len(tracks.axes), input_count(tracks)
    if given is None and columns > 3:
        raise InputError(f"{columns} measured columns need a sensor that says what they measure; set sensor")
    sensor = _made(
        catalog.looked_up(given or "position", "sensor", catalog.SENSORS), Sensor, _dimensions(given, tracks)
    )
    if sensor.size != columns:
        raise InputError(
            f"The sensor has {sensor.size} components, but the file {columns}; "
            "set data.columns.position, or data.columns.measurement for what is no position."
        )
    if isinstance(sensor, RangeSensor) and tracks.station is None:
        raise InputError("A range says nothing without its station; name that in data.columns.station.")
    stations = 0 if tracks.station is None else tracks.station.shape[-1]
    if tracks.accuracy is not None:
        if not hasattr(sensor, "noise"):
            raise InputError(f"A {type(sensor).__name__} has no one noise for an accuracy to replace; leave that out.")
        replace_noise(sensor, StatedAccuracy(tracks.accuracy.shape[-1], control_start=inputs + stations))
    return FromStation(sensor, stations, control_start=inputs) if stations else sensor


def _dimensions(sensor: Any, tracks: Tracks) -> int:
    if tracks.station is not None:
        return tracks.station.shape[-1]
    return min(3, getattr(sensor, "dimensions", len(tracks.axes)))


def _made(given: Any, kind: Any, dimensions: int) -> Any:
    if callable(given) and not isinstance(given, nn.Module):
        needed = catalog.missing_arguments(given)
        if needed in ([], ["dimensions"]):
            given = given(**dict.fromkeys(needed, dimensions))
    if isinstance(given, FromData):
        raise InputError("physics=state_space is found by training; use experiment=train, and then its model.")
    if not isinstance(given, kind):
        noun = "physics" if kind is Dynamics else "sensor"
        if isinstance(given, type) and issubclass(given, kind):
            needed_text = ", ".join(catalog.missing_arguments(given))
            raise InputError(f"The {noun} is a class; build it first, as {given.__name__}({needed_text}).")
        cure = "pass it as model, or give its parts" if isinstance(given, Model) else _CURES[kind]
        raise InputError(f"The {noun} is a {type(given).__name__}; {cure}.")
    return own_copy(given).cpu().double()


def filter_maker(given: Any) -> MakeFilter:
    """By default the Kalman filter for a linear model, and else the cubature filter."""
    make = catalog.looked_up(given, "filter", catalog.FILTERS)
    if make is not None and (isinstance(make, nn.Module) or not callable(make)):
        raise InputError("filter is a name, a class such as CubatureFilter, or a function from a Model to a filter")

    def checked(model: Model) -> Filter:
        linear = isinstance(model.dynamics, AffineDynamics) and isinstance(model.sensor, LinearSensor)
        estimator = (make or (KalmanFilter if linear else CubatureFilter))(model)
        if not isinstance(estimator, Filter) or estimator.why_eager is not None:
            raise InputError(f"filter must make a Gaussian filter or an IMM; it made a {type(estimator).__name__}")
        return estimator

    return checked


def measures_position(model: Model) -> bool:
    return isinstance(model.sensor, PositionSensor)


def motion_axes(dynamics: Dynamics) -> int:
    """``d`` if the state starts with ``d`` positions and their velocities, and else 0."""
    return next((axes for axes in (3, 2, 1) if dynamics.names[: 2 * axes] == tuple(motion_names(axes))), 0)


def noise_names(module: nn.Module) -> list[str]:
    return [name for name, _, _ in named_settings(module) if name.endswith("noise")]


@torch.no_grad()
def with_noise(dynamics: Dynamics, factor: float) -> Dynamics:
    """A copy whose process noise is ``factor`` times as large."""
    scaled, names = own_copy(dynamics), noise_names(dynamics)
    if not names:
        return Adjusted(scaled, factor)
    for name, value, _ in named_settings(scaled):
        if name in (["noise"] if isinstance(scaled, Adjusted) else names):
            value.mul_(factor)
    return scaled


def with_dynamics(model: Model, dynamics: Dynamics) -> Model:
    size = min(dynamics.state_size, model.prior_mean.shape[-1])
    if size < model.prior_mean.shape[-1]:
        return Model(dynamics, model.sensor, (model.prior.mean[:size], model.prior.covariance[:size, :size]))
    return Model(dynamics, model.sensor, (model.prior_mean, model.prior_covariance))


def try_out(model: Model, sample: Batch, step: float, cure: str) -> None:
    """Take one step, so that a part that does not fit is named before any fitting starts."""
    control: Tensor | None = None if sample.control is None else sample.control[0, 0]
    state = model.prior.mean.expand(3, 5, -1)
    try:
        moved = model.dynamics(state, step, control)
        seen = model.sensor(moved[..., : model.dynamics.size], control)
    except (RuntimeError, TypeError, IndexError, AttributeError, ValueError) as error:
        raise InputError(f"The model fails on a batch of states ({' '.join(str(error).split())}); {cure}.") from error
    if moved.shape != state.shape or seen.shape != (3, 5, model.sensor.size):
        raise InputError(
            f"For states {tuple(state.shape)} the physics returns {tuple(moved.shape)} and the sensor "
            f"{tuple(seen.shape)}; keep the leading axes, and put the components last."
        )
