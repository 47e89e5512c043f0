"""The scores of the ball study, from the results of its tasks."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.data.scenarios.ball import Runs
from hybridfilt.data.scenarios.ball_soccer import BLIND
from hybridfilt.learning.sharing import Values

PAPER_STEPS = 40


def squared_error(values: Values) -> Tensor:
    """The paper's measure, the squared error of x, as ``(runs, time)``."""
    return values["error"][..., 0].square()


class Comparison(NamedTuple):
    """The paper's test of means. A statistic above 1.64 shows a gain at the 5% level."""

    gain: float
    deviation: float
    statistic: float


def compare(baseline: Tensor, method: Tensor) -> Comparison:
    """Compare two methods' squared errors ``(runs, time)`` on the same runs."""
    gains = (baseline - method).mean(1)
    deviation = (gains.var(correction=0) / len(gains)).sqrt()
    return Comparison(
        float(gains.mean()), float(deviation), float(gains.mean() / deviation) if deviation else torch.nan
    )


def gains_by_span(baseline: Values, method: Values) -> dict[tuple[int, int], Comparison]:
    """The paper's Table I, by the first and the last step: for each ten of its steps, and for the whole run."""
    theirs, ours = squared_error(baseline), squared_error(method)
    steps = ours.shape[1]
    tens = [(start + 1, min(start + 10, steps)) for start in range(0, min(steps, PAPER_STEPS), 10)]
    return {
        (first, last): compare(theirs[:, first - 1 : last], ours[:, first - 1 : last])
        for first, last in [*tens, (1, steps)]
    }


def metrics_of(results: Mapping[str, Values]) -> dict[str, dict[str, Any]]:
    errors = {name: squared_error(values) for name, values in results.items()}
    return {
        name: {
            "mse": errors[name].mean(),
            "test_statistic": 0.0 if name == "imm" else compare(errors["imm"], errors[name]).statistic,
            "failed_steps": values["failed"].sum(),
        }
        for name, values in results.items()
    }


def error_curves(results: Mapping[str, Values]) -> dict[str, Tensor]:
    """Each method's RMS error at each step."""
    return {name: squared_error(values).mean(0).sqrt() for name, values in results.items()}


def mode_accuracy(values: Values, runs: Runs) -> Tensor:
    """The share of steps at which the most probable mode is the true one."""
    return (values["mode_probabilities"].argmax(-1) == runs.modes).double().mean()


def losses_by_place(values: Values, full: Values, runs: Runs) -> list[float]:
    """The mean square error on soccer ``runs``, and the statistic of its loss against the ``full`` filter.

    That pair is given three times: for all steps, those in the camera's view, and those too near for it.
    """
    near = runs.states[..., :2].norm(dim=-1) < BLIND
    errors, best, found = squared_error(values), squared_error(full), []
    for where in (torch.ones_like(near), ~near, near):
        found += [float(errors[where].mean()), compare(errors * where, best * where).statistic]
    return found


def holds_truth(intervals: Tensor, truth: float) -> Tensor:
    """Whether each run's last interval holds the ``truth``. ``intervals`` is a learned setting ``(runs, time, 3)``."""
    _, lower, upper = intervals[:, -1].T
    return (lower <= truth) & (truth <= upper)
