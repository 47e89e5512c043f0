"""APBM on a target under delayed feedback, after Tang et al. (2024), section 3.2."""

from omegaconf import DictConfig

from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.apbm_comparison import compare
from hybridfilt.learning.studies.apbm import delayed_control_problem

_PAPER = {"apbm": 41.2, "ag_apbm": 58.8, "ap_apbm": 52.9}
_REMARK = (
    "A target circles a square under feedback that is three steps late, and is seen by signal strength and bearing. "
    "The physics is constant velocity. Only the true model knows the controller and its reference."
)


def run(config: DictConfig, context: Context) -> Outcome:
    problem = delayed_control_problem(config.runs, in_range(config, "steps", 1, whole=True), context.generator)
    return compare(config, context, problem, _PAPER, _REMARK)
