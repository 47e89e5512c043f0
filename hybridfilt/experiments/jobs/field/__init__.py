"""``experiment=field``: the field that draws tracked cells, its source, and each cell's modes."""

import functools
import re
from collections.abc import Callable, Mapping
from pathlib import Path

from omegaconf import DictConfig

from hybridfilt import native
from hybridfilt.core.errors import InputError, unknown
from hybridfilt.data.conditions import joined
from hybridfilt.data.pictures import backdrops
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.jobs.field import comparison
from hybridfilt.experiments.jobs.field.conditions import read_conditions
from hybridfilt.experiments.jobs.field.epochs import run_epochs
from hybridfilt.experiments.jobs.field.sections import sections
from hybridfilt.experiments.settings import in_range, plain
from hybridfilt.learning.field.fit import learner_for
from hybridfilt.learning.field.learner import Processes
from hybridfilt.learning.field.summary import outputs
from hybridfilt.learning.field.summary.finding import Finding
from hybridfilt.learning.field.summary.maps import FieldMap
from hybridfilt.learning.field.summary.wording import answer
from hybridfilt.storage import save

_OPTIONS = ("modes", "damping", "noise", "sensor_noise", "transitions", "resolution", "samples")


@native.own_ledger(long_run=True)
def run(config: DictConfig, context: Context) -> Outcome:
    iterations, conditions = in_range(config, "method.iterations", 1, whole=True), plain(config.conditions)
    options = {key: value for key, value in plain(config.method).items() if key != "iterations"}
    if strangers := [key for key in options if key not in _OPTIONS]:
        raise InputError(unknown("key of method", strangers[0], [*_OPTIONS, "iterations"]))
    groups = read_conditions(conditions, config.data.path, context)
    behind = backdrops(groups, plain(config.background), config.pixel_size, config.y_direction)
    processes, learners = Processes(context.rank, context.world_size, context.sum), {}
    for name, tracks in groups.items():  # all are checked before any is fitted
        try:
            learners[name] = learner_for(
                tracks, **options, generator=context.generator, device=context.device, processes=processes
            )
        except InputError as error:
            raise error if conditions is None else InputError(f"In the condition {name}: {error}") from None
    findings = {}
    for number, (name, learner) in enumerate(learners.items(), 1):
        state = run_epochs(learner, iterations, context, "em" if conditions is None else f"em_{number}")
        fit = learner.finish(state, context.progress)
        findings[name] = Finding(groups[name], fit, FieldMap(fit, context.new_generator("peak")), behind[name])

    first, several = next(iter(findings)), conditions is not None
    return Outcome(
        answer=comparison.answer(findings) if several else answer(findings[first]),
        metrics={name: outputs.metrics(finding) for name, finding in findings.items()},
        sections=comparison.sections(findings) if several else sections(findings[first]),
        states=outputs.states(list(findings.values())),
        tracks=joined(groups) if several else groups[first],
        files=_files(findings, several),
        series={
            f"refinement{f'_{number}' if several else ''}/log_likelihood": finding.fit.refinement_history
            for number, finding in enumerate(findings.values(), 1)
        },
        objective=f"-{first}.held_out_gain",
    )


def _files(findings: Mapping[str, Finding], several: bool) -> dict[str, Callable[[Path], object]]:
    """With ``several`` conditions, a file's name has its condition's number, and as much of the name as is safe."""
    writers: dict[str, Callable[[Path], object]] = {}
    for number, (name, finding) in enumerate(findings.items(), 1):
        suffix = f"_{number}_{re.sub(r'[^A-Za-z0-9-]+', '_', name)[:40]}" if several else ""
        writers[f"model{suffix}.safetensors"] = functools.partial(save, finding.fit.field)
        writers[f"field{suffix}.csv"] = finding.map.write
    return writers
