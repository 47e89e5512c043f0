"""APBM on a third-order autoregression, after Tang et al. (2024), section 3.1."""

from omegaconf import DictConfig

from hybridfilt.data.scenarios.ar3 import VARIANTS
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range, one_of
from hybridfilt.experiments.studies.apbm_comparison import compare
from hybridfilt.learning.studies.apbm import ar3_problem

_PAPER = {"apbm": 22.2, "ag_apbm": 31.1, "ap_apbm": 26.7}
_REMARKS = {
    "long_memory": "The paper's system with its second lag 2.7 times as strong, so that there is a memory to learn.",
    "printed": "The system as printed. Even the true model gains under 1% here, far below the paper's figures.",
    "kicked": "What the paper's authors ran. Only the true model is told that the oldest lag starts far from zero.",
}


def run(config: DictConfig, context: Context) -> Outcome:
    variant = VARIANTS[one_of(config, "variant", VARIANTS)]
    problem = ar3_problem(variant, config.runs, in_range(config, "steps", 1, whole=True), context.generator)
    return compare(config, context, problem, _PAPER, _REMARKS[config.variant])
