"""``experiment=field``: the field that draws tracked cells, and each cell's modes."""

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import InputError, unknown
from hybridfilt.data.scenarios.field import wound_cells
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.field.epochs import run_epochs
from hybridfilt.experiments.jobs.field.maps import FieldMap
from hybridfilt.experiments.jobs.field.sections import answer, sections
from hybridfilt.experiments.settings import in_range, plain
from hybridfilt.learning.field.fit import FieldLearner, Processes
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.storage import save

_OPTIONS = ("modes", "damping", "noise", "sensor_noise", "transitions", "resolution", "samples")


@native.own_ledger(long_run=True)
def run(config: DictConfig, context: Context) -> Outcome:
    iterations = in_range(config, "method.iterations", 1, whole=True)
    options = {key: value for key, value in plain(config.method).items() if key != "iterations"}
    if strangers := [key for key in options if key not in _OPTIONS]:
        raise InputError(unknown("key of method", strangers[0], [*_OPTIONS, "iterations"]))
    if (tracks := context.tracks) is None:
        context.say("No file was given, so these are simulated cells, drawn towards (260, 150) µm.")
        tracks = wound_cells(context.new_generator("cells"))[0]
    learner = FieldLearner(
        tracks,
        **options,
        generator=context.generator,
        device=context.device,
        processes=Processes(context.rank, context.world_size, context.sum),
    )
    fit = learner.finish(run_epochs(learner, iterations, context), context.progress)
    field_map = FieldMap(fit, context.new_generator("peak"))
    metrics = {"detected": int(fit.detected), "p_value": fit.p_value, "held_out_gain": fit.held_out_gain}
    metrics |= {f"peak_{axis}": float(value) for axis, value in zip(field_map.axes, field_map.peak, strict=True)}
    return Outcome(
        answer=answer(fit, field_map, tracks),
        metrics={"field": metrics},
        sections=sections(fit, field_map, tracks),
        states=_states(fit, field_map.axes),
        tracks=tracks,
        files={"model.safetensors": lambda path: save(fit.field, path), "field.csv": field_map.write},
        series={"refinement/log_likelihood": fit.refinement_history},
        objective="-field.held_out_gain",
    )


def _states(fit: FieldFit, axes: list[str]) -> dict[str, Tensor]:
    names, position = [*axes, *(f"v{axis}" for axis in axes)], fit.mean[:, : len(axes)]
    parts = position.split(50_000)
    return {
        **dict(zip(names, fit.mean.T, strict=True)),
        **{f"std_{name}": column for name, column in zip(names, fit.std.T, strict=True)},
        **{f"p_{mode}": column for mode, column in zip(fit.modes, fit.mode_probabilities.T, strict=True)},
        "potential": torch.cat([fit.field(part) for part in parts]),
        **{
            f"force_{axis}": column
            for axis, column in zip(axes, torch.cat([fit.field.gradient(part) for part in parts]).T, strict=True)
        },
    }
