"""``experiment=train``: `train` one hybrid model on the user's tracks, under Lightning, and report."""

from collections.abc import Mapping
from typing import Any

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data.scenarios import drag
from hybridfilt.data.tracks import Tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.states import state_columns
from hybridfilt.experiments.jobs.train import findings
from hybridfilt.experiments.jobs.train.epochs import LightningDriver
from hybridfilt.experiments.processes import threads
from hybridfilt.experiments.settings import in_range, plain
from hybridfilt.experiments.users import named_parts, own_width, saved_model
from hybridfilt.learning.parts import input_count
from hybridfilt.learning.training.split import HELD_OUT
from hybridfilt.learning.training.train import train
from hybridfilt.storage import save

_WIDE = 128  # narrower layers give threads nothing to share
_OPTIONS = ("horizon", "held_out", "validation", "warm_up", "hidden", "lags", "memory", "position", "learn", "freeze")


def run(config: DictConfig, context: Context) -> Outcome:
    tracks = context.tracks or _simulated(config, context)
    arguments = _arguments(config, context, tracks)
    large = "network" in arguments or any(isinstance(width, int) and width > _WIDE for width in arguments["hidden"])
    with threads(torch.get_num_threads() if large else 1):
        trained = train(tracks, **arguments, driver=LightningDriver(config.seed, context))
    scores = trained.scores
    states = state_columns(trained.filter, tracks, scores.columns["hybrid"], scores.targets)
    return Outcome(
        findings.answer(trained),
        scores,
        [findings.forecast_section(trained), findings.training_section(trained, bool(config.validation))],
        states=states | {"held_out": (trained.split.roles == HELD_OUT).long()},
        tracks=tracks,
        files={"model.safetensors": lambda path: save(trained.model, path, metadata=_metadata(tracks))},
        objective="hybrid.forecast_rmse",
    )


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
    prior = plain(config.prior.mean), plain(config.prior.variance)
    return arguments | parts | {"model": saved_model(config, tracks), "prior": prior}


def _metadata(tracks: Tracks) -> Mapping[str, Any]:
    units = {"position_unit": tracks.position_unit, "time_unit": tracks.time_unit}
    return {"job": "train", "dt": tracks.typical_step, "inputs": input_count(tracks), **units}


def _simulated(config: DictConfig, context: Context) -> Tracks:
    flights, rows = (in_range(config, f"simulation.{key}", 1, whole=True) for key in ("flights", "rows"))
    context.say(f"No file was given, so the model trains on {flights} simulated flights of a ball.")
    return drag.simulate(flights, context.generator, rows=rows, bounce=in_range(config, "simulation.bounce", 0, 1))
