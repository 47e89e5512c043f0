"""Robust filters under a sensor whose noise varies, after Sun et al. (2024), section 5.1."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from hybridfilt.data.scenarios import noisy_sensor as scenario
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.kalman import KalmanFilter
from hybridfilt.filters.gaussian.robust import RobustFilter, Uncertainty
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.imm.presets import mafimme, noise_bank
from hybridfilt.learning.sharing import Task, Values
from hybridfilt.models.model import Model
from hybridfilt.native.errors import Unsupported
from hybridfilt.native.scanning import check_allowed


def contenders(model: Model, uncertainty: Uncertainty, as_in_paper: bool) -> dict[str, Filter]:
    """The paper's seven filters, and the noise bank. ``as_in_paper`` takes the factors nearest to its Table 1."""
    bank = mafimme(RobustFilter(model, uncertainty), test_root=as_in_paper)
    members: dict[str, Filter] = dict(zip(("robust", *bank.modes[1:]), bank.members, strict=True))  # type: ignore[arg-type]
    return members | {
        "astckf": StrongTrackingFilter(model),
        "mafimme": bank,
        "noise_bank": noise_bank(KalmanFilter(model)),
    }


def simulation_filters(as_in_paper: bool) -> dict[str, Filter]:
    """The `contenders` for the paper's system."""
    return contenders(scenario.model(), Uncertainty(scenario.EFFECT, scenario.OF_STATE), as_in_paper)


def simulation_tasks(
    filters: Mapping[str, Filter], runs: int, steps: int, levels: Sequence[float], generator: torch.Generator
) -> dict[str, Task]:
    """Of ``filters``, and of one that is told each variance. Each gives its ``error`` ``(runs, levels, steps)``."""
    simulations, variances = zip(*(scenario.simulate(runs, steps, level, generator) for level in levels), strict=True)
    # Each is (runs, levels, steps, components).
    states = torch.stack([simulation.states for simulation in simulations], 1)
    measurements = torch.stack([simulation.measurements for simulation in simulations], 1)

    def task(estimator: Filter, told: Tensor | None = None) -> Task:
        def errors(indices: Tensor, device: torch.device) -> Values:
            control = None if told is None else told[indices].flatten(0, 1)
            mean = estimator.to(device)(measurements[indices].flatten(0, 1), control=control, keep="mean").mean
            return {"error": _error(mean.unflatten(0, (len(indices), -1)), states[indices])}

        return errors

    informed = task(KalmanFilter(scenario.informed_model(), parallel=False), torch.stack(variances, 1))
    return {name: task(estimator) for name, estimator in filters.items()} | {"known_noise": informed}


def accumulated_errors(results: Mapping[str, Values]) -> dict[str, Tensor]:
    """Equation 26: each method's errors ``(levels,)``, summed over the runs and the steps."""
    return {name: values["error"].sum((0, 2)) for name, values in results.items()}


def reductions(errors: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """Of each method's errors against those of the plain robust filter, in percent."""
    return {name: 100 * (1 - error / errors["robust"]) for name, error in errors.items()}


def scores(levels: Sequence[float], found: Mapping[str, Tensor]) -> dict[str, dict[str, Tensor]]:
    """The `reductions` that were ``found``, by method and by their names in metrics.json."""
    names = [f"reduction_{level:g}" for level in levels]
    return {method: dict(zip(names, values, strict=True)) for method, values in found.items()}


def long_run_is_quick() -> bool:
    """Whether its loop may run natively."""
    try:
        check_allowed()
    except Unsupported:
        return False
    return True


@torch.no_grad()
def long_run(filters: Mapping[str, Filter], steps: int, level: float, generator: torch.Generator) -> dict[str, Tensor]:
    """The accumulated error ``(steps,)`` of one run. A single track is quickest on the CPU."""
    (states, measurements), _ = scenario.simulate(1, steps, level, generator)
    means = {name: filters[name].cpu()(measurements[0], keep="mean").mean for name in ("robust", "mafimme")}
    return {name: _error(mean, states[0]).cumsum(0) for name, mean in means.items()}


def _error(mean: Tensor, states: Tensor) -> Tensor:
    """The RMS error over the components, at each step."""
    return (mean.cpu() - states).square().mean(-1).sqrt()
