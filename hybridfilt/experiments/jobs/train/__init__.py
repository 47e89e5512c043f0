"""``experiment=train``: `train` one hybrid model on the user's tracks, under Lightning, and report."""

from dataclasses import fields
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import drag
from hybridfilt.data.tracks import Tracks
from hybridfilt.data.units import units_of
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.train import findings, simulation
from hybridfilt.experiments.jobs.train.epochs import LightningDriver
from hybridfilt.experiments.processes import threads
from hybridfilt.experiments.settings import in_range, plain
from hybridfilt.experiments.users import make, named_parts, own_width, saved_model
from hybridfilt.learning.parts import from_data, input_count
from hybridfilt.learning.scoring.simulations import Simulations, check_test_tracks
from hybridfilt.learning.scoring.states import state_columns
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT
from hybridfilt.learning.training.train import Trained, train_with
from hybridfilt.storage import save

_WIDE, _LONG = 128, 10_000  # narrower layers and fewer rows give threads nothing to share


def run(config: DictConfig, context: Context) -> Outcome:
    tracks = context.tracks or _simulated(config, context)
    arguments = _arguments(config, context, tracks)
    test = _read_test(config, context, tracks, even=from_data(arguments.get("physics")) is not None)
    if arguments["held_out"] is None:
        arguments["held_out"] = Options.held_out if test is None else 0.0
    with threads(torch.get_num_threads() if _is_large(arguments, tracks) else 1):
        trained = train_with(LightningDriver(config.seed, context), tracks, **arguments)
    scores, held_out = trained.scores, trained.split.roles == HELD_OUT
    metrics = {method: dict(values) for method, values in scores.items()} if held_out.any() or test is None else {}
    answer, objective = findings.answer(trained), "validation_loss" if config.validation else "training_loss"
    sections = [findings.forecast_section(trained), findings.training_section(trained, bool(config.validation))]
    metadata = {"job": "train", "dt": tracks.typical_step, "inputs": input_count(tracks), **units_of(tracks)}
    files: dict[str, Any] = {"model.safetensors": lambda path: save(trained.model, path, metadata=metadata)}
    if (simulated := _to_simulate(config, trained, tracks, test)) is not None:
        simulations = Simulations.of(trained, simulated, config.warm_up)
        subject = f"{trained.split.describe(HELD_OUT)} held out" if test is None else Path(str(config.data.test)).name
        for method, values in simulations.metrics().items():
            metrics[method] = values | metrics.get(method, {})
        answer = simulation.answer(simulations, subject) + findings.remark(trained)
        sections.insert(0, simulation.section(simulations))
        files["simulation.csv"] = simulations.write
    metrics["hybrid"][objective] = trained.validation_loss
    states = state_columns(trained.filter, tracks, scores.columns["hybrid"], scores.targets)
    states["held_out"] = held_out.long()
    return Outcome(answer, metrics, sections, states, tracks, files, objective=f"hybrid.{objective}")


def _is_large(arguments: dict[str, Any], tracks: Tracks) -> bool:
    """Whether threads have something to share."""
    widths = arguments["hidden"] if isinstance(arguments["hidden"], list) else []
    long_simulation = arguments["loss"] == "simulation" and len(tracks.time) > _LONG
    return (
        "network" in arguments or long_simulation or any(isinstance(width, int) and width > _WIDE for width in widths)
    )


def _read_test(config: DictConfig, context: Context, tracks: Tracks, even: bool) -> Tracks | None:
    """The file ``data.test``, read as the training file was. It is checked here, before any training."""
    columns = {key: value for key, value in plain(config.data.test_columns).items() if value is not None}
    if config.data.test is None:
        if columns:
            raise InputError("data.test_columns are those of a test file; set data.test too, or leave them out.")
        return None
    test = context.read(config.data.test, **columns)
    context.say(*test.reading.lines())
    check_test_tracks(test, tracks, str(config.data.test), config.warm_up, even)
    return test


def _to_simulate(config: DictConfig, trained: Trained, tracks: Tracks, test: Tracks | None) -> Tracks | None:
    """The test file. Without one, a model that was trained to simulate does so on the held-out rows."""
    if test is not None or config.training.loss != "simulation":
        return test
    held_out = tracks.where(trained.split.roles == HELD_OUT)
    return held_out if (held_out.lengths > config.warm_up).any() else None


def _arguments(config: DictConfig, context: Context, tracks: Tracks) -> dict[str, Any]:
    """The config's keys as the arguments of `train`."""
    outside_training = [option.name for option in fields(Options) if option.name not in config.training]
    arguments = {key: plain(config[key]) for key in (*outside_training, "seed")} | plain(config.training)
    parts = named_parts(config, "physics", "sensor", "network", "encoder", "decoder", "filter")
    if "filter" in parts and context.is_given("training.filter"):
        raise InputError("filter and training.filter are the same setting; give only one of them.")
    if (width := own_width(config, context.is_given, "hidden")) is not None:
        arguments["hidden"] = width if isinstance(width, list) else [width]
    for key in ("optimizer", "schedule"):
        if not isinstance(arguments[key], str):
            arguments[key] = make(f"training.{key}", arguments[key], config.code)
    if Options(loss=arguments["loss"], optimizer=arguments["optimizer"]).needs_no_gradient:
        for key in ("gradient_clip_val", "accumulate_grad_batches"):
            if config.trainer[key] is not None:
                raise InputError(f"trainer.{key} is for gradients; leave it out, or set training.optimizer=adam.")
    prior = plain(config.prior.mean), plain(config.prior.variance)
    return arguments | parts | {"model": saved_model(config, tracks), "prior": prior}


def _simulated(config: DictConfig, context: Context) -> Tracks:
    flights, rows = (in_range(config, f"simulation.{key}", 1, whole=True) for key in ("flights", "rows"))
    context.say(f"No file was given, so the model trains on {flights} simulated flights of a ball.")
    return drag.simulate(flights, context.generator, rows=rows, bounce=in_range(config, "simulation.bounce", 0, 1))
