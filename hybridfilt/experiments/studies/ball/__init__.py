"""Tracking a ball whose noise levels are unknown, after Gu and Veloso."""

from omegaconf import DictConfig

from hybridfilt.core.errors import InputError
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.experiments.studies.ball.simulation import run_simulation
from hybridfilt.experiments.studies.ball.soccer import run_soccer
from hybridfilt.learning.studies.ball.contenders import Settings

_STEPS = {"known": 40, "mistuned": 40, "soccer": 80}
_FURTHER_RUNS = ("counts", "kalman_counts", "long_steps")  # only mistuned has these
_OF_LEARNING = ("method.kernel", "method.discount", "method.spread")  # known learns nothing


def run(config: DictConfig, context: Context) -> Outcome:
    variant = one_of(config, "variant", _STEPS)
    unused = []
    if variant != "mistuned":  # [] and 0 ask for no further runs, which holds in every variant
        unused += [key for key in _FURTHER_RUNS if config[key] not in ([], 0)]
    if variant == "known":
        unused += _OF_LEARNING
    for key in filter(context.is_given, unused):
        raise InputError(f"experiment=ball does not use {key} with variant={variant}; leave it out.")
    settings = Settings(
        particles=in_range(config, "method.particles", 2, whole=True),
        kalman_particles=in_range(config, "method.kalman_particles", 2, whole=True),
        proposal=one_of(config, "method.proposal", ("auxiliary", "bootstrap")),
        kernel=one_of(config, "method.kernel", ("leading_mode", "preserving")),
        discount=in_range(config, "method.discount", 0.5, 1),
        spread=in_range(config, "method.spread", 0),
        seed=config.seed,
    )
    steps = _STEPS[variant] if config.steps is None else in_range(config, "steps", 1, whole=True)
    if variant == "soccer":
        return run_soccer(context, settings, config.runs, steps)
    return run_simulation(config, context, settings, steps)
