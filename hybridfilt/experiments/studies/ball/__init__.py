"""Tracking a ball whose noise levels are unknown, after Gu and Veloso."""

from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import one_of
from hybridfilt.experiments.studies.ball.simulation import run_simulation
from hybridfilt.experiments.studies.ball.soccer import run_soccer

_FURTHER_RUNS = ("counts", "kalman_counts", "long_steps")  # only mistuned has these
_OF_LEARNING = ("method.kernel", "method.discount", "method.spread")  # known learns nothing


def run(config: DictConfig, context: Context) -> Outcome:
    variant = one_of(config, "variant", ("known", "mistuned", "soccer"))
    unused = []
    if variant != "mistuned":  # [] and 0 ask for no further runs, which holds in every variant
        unused += [key for key in _FURTHER_RUNS if config[key] not in ([], 0)]
    if variant == "known":
        unused += _OF_LEARNING
    for key in filter(context.is_given, unused):
        raise InputError(f"experiment=ball does not use {key} with variant={variant}; leave it out.")
    if variant == "soccer":
        return run_soccer(config, context)
    return run_simulation(config, context, mistuned=variant == "mistuned")
