"""``experiment=train``: `train` one hybrid model on the user's tracks, under Lightning, and report."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import drag
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.train import findings
from hybridfilt.experiments.jobs.train.epochs import LightningDriver
from hybridfilt.experiments.jobs.train.simulation import Simulations, read_test
from hybridfilt.experiments.processes import threads
from hybridfilt.experiments.settings import in_range, plain
from hybridfilt.experiments.users import make, named_parts, own_width, saved_model, warn_if_code_is_unused
from hybridfilt.learning.parts import from_data, input_count
from hybridfilt.learning.scoring.states import state_columns
from hybridfilt.learning.training.options import Options
from hybridfilt.learning.training.split import HELD_OUT
from hybridfilt.learning.training.train import Trained, train_with
from hybridfilt.storage import save

_WIDE, _LONG = 128, 10_000  # narrower layers and fewer rows give threads nothing to share
_OPTIONS = (
    "activation",
    "hidden_states",
    "horizon",
    "held_out",
    "validation",
    "warm_up",
    "hidden",
    "lags",
    "memory",
    "position",
    "learn",
    "freeze",
)


def run(config: DictConfig, context: Context) -> Outcome:
    tracks = context.tracks or _simulated(config, context)
    arguments = _arguments(config, context, tracks)
    test = read_test(config, context, tracks, even=from_data(arguments.get("physics")) is not None)
    if arguments["held_out"] is None:
        arguments["held_out"] = Options.held_out if test is None else 0.0
    with threads(torch.get_num_threads() if _is_large(arguments, tracks) else 1):
        trained = train_with(LightningDriver(config.seed, context), tracks, **arguments)
    scores, held_out = trained.scores, trained.split.roles == HELD_OUT
    metrics = {method: dict(values) for method, values in scores.items()} if held_out.any() or test is None else {}
    answer, objective = findings.answer(trained), "validation_loss" if config.validation else "training_loss"
    sections = [findings.forecast_section(trained), findings.training_section(trained, bool(config.validation))]
    files: dict[str, Any] = {"model.safetensors": lambda path: save(trained.model, path, metadata=_metadata(tracks))}
    if (simulations := _simulations(config, trained, tracks, test)) is not None:
        for method, values in simulations.metrics().items():
            metrics[method] = values | metrics.get(method, {})
        answer = simulations.answer() + findings.remark(trained)
        sections.insert(0, simulations.section())
        files["simulation.csv"] = simulations.write
    metrics["hybrid"][objective] = trained.validation_loss
    states = state_columns(trained.filter, tracks, scores.columns["hybrid"], scores.targets)
    return Outcome(
        answer,
        metrics,
        sections,
        states | {"held_out": held_out.long()},
        tracks,
        files,
        objective=f"hybrid.{objective}",
    )


def _is_large(arguments: dict[str, Any], tracks: Tracks) -> bool:
    """Whether threads have something to share."""
    widths = arguments["hidden"] if isinstance(arguments["hidden"], list) else []
    long_simulation = arguments["loss"] == "simulation" and len(tracks.time) > _LONG
    return (
        "network" in arguments or long_simulation or any(isinstance(width, int) and width > _WIDE for width in widths)
    )


def _simulations(config: DictConfig, trained: Trained, tracks: Tracks, test: Tracks | None) -> Simulations | None:
    """Of the test file. Without one, a model that was trained to simulate does so on the held-out rows."""
    if test is not None:
        return Simulations.of(trained, test, config.warm_up, Path(str(config.data.test)).name)
    held_out = tracks.where(trained.split.roles == HELD_OUT)
    if config.training.loss != "simulation" or not (held_out.lengths > config.warm_up).any():
        return None
    return Simulations.of(trained, held_out, config.warm_up, f"{trained.split.describe(HELD_OUT)} held out")


def _arguments(config: DictConfig, context: Context, tracks: Tracks) -> dict[str, Any]:
    """The config's keys as the arguments of `train`."""
    arguments = {key: plain(config[key]) for key in (*_OPTIONS, "seed")} | plain(config.training)
    parts = named_parts(config, "physics", "sensor", "network", "encoder", "decoder", "filter")
    if "filter" in parts and context.is_given("training.filter"):
        raise InputError("filter and training.filter are the same setting; give only one of them.")
    if (width := own_width(config)) is not None:
        if context.is_given("hidden"):
            raise InputError("network.hidden and hidden are the same setting; give only one of them.")
        arguments["hidden"] = width if isinstance(width, list) else [width]
    for key in ("optimizer", "schedule"):
        if not isinstance(arguments[key], str):
            arguments[key] = make(f"training.{key}", arguments[key], config.code)
    if arguments["loss"] == "simulation" and arguments["optimizer"] in ("auto", "levenberg_marquardt"):
        for key in ("gradient_clip_val", "accumulate_grad_batches"):
            if config.trainer[key] is not None:
                raise InputError(f"trainer.{key} is for gradients; leave it out, or set training.optimizer=adam.")
    warn_if_code_is_unused(config)
    prior = plain(config.prior.mean), plain(config.prior.variance)
    return arguments | parts | {"model": saved_model(config, tracks), "prior": prior}


def _metadata(tracks: Tracks) -> Mapping[str, Any]:
    units = {"position_unit": tracks.position_unit, "time_unit": tracks.time_unit}
    return {"job": "train", "dt": tracks.typical_step, "inputs": input_count(tracks), **units}


def _simulated(config: DictConfig, context: Context) -> Tracks:
    flights, rows = (in_range(config, f"simulation.{key}", 1, whole=True) for key in ("flights", "rows"))
    context.say(f"No file was given, so the model trains on {flights} simulated flights of a ball.")
    return drag.simulate(flights, context.generator, rows=rows, bounce=in_range(config, "simulation.bounce", 0, 1))
