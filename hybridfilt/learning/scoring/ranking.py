"""Groups the runs that differ only in their seed, and says whether one group is clearly the best."""

import statistics
from collections.abc import Sequence
from typing import Any, NamedTuple

from scipy import stats

_CONFIDENCE, _LEAST_GAIN = 0.95, 0.01
_LOGARITHMS = ("loss", "likelihood", "gain")  # the endings of scores in which 0.01 is already 1%
# Runs that differ in one of these are scored on different tasks.
_OF_THE_TASK = (
    "experiment",
    "variant",
    "horizon",
    "lead",
    "fit_fraction",
    "held_out",
    "validation",
    "warm_up",
    "training.loss",
    "data.path",
    "data.dt",
)


class Run(NamedTuple):
    name: str
    settings: dict[str, Any]
    metrics: dict[str, dict[str, float | None]]
    objective: float | None
    objective_name: str


class Group(NamedTuple):
    """Runs whose ``settings``, the ones that vary but for the seed, are the same."""

    settings: dict[str, Any]
    runs: list[Run]

    @property
    def name(self) -> str:
        shown = [f"{key}={_short(value)}" for key, value in self.settings.items() if value is not None]
        return ", ".join(shown) or "the default"

    @property
    def objectives(self) -> dict[int, float]:
        """By seed. A run that was repeated counts once."""
        return {run.settings.get("seed", 0): run.objective for run in self.runs if run.objective is not None}


def _short(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)


def varying(runs: Sequence[Run]) -> list[str]:
    """The settings that differ, without those that merely follow from the choice of experiment or method."""

    def differs(key: str, among: Sequence[Run]) -> bool:
        return len({str(run.settings.get(key)) for run in among}) > 1

    kinds: dict[tuple, list[Run]] = {}
    for run in runs:
        kinds.setdefault((run.settings["experiment"], run.settings.get("method")), []).append(run)
    keys = []
    for key in dict.fromkeys(key for run in runs for key in run.settings):
        follows = key.startswith("method.") or differs("experiment", runs)
        groups = kinds.values() if follows and key not in ("experiment", "method", "seed", "data.path") else [runs]
        if any(differs(key, group) for group in groups) and key not in ("chunk_size", "objective"):
            keys.append(key)
    return keys


def grouped(runs: Sequence[Run], keys: Sequence[str]) -> list[Group]:
    groups: dict[str, Group] = {}
    for run in runs:
        settings = {key: run.settings.get(key) for key in keys if key != "seed"}
        groups.setdefault(str(settings), Group(settings, [])).runs.append(run)
    return list(groups.values())


def mean_and_spread(values: Sequence[float | None]) -> tuple[float | None, float | None]:
    """The spread is the standard deviation. If a value is missing, so are both."""
    known = [value for value in values if value is not None]
    if not known or len(known) < len(values):
        return None, None
    return statistics.fmean(known), statistics.stdev(known) if len(known) > 1 else None


def verdict(groups: Sequence[Group]) -> str:
    runs = [run for group in groups for run in group.runs]
    scored = [group for group in groups if all(run.objective is not None for run in group.runs)]
    if len(runs) == 1:
        return "There is one finished run."
    if not scored or len({(run.settings["experiment"], run.objective_name.split(".")[-1]) for run in runs}) > 1:
        return f"These {len(runs)} runs have no common objective, so none is ranked first."
    if task := [key for key in groups[0].settings if key in _OF_THE_TASK]:
        return f"These {len(runs)} runs differ in {task[0]}, so their scores are of different tasks; none is ranked."
    best, *others = sorted(scored, key=lambda group: statistics.fmean(group.objectives.values()))
    name = best.runs[0].objective_name
    sign, extreme = (-1, "highest") if name.startswith("-") else (1, "lowest")
    mean, spread = mean_and_spread([sign * value for value in best.objectives.values()])
    value = _short(mean) + ("" if spread is None else f" ± {spread:.2g} over {len(best.objectives)} seeds")
    if len(groups) == 1:
        return f"{name.lstrip('-')} is {value}."
    finding = f"{best.name} has the {extreme} {name.lstrip('-')}, {value}"
    if any(len(group.objectives) < 2 for group in scored):
        return f"No clear winner from one seed: {finding}. Add seed=0,1,2 to see whether that holds."
    if ties := [other.name for other in others if not _clearly_beats(best, other, name)]:
        more = f" and {len(ties) - 1} more" if len(ties) > 1 else ""
        return f"No clear winner: {finding}, but it does not clearly beat {ties[0]}{more}."
    return f"The clear winner: {finding}."


def _clearly_beats(best: Group, other: Group, objective: str) -> bool:
    """By at least 1%, and by a two-sided t-test. Runs with the same seed share their data, so they are paired."""
    ours, theirs = best.objectives, other.objectives
    size = 1.0 if objective.endswith(_LOGARITHMS) else abs(statistics.fmean(theirs.values()))
    if len(seeds := ours.keys() & theirs.keys()) > 1:
        gains = [theirs[seed] - ours[seed] for seed in seeds]
        gain, error, count = statistics.fmean(gains), stats.sem(gains), len(gains)
    else:
        first, second = list(ours.values()), list(theirs.values())
        gain, count = statistics.fmean(second) - statistics.fmean(first), min(len(first), len(second))
        error = (stats.sem(first) ** 2 + stats.sem(second) ** 2) ** 0.5
    return gain > max(_LEAST_GAIN * size, error * stats.t.ppf((1 + _CONFIDENCE) / 2, count - 1))
