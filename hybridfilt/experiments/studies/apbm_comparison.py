"""What the two APBM studies share: the choice of methods, and the report."""

import warnings
from collections.abc import Collection, Mapping

import torch
from omegaconf import DictConfig

from hybridfilt.core.errors import FilterWarning, InputError, unknown
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.learning.sharing import Values
from hybridfilt.learning.studies.apbm import LOST, Contenders, Problem, Settings, run_errors, scores

_WITH_LAGS = ("ap_apbm", "ag_apbm", "low_rank_apbm")
_APBM = (*_WITH_LAGS, "apbm")


def compare(config: DictConfig, context: Context, problem: Problem, paper: Mapping[str, float], remark: str) -> Outcome:
    """Run the chosen methods. ``paper`` has the published reductions of the median, in percent."""
    lags = in_range(config, "method.lags", 1, whole=True)
    contenders = Contenders(problem, Settings(*(config.method[key] for key in Settings._fields)), config.seed)
    chosen = _chosen(config, context, contenders.tasks)
    with warnings.catch_warnings(action="ignore", category=FilterWarning):  # the metrics count them
        timed = context.run_tasks({name: contenders.tasks[name] for name in chosen}, config.runs)
    results = {name: result.values for name, result in timed.items()}
    metrics = scores(results)
    for name, own in metrics.items():
        own["seconds"] = timed[name].seconds
        if name in contenders.learners:
            own["kilobytes_per_run"] = contenders.kilobytes_per_run(name)
    best = min([name for name in metrics if name in _APBM] or metrics, key=lambda name: metrics[name]["rmse_median"])
    accuracy = Section("Accuracy", remark, _table(metrics, paper, problem.unit), *_plots(results, problem.unit))
    return Outcome(
        answer=_answer(config.runs, best, metrics[best]),
        metrics=metrics,
        sections=[accuracy, *_cost(metrics, lags)],
        series={f"rms_error/{name}": values["squared"].mean(0).sqrt() for name, values in results.items()},
        objective=f"{'ap_apbm' if 'ap_apbm' in metrics else best}.rmse_median",
    )


def _chosen(config: DictConfig, context: Context, methods: Collection[str]) -> list[str]:
    """``physics`` and those of the key ``methods``. AP-APBM's cheap form runs only on request."""
    wanted = ["physics", *(config.methods or [name for name in methods if name != "low_rank_apbm"])]
    for name in wanted:
        if name not in methods:
            raise InputError(unknown("method in methods", name, methods))
    for key in config.method:
        readers = {"lags": _WITH_LAGS, "gates": _APBM}.get(key, (*_APBM, "neural"))
        if context.is_given(f"method.{key}") and not any(name in wanted for name in readers):
            raise InputError(f"None of the chosen methods uses method.{key}; leave it out, or add {readers[0]}.")
    return [name for name in methods if name in wanted]


def _answer(runs: int, best: str, found: Mapping[str, float]) -> str:
    """The comparison with the tuned physics comes first, as that is the fair one."""

    def change(key: str) -> str:
        return f"{abs(found[key]):.1f}% {'lower' if found[key] >= 0 else 'higher'}"

    opening = f"Over {runs} runs, {best} has a median error"
    untuned = f"{change('reduction')} than the untuned physics"
    if "reduction_tuned" not in found:
        return f"{opening} {untuned}; add physics_tuned to methods for the fair baseline."
    return f"{opening} {change('reduction_tuned')} than the physics with tuned noise, and {untuned}."


def _table(metrics: Mapping[str, Mapping[str, float]], paper: Mapping[str, float], unit: str) -> Table:
    reductions = ["Against physics_tuned (%)", "Against physics (%)", "Paper (%)"]
    rows = [
        [name, own["rmse_median"], own.get("reduction_tuned"), own["reduction"], paper.get(name), own["lost_runs"]]
        for name, own in metrics.items()
    ]
    caption = (
        "Percentages are reductions of the median; the paper's are against physics. physics_tuned has each "
        f"run's most likely process noise. A run is lost above an RMS error of {LOST:g}; none is dropped."
    )
    return Table(["Method", f"Median RMS error ({unit})", *reductions, "Lost runs"], rows, caption)


def _plots(results: Mapping[str, Values], unit: str) -> list[Plot]:
    boxes, axes = plots.panel("Method", f"RMS error of a run ({unit})")
    plots.boxes(axes, run_errors(results))
    axes.set_yscale("log")
    curves, axes = plots.panel(f"Squared error of a step ({unit}²)", "Share of steps with less")
    squares = {name: values["squared"] for name, values in results.items()}
    plots.distributions(axes, squares)
    low, high = squares["physics"].flatten()[:1_000_000].quantile(torch.tensor([0.01, 0.99], dtype=torch.float64))
    axes.set(xscale="log", xlim=(float(low) / 100, float(high) * 10))
    return [
        Plot(boxes, "Each box holds the middle half of the runs, and its line is the median."),
        Plot(curves, "The distribution of the error over all runs and steps. Further left is better."),
    ]


def _cost(metrics: Mapping[str, Mapping[str, float]], lags: int) -> list[Section]:
    if not {"ag_apbm", "ap_apbm"} <= set(metrics):
        return []
    names = [name for name, found in metrics.items() if "kilobytes_per_run" in found]
    figure, axes = plots.panels(
        [("Method", "Time for all runs (s)"), ("Method", "Peak tensor memory of a run (kB)")], columns=2
    )
    shares = []
    for panel, key in zip(axes, ("seconds", "kilobytes_per_run"), strict=True):
        panel.bar(names, [metrics[name][key] for name in names], color=plots.PALETTE[0])
        shares.append(metrics["ap_apbm"][key] / metrics["ag_apbm"][key])
    text = (
        f"At {lags} lags, AP-APBM takes {shares[0]:.1%} of AG-APBM's time and {shares[1]:.1%} of its memory. "
        "The paper has 62.5% and 80%, at 3 lags in MATLAB."
    )
    return [Section("Cost of AG against AP", text, figure)]
