"""Train one hybrid model on many tracks, from their measurements alone.

The physics is trained first, and then together with the network. Each stage is kept only if it does better on the
validation rows than what came before it.
"""

import copy
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from omegaconf import DictConfig
from torch import nn

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import drag
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.train import assembly, findings, scoring
from hybridfilt.experiments.jobs.train.choices import NETWORK_PARTS, learnable_names, parameter_groups
from hybridfilt.experiments.jobs.train.fitting import FILTERS, LOSSES, fit
from hybridfilt.experiments.jobs.train.split import TRAINING, VALIDATION, Split, split
from hybridfilt.experiments.jobs.train.users import users_parts
from hybridfilt.experiments.processes import threads
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.networks.recurrent import MemorySensor, WithMemory
from hybridfilt.storage import save

_WIDE = 128  # narrower layers give threads nothing to share
_MARGIN = 0.01  # the fall in the validation loss that a richer model has to show


class Trained(NamedTuple):
    models: dict[str, Model]  # by method, the hybrid first
    histories: dict[str, list[float]]
    network_kept: bool


def run(config: DictConfig, context: Context) -> Outcome:
    _check(config)
    tracks, parts, horizon = context.tracks or _simulated(config, context), users_parts(config), config.horizon
    data = split(tracks, config.held_out, config.validation, config.warm_up, horizon, context.new_generator("split"))
    large = "network" in parts or max(config.hidden, default=0) > _WIDE
    with threads(torch.get_num_threads() if large else 1):
        models, histories, kept = _train(parts, data, config, context)
        make_filter, model = FILTERS[config.training.filter], models["hybrid"]
        estimates = {
            name: scoring.estimate(make_filter(models[name]), tracks, horizon, context.device) for name in models
        }
    angles = model.sensor._angle_mask
    errors = {name: scoring.held_out_errors(estimates[name], data, horizon, config.warm_up, angles) for name in models}
    metrics = {name: scoring.scores(estimates[name], errors[name], data, config.warm_up) for name in models}
    return Outcome(
        findings.answer(metrics, data, horizon, kept),
        metrics,
        [
            findings.forecast_section(errors, data, horizon),
            findings.training_section(histories, _physical_parts(model), bool(config.validation)),
        ],
        states=scoring.state_columns(estimates["hybrid"], model.dynamics.names, data),
        tracks=tracks,
        files={"model.safetensors": lambda path: save(model, path, metadata=_metadata(tracks))},
        objective="hybrid.forecast_rmse",
    )


def _train(parts: dict[str, Any], data: Split, config: DictConfig, context: Context) -> Trained:
    options, step = config.training, data.tracks.typical_step
    sample, seen = data.sample(TRAINING), data.sample(VALIDATION)
    levels = assembly.tuned_levels(seen, step, config)
    baseline, sizes = None, dict[str, float]()
    if "physics" not in parts:
        baseline = assembly.constant_velocity(levels, seen, config)
        parts["physics"], sizes = assembly.free_flight(baseline, levels, sample, step)
    physical = assembly.physical_model(parts, levels, seen, config).eval()
    assembly.try_out(physical, sample, step, "check your physics and sensor, and set data.columns.input for any inputs")
    names = learnable_names(parts | _physical_parts(physical), list(sizes), config)

    groups = parameter_groups(_physical_parts(physical), names, sizes, options)
    first = fit("physics", physical, groups, options.physics_epochs, data, config, context)
    best, loss, others = physical, first.loss, {"physics_tuned": physical}
    if baseline is not None:
        others = {"physics_tuned": baseline, "physics_fitted": physical}
        if (plain := fit("baseline", baseline, [], 0, data, config, context).loss) < loss + _MARGIN:
            best, loss = baseline, plain
    if loss == math.inf:
        raise InputError("The physics gives no finite estimates on these tracks; check it, its noise and the prior.")

    states = assembly.smoothed_states(FILTERS[options.filter](best), sample)
    hybrid, network = assembly.hybrid_model(best, parts, states, sample, step, config, context.new_generator("network"))
    idle = best if "network" in parts else copy.deepcopy(hybrid)  # a built-in network starts at zero
    own = {key: parts[key] for key in NETWORK_PARTS if key in parts} | {"network": network}
    groups = parameter_groups(own | _physical_parts(hybrid), names, sizes, options)
    second = fit("hybrid", hybrid, groups, options.epochs, data, config, context)
    network.requires_grad_(True)  # as whoever loads a module expects
    kept, histories = second.loss < loss - _MARGIN, {"physics": first.history, "physics and network": second.history}
    return Trained({"hybrid": hybrid if kept else idle} | others, histories, kept)


def _physical_parts(model: Model) -> dict[str, nn.Module]:
    """The physics and the sensor within whatever a network has wrapped them in."""
    physics, sensor = model.dynamics, model.sensor
    while isinstance(physics, HybridDynamics | WithMemory):
        physics = physics.physics
    return {"physics": physics, "sensor": sensor.sensor if isinstance(sensor, MemorySensor) else sensor}


def _metadata(tracks: Tracks) -> Mapping[str, Any]:
    inputs = 0 if tracks.control is None else tracks.control.shape[-1]
    units = {"position_unit": tracks.position_unit, "time_unit": tracks.time_unit}
    return {"job": "train", "dt": tracks.typical_step, "inputs": inputs, **units}


def _simulated(config: DictConfig, context: Context) -> Tracks:
    flights, rows = (in_range(config, f"simulation.{key}", 1, whole=True) for key in ("flights", "rows"))
    context.say(f"No file was given, so the model trains on {flights} simulated flights of a ball.")
    return drag.simulate(flights, context.generator, rows=rows, bounce=in_range(config, "simulation.bounce", 0, 1))


def _check(config: DictConfig) -> None:
    one_of(config, "training.loss", LOSSES)
    one_of(config, "training.filter", FILTERS)
    for key in ("held_out", "validation", "training.rate", "training.physics_rate", "training.weight_decay"):
        in_range(config, key, 0, 1)
    for key in ("warm_up", "memory", "training.epochs", "training.physics_epochs"):
        in_range(config, key, 0, whole=True)
    for key in ("lags", "training.window", "training.batch", "training.steps", "training.patience"):
        in_range(config, key, 1, whole=True)
    for index in range(len(config.hidden)):
        in_range(config, f"hidden.{index}", 1, whole=True)
    if config.memory and (config.lags > 1 or config.network is not None):
        raise InputError("memory makes the network a GRU, which needs no lags; leave out lags and network.")
    if config.physics is None and config.sensor is not None:
        raise InputError("Your own sensor needs your own physics, which says what the state is; set physics too.")
    if config.network is None and (config.encoder is not None or config.decoder is not None):
        raise InputError("Your own encoder or decoder needs a network of the right size; set network too.")
