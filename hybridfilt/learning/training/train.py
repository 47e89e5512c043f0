"""Train one hybrid model on many tracks, from their measurements alone.

The physics is trained first, and then together with the network. Each stage is kept only if it does better on the
validation rows than what came before it.
"""

import copy
import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import nn

from hybridfilt import native
from hybridfilt.core.constraints import make_learnable
from hybridfilt.core.errors import InputError
from hybridfilt.core.part import own_copy
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.learning import parts
from hybridfilt.learning.identification.linear import FromData, linear_model
from hybridfilt.learning.identification.uncertainty import ParameterEstimate
from hybridfilt.learning.scoring.scorer import Evaluation, score
from hybridfilt.learning.tracking.physics import Leading, tuned_physics
from hybridfilt.learning.tracking.tracker import main_model
from hybridfilt.learning.training import assembly
from hybridfilt.learning.training.choices import NETWORK_PARTS, learnable_names, parameter_groups
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT, TRAINING, VALIDATION, Split, split
from hybridfilt.learning.training.stage import Driver
from hybridfilt.learning.training.stages import Stages
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.hidden import WithHiddenStates
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.networks.recurrent import MemorySensor, WithMemory

_MARGIN = 0.01  # the fall in the validation loss that a richer model has to show
_PARTS = ("physics", "sensor", "network", "encoder", "decoder")
_SHAPES = ("hidden", "activation", "hidden_states", "lags", "memory", "position")  # of the built-in network


@dataclass(frozen=True, repr=False)
class Trained:
    """The result of `train`.

    Attributes:
        model: the trained model, for `save` or for any filter.
        filter: that model in the filter that it was trained with.
        scores: on the held-out rows, of ``"hybrid"``, the physics and the simple rivals.
        network_kept: whether the network lowered the validation loss.
        histories: for each stage, the validation loss before training and after each epoch.
        split: which rows trained, validated and were held out.
        physics: the physics that was trained alone, with its sensor.
        parameters: after training by simulation, that physics' ``(value, standard_error)`` by name.
        validation_loss: of ``model``, by which to choose among settings; with ``validation=0``, on the training rows.
    """

    model: Model
    filter: Filter
    scores: Evaluation
    network_kept: bool
    histories: dict[str, list[float]]
    split: Split
    physics: Model
    parameters: dict[str, ParameterEstimate]
    validation_loss: float

    def __repr__(self) -> str:
        network = "kept" if self.network_kept else "not kept"
        return f"Trained(network {network}, validation loss {self.validation_loss:.4g})\n{self.scores!r}".rstrip()


class _Found(NamedTuple):
    models: dict[str, Model]  # by method, the hybrid first
    histories: dict[str, list[float]]
    network_kept: bool
    loss: float


def train(
    tracks: Tracks,
    *,
    physics: Any = None,
    sensor: Any = None,
    network: Any = None,
    encoder: nn.Module | None = None,
    decoder: nn.Module | None = None,
    filter: Any = "cubature",
    model: nn.Module | None = None,
    prior: Any = None,
    seed: int = 0,
    **options: Any,
) -> Trained:
    """Learn one model from all the ``tracks``, and score it on rows that it never saw. What you pass in is copied.

    The model is ``x' = physics(x) + network(x)``. The physics is trained first, and then both together.

    Args:
        tracks: the measurements, with any inputs. No true states are needed.
        physics: as for `fit`, or `state_space`. By default `Ballistic`.
        sensor: as for `fit`.
        network: a module, or a function of ``inputs`` and ``outputs`` that makes one. By default an `MLP`.
        encoder: makes the input of your own network, as in `HybridDynamics`.
        decoder: likewise turns its output into a change of state.
        filter: a name, a class, or a function from a `Model` to any Gaussian filter or IMM bank of it.
        model: a saved model to go on training, in place of all these parts.
        prior: ``(mean, variance)`` at a track's first row. Either may be None for one that covers the data.
        seed: of the split, the first weights and the batches.
        options: ``horizon``, ``held_out``, ``hidden``, ``epochs`` and the other keys of ``experiment=train``, without
            their prefix ``training.``. ``optimizer`` and ``schedule`` also take a factory, such as ``torch.optim.SGD``.

    Returns:
        The model, its filter and its scores.

    Examples:
        >>> truth = hf.Model(hf.DampedMotion(1, 0.1, damping=0.5), hf.PositionSensor(1, 0.01), ([0.0, 0.0], 4.0))
        >>> tracks = hf.Tracks.from_padded(truth.simulate(steps=10, tracks=8).measurements)
        >>> brief = {"physics_epochs": 0, "epochs": 1, "steps": 1}  # leave this out for a real run
        >>> trained = hf.train(tracks, physics=hf.ConstantVelocity(1, 1.0), horizon=2, **brief)
        >>> hf.save(trained.model, "model.safetensors")
    """
    given = {"physics": physics, "sensor": sensor, "network": network, "encoder": encoder, "decoder": decoder}
    return train_with(Driver(seed), tracks, filter=filter, model=model, prior=prior, seed=seed, **given, **options)


def train_with(
    driver: Driver, tracks: Tracks, *, seed: int, filter: Any = None, model: Any = None, prior: Any = None, **rest: Any
) -> Trained:
    """`train`, with a ``driver`` that runs the epochs. The command passes one that uses Lightning."""
    if not isinstance(tracks, Tracks):
        raise InputError(f"train takes Tracks, from read_tracks or Tracks.from_padded; got a {type(tracks).__name__}")
    given = {name: rest[name] for name in _PARTS if rest.get(name) is not None}
    chosen = Options.of({name: value for name, value in rest.items() if name not in _PARTS})
    parts.check_saved(model)
    parts.check_prior(prior)
    _check_parts(given, model, prior, chosen)
    if chosen.loss == "simulation" and driver.dtype != torch.float64:
        raise InputError("A long simulation needs float64; leave out trainer.precision.")
    data = split(tracks, chosen, driver.new_generator("split"), driver.split_ignores_horizon)
    if (wanted := parts.from_data(given.get("physics"))) is not None:
        model = _state_space(wanted, given, prior, data, chosen)
    if isinstance(model, nn.Module):
        data = replace(data, tracks=(tracks := tracks.timed_for(model)))
    stages = Stages(data, chosen, parts.filter_maker(filter or "cubature"), driver)
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.manual_seed(seed)  # for the first weights of torch's own layers
        models, histories, kept, loss = _train(given, model, prior or (None, None), stages)
    for part in nn.ModuleDict(models).modules():
        if isinstance(part, Dynamics):
            part.recorded_dt = tracks.typical_step
    filters = {name: stages.make_filter(each).to(driver.device) for name, each in models.items()}
    held_out = data.roles == HELD_OUT
    scores = score(filters, tracks, chosen.horizon, None, held_out & (data.place >= chosen.warm_up), ~held_out)
    alone = models.get("physics_fitted", models["physics_tuned"]).cpu()
    hybrid, estimator = models["hybrid"].cpu(), filters["hybrid"].cpu()
    return Trained(hybrid, estimator, scores, kept, histories, data, alone, stages.estimates, loss)


@native.own_ledger(long_run=True)
def _state_space(wanted: FromData, given: dict[str, Any], prior: Any, data: Split, options: Options) -> Model:
    """The linear model that training starts from."""
    tracks = data.tracks
    if (
        "sensor" in given
        or prior not in (None, (None, None))
        or parts.control_count(tracks) > parts.input_count(tracks)
    ):
        raise InputError("physics=state_space finds its own sensor and prior; leave out those, station and accuracy.")
    return linear_model(
        wanted, tracks, data.roles == TRAINING, data.roles == VALIDATION if options.validation else None
    )


def _check_parts(given: dict[str, Any], model: Any, prior: Any, options: Options) -> None:
    if options.memory and (options.lags > 1 or "network" in given):
        raise InputError("memory makes the network a GRU, which needs no lags; leave out lags and network.")
    if options.hidden_states and (options.memory or options.lags > 1):
        raise InputError("hidden_states, memory and lags each give the network a past; set only one of them.")
    if "physics" not in given and isinstance(given.get("sensor"), nn.Module):
        raise InputError("Your own sensor needs your own physics, which says what the state is; set physics too.")
    if "network" not in given and given.keys() & {"encoder", "decoder"}:
        raise InputError("Your own encoder or decoder needs a network of the right size; set network too.")
    if model is not None and (given or prior not in (None, (None, None))):
        raise InputError("model brings its own physics, sensor, network and prior; leave those out.")
    _check_shape_options(given, model, options)


def _check_shape_options(given: dict[str, Any], model: Any, options: Options) -> None:
    """Refuse an option that shapes a part which is not built here."""
    changed = {name for name in _SHAPES if getattr(options, name) != getattr(Options, name)}
    changed -= {"hidden"} if options.widths == [32] else set()  # the default, written out
    has_network = isinstance(model, nn.Module) and isinstance(main_model(model).dynamics, HybridDynamics)
    for applies, reason, names in (
        (has_network, "the model has its own network", _SHAPES),
        ("network" in given, "network is set", ("hidden", "activation")),
        (options.memory, "memory makes the network a GRU", ("hidden", "activation")),
        ("encoder" in given, "your encoder decides what the network sees", ("position",)),
    ):
        if applies and (unused := changed.intersection(names)):
            raise InputError(f"{min(unused)} has no effect, because {reason}; leave it out.")


def _train(given: dict[str, Any], saved: Any, prior: Any, stages: Stages) -> _Found:
    data, options = stages.data, stages.options
    sample, step = data.sample(TRAINING), data.tracks.typical_step
    own = {name: own_copy(given[name]).double() for name in NETWORK_PARTS if isinstance(given.get(name), nn.Module)}
    if saved is not None:
        saved = own_copy(main_model(saved)).cpu().double()
        if isinstance(saved.dynamics, HybridDynamics):
            return _go_on(saved.eval(), stages)
    physical, baseline, sizes = (saved, None, {}) if saved is not None else _first_models(given, prior, stages)
    parts.try_out(
        physical.eval(), sample, step, "check your physics and sensor, and set data.columns.input for any inputs"
    )
    if not (options.position or parts.measures_position(physical) or parts.motion_axes(physical.dynamics)):
        raise InputError("position=false cannot tell which of your states are the position; write an encoder instead.")
    names = learnable_names(own | physical_parts(physical), list(sizes), options)

    first = stages.run(
        "physics", physical, parameter_groups(physical_parts(physical), names, sizes, options), options.physics_epochs
    )
    best, loss, others = physical, first.loss, {"physics_tuned": physical}
    if baseline is not None:
        others = {"physics_tuned": baseline, "physics_fitted": physical}
        if (plain := stages.run("baseline", baseline, [], 0).loss) < loss + _MARGIN:
            best, loss = baseline, plain
    if loss == math.inf:
        raise InputError("The physics gives no finite estimates on these tracks; check it, its noise and the prior.")

    states = assembly.smoothed_states(stages.make_filter(best), sample)
    inputs, generator = parts.input_count(data.tracks), stages.driver.new_generator("network")
    hybrid, network = assembly.hybrid_model(best, given | own, states, sample, inputs, step, options, generator)
    idle = best if "network" in given else copy.deepcopy(hybrid)  # a built-in network starts at zero
    groups = parameter_groups(own | {"network": network} | physical_parts(hybrid), names, sizes, options)
    window = stages.window
    second = stages.run("hybrid", hybrid, groups, options.epochs)
    loss = stages.loss_to_beat(best, loss, window)
    network.requires_grad_(True)  # as whoever loads a module expects
    kept, histories = second.loss < loss - _MARGIN, {"physics": first.history, "physics and network": second.history}
    return _Found({"hybrid": hybrid if kept else idle} | others, histories, kept, second.loss if kept else loss)


def _first_models(given: dict[str, Any], prior: Any, stages: Stages) -> tuple[Model, Model | None, dict[str, float]]:
    """The physics to train; tuned constant velocity if the physics is the default; and the sizes of changes."""
    data, options, tracks = stages.data, stages.options, stages.data.tracks
    physics, sensor, seen = given.get("physics"), given.get("sensor"), data.sample(VALIDATION)
    plain = tracks.station is None and tracks.accuracy is None and (sensor is None or isinstance(sensor, nn.Module))
    if not plain or not (physics is None or isinstance(physics, nn.Module)):
        return _tuned_start(physics, sensor, prior, stages), None, {}
    levels = assembly.tuned_levels(seen, tracks.typical_step, options)
    if physics is not None:
        own = None if sensor is None else parts.sensor_for(sensor, tracks)
        return assembly.physical_model(parts.physics_for(physics, own, tracks), own, levels, seen, prior), None, {}
    baseline = assembly.constant_velocity(levels, seen, prior)
    flight, sizes = assembly.free_flight(baseline, levels, data.sample(TRAINING), tracks.typical_step)
    return assembly.physical_model(flight, None, levels, seen, prior), baseline, sizes


@torch.no_grad()
def _tuned_start(physics: Any, sensor: Any, prior: Any, stages: Stages) -> Model:
    """Parts that come by name have no scale yet, so they are tuned as in `fit`. The prior covers the first states."""
    data, tracks = stages.data, stages.data.tracks
    learnable = [
        name for name, _ in parts.physics_for(physics or "constant_velocity", sensor, tracks).named_parameters()
    ]
    leading = Leading(tracks.where(data.roles == TRAINING), stages.options.horizon).shortened(12_000)
    tracker = tuned_physics(leading, physics, sensor, None, parts.filter_maker(None), screen_outliers=True)
    model, firsts = tracker.model, tracker.smooth(leading.tracks).mean[:, 0]
    mean = firsts.mean(0)
    variance = 4 * (firsts - mean).square().amax(0) + model.prior.covariance.diagonal()
    mean, variance = (guess if own is None else own for own, guess in zip(prior, (mean, variance), strict=True))
    model = Model(model.dynamics, model.sensor, (mean, variance))
    return make_learnable(model, *(f"dynamics.{name}" for name in learnable)) if learnable else model


def _go_on(saved: Model, stages: Stages) -> _Found:
    """A saved hybrid trains on as a whole. Its physics is trained alone too, for the comparison."""
    options, hybrid = stages.options, saved.dynamics
    assert isinstance(hybrid, HybridDynamics)
    physical = own_copy(parts.with_dynamics(saved, hybrid.physics))
    names = learnable_names(physical_parts(saved), [], options)
    first = stages.run(
        "physics", physical, parameter_groups(physical_parts(physical), names, {}, options), options.physics_epochs
    )
    groups = parameter_groups({"network": hybrid.network} | physical_parts(saved), names, {}, options)
    window = stages.window
    second = stages.run("hybrid", saved, groups, options.epochs)
    loss = stages.loss_to_beat(physical, first.loss, window)
    hybrid.network.requires_grad_(True)
    histories = {"physics": first.history, "physics and network": second.history}
    return _Found({"hybrid": saved, "physics_tuned": physical}, histories, second.loss < loss - _MARGIN, second.loss)


def physical_parts(model: Model) -> dict[str, nn.Module]:
    """The physics and the sensor within whatever a network has wrapped them in."""
    physics, sensor = model.dynamics, model.sensor
    while isinstance(physics, HybridDynamics | WithMemory | WithHiddenStates):
        physics = physics.physics
    return {"physics": physics, "sensor": sensor.sensor if isinstance(sensor, MemorySensor) else sensor}
