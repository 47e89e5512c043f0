"""The main job: `fit` a tracker to the user's tracks, run it over them, and report."""

import warnings
from typing import Any

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.data import Tracks
from hybridfilt.data.scenarios.flight import simulate_flight
from hybridfilt.data.units import units_of
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.track.report import Page
from hybridfilt.experiments.processes import threads
from hybridfilt.experiments.settings import plain
from hybridfilt.experiments.users import named_parts, own_width, saved_model
from hybridfilt.filters.base import Filter
from hybridfilt.learning.scoring.scorer import evaluate, smooth_rows, validation_rmse
from hybridfilt.learning.scoring.states import state_columns
from hybridfilt.learning.tracking.fit import fit
from hybridfilt.learning.tracking.learned import learned_model
from hybridfilt.storage import save

_MANY_TRACKS = 100


def run(config: DictConfig, context: Context) -> Outcome:
    tracks = context.tracks
    if tracks is None:
        context.say("No file was given, so this runs on a simulated flight. Try: hybridfilt flight.csv")
        tracks = simulate_flight(context.generator)[0]
    if config.lead is not None and context.is_given("horizon"):
        raise InputError("lead takes the place of horizon; give only one of them.")
    if context.world_size > 1:
        warnings.warn("experiment=track shares no work, so it is no faster with several trainer.devices.", stacklevel=1)
    ahead = {"horizon": config.horizon} if config.lead is None else {"lead": config.lead}
    with threads(1 if len(tracks) < _MANY_TRACKS else torch.get_num_threads()):
        tracker = fit(tracks, **_arguments(config, context, tracks), **ahead)
        name = "saved" if tracker.fitting.method == "saved" else config.method.name
        filters = {name: tracker.to(context.device), "physics_tuned": tracker.fitting.baseline.to(context.device)}
        with context.watching_filters(len(filters) * len(tracks.time)):
            scores = evaluate(filters, tracks, fit_fraction=config.fit_fraction, **ahead)
        smoothed = smooth_rows(tracker, tracks)
    first_row_of_longest = tracks.rows(tracks.lengths.argmax()[None])[0]
    model = learned_model(tracker, scores.last_states[name], scores.columns[name]["mean"][first_row_of_longest])
    metadata = units_of(tracks) | {"dt": float(tracker.dt)}
    page = Page(name, tracks, tracker, scores, smoothed, config.lead)
    metrics = {
        method: {**scores[method], "validation_rmse": validation_rmse(scores, tracks, method)} for method in filters
    }
    metrics[name]["across_gaps"] = scores.across_gaps
    return Outcome(
        answer=page.answer(),
        metrics={**scores, **metrics},
        sections=page.sections(),
        states=state_columns(tracker, tracks, scores.columns[name], scores.targets, smoothed),
        tracks=tracks,
        files={
            "model.safetensors": lambda path: save(model, path, metadata=metadata),
            "tracker.safetensors": lambda path: save(tracker, path, metadata=metadata),
        },
        series=page.series(),
        objective=f"{name}.validation_rmse",
    )


def _arguments(config: DictConfig, context: Context, tracks: Tracks) -> dict[str, Any]:
    """The config's keys as the arguments of `fit`."""
    options, saved = plain(config.method), saved_model(config, tracks)
    method: str | None = _method_of(options.pop("name"), options.pop("plan", None))
    if isinstance(saved, Filter) and not context.is_given("method"):
        method, options = None, {}
    parts = named_parts(config, "physics", "sensor", "network", "filter")
    has_own = {"lags": saved is not None, "hidden": saved is not None or "network" in parts}
    for key, own in has_own.items():
        if own and not context.is_given(f"method.{key}"):  # a default size is not for a network that has its own
            options.pop(key, None)
    if (width := own_width(config, context.is_given, "method.hidden")) is not None:
        options["hidden"] = width
    prior = (plain(config.prior.mean), plain(config.prior.variance))
    if prior.count(None) == 1:
        raise InputError("Give both prior.mean and prior.variance, or neither to start from the first measurements.")
    return {
        **parts,
        **{key: config[key] for key in ("fit_fraction", "screen_outliers", "seed")},
        **{"method": method, "model": saved, "prior": None if None in prior else prior},
        **options,
    }


def _method_of(name: str, plan: str | None) -> str:
    """A user's own method file may have any ``name``, and then says in ``plan`` which method it is."""
    kind = name if plan is None else plan.rpartition(".")[2]
    if kind != "plan":
        return kind
    return name if name in ("apbm", "ag_apbm") else "ap_apbm"  # the three APBM methods share the plan called plan
