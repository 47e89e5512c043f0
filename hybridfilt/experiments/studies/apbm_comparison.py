"""What the two APBM studies share: the methods compared, their scores, and the report."""

import warnings
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import torch
from omegaconf import DictConfig
from torch import Tensor

from hybridfilt.core.errors import FilterWarning, InputError, unknown
from hybridfilt.core.memory import peak_bytes
from hybridfilt.core.part import select_tracks
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.report import plots
from hybridfilt.experiments.report.page import Plot, Section, Table
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.tasks import Task, TaskResult
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.apbm.low_rank import LowRankAPBM
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.sigma import CubatureFilter
from hybridfilt.learning.tuning import most_likely
from hybridfilt.models.dynamics.base import Dynamics
from hybridfilt.models.dynamics.hybrid import HybridDynamics
from hybridfilt.models.model import Model
from hybridfilt.models.networks.mlp import MLP

LOST = 100.0  # a run with a larger RMS error, or with none, is lost
_WITH_LAGS = ("ap_apbm", "ag_apbm", "low_rank_apbm")
_APBM = (*_WITH_LAGS, "apbm")


@dataclass(frozen=True)
class Comparison:
    """One simulated problem. The first two components of the state are scored."""

    config: DictConfig
    context: Context
    states: Tensor
    measurements: Tensor
    physics: Callable[[float | Tensor], Dynamics]  # from a factor on the process noise
    model: Callable[[Dynamics], Model]
    unit: str

    def task(self, estimator: Filter, control: Tensor | None = None) -> Task:
        def run(runs: Tensor, device: torch.device) -> dict[str, Tensor]:
            own = select_tracks(estimator.to(device), runs)
            return self._errors(own, runs, None if control is None else control[runs])

        return run

    def _errors(self, estimator: Filter, runs: Tensor, control: Tensor | None = None) -> dict[str, Tensor]:
        result = estimator(self.measurements[runs], control=control, keep="mean")
        squared = (result.mean.cpu() - self.states[runs])[..., :2].square().sum(-1)
        return {"squared": squared.nan_to_num(torch.inf, torch.inf), "failed": result.failed.any(1)}

    def _tuned(self, runs: Tensor, device: torch.device) -> dict[str, Tensor]:
        def scaled(factors: Tensor) -> Filter:
            return CubatureFilter(self.model(self.physics(factors.reshape(-1, 1, 1)))).to(device)

        def log_likelihood(factors: Tensor) -> Tensor:
            repeated = self.measurements[runs].repeat(len(factors), 1, 1)
            return scaled(factors)(repeated, keep="last").log_likelihood.view(factors.shape)

        return self._errors(scaled(most_likely(log_likelihood, len(runs))), runs)

    def apbm(
        self, lags: int, kind: Callable[..., APBM] = APBM, physics: Dynamics | None = None, **options: object
    ) -> APBM:
        """The paper's filter. Each run starts from its own random weights."""
        method, gates = self.config.method, self.config.method.gates and physics is None
        physics = physics or self.physics(1.0)
        network = MLP(physics.size * lags, method.hidden, physics.size, generator=self.context.new_generator("network"))
        generator = self.context.new_generator("weights", lags)
        weights = 0.1 * torch.randn(len(self.states), len(network.weights), generator=generator, dtype=torch.float64)
        return kind(
            self.model(HybridDynamics(physics, network, lags=lags, gates=gates)),
            pull=method.pull,
            weight_variance=method.weight_variance,
            weight_noise=method.weight_noise,
            weights=torch.nn.functional.pad(weights, (2 * gates, 0), value=1.0),
            **options,
        )

    def run(self, others: Mapping[str, Task], paper: Mapping[str, float], remark: str) -> Outcome:
        """Run the common methods and ``others``. ``paper`` has the published reductions of the median, in percent."""
        lags = in_range(self.config, "method.lags", 1, whole=True)
        learners = {"apbm": self.apbm(1), "ag_apbm": self.apbm(lags, history="augmented"), "ap_apbm": self.apbm(lags)}
        tasks = {"physics": self.task(CubatureFilter(self.model(self.physics(1.0)))), "physics_tuned": self._tuned}
        tasks |= {name: self.task(learner) for name, learner in learners.items()} | dict(others)
        chosen = ["physics", *(self.config.methods or tasks)]
        tasks["low_rank_apbm"] = self.task(self.apbm(lags, LowRankAPBM))  # AP-APBM's cheap form runs only on request
        for name in chosen:
            if name not in tasks:
                raise InputError(unknown("method in methods", name, tasks))
        self._refuse_unused_keys(chosen)
        with warnings.catch_warnings(action="ignore", category=FilterWarning):  # the metrics count them
            results = self.context.run_tasks(
                {name: task for name, task in tasks.items() if name in chosen}, len(self.states)
            )
        errors = {name: result.values["squared"].mean(1).sqrt() for name, result in results.items()}
        medians = {name: error.quantile(0.5) for name, error in errors.items()}
        baselines = {"reduction": "physics", "reduction_tuned": "physics_tuned"}
        metrics = {
            name: {
                "rmse_median": float(medians[name]),
                **{
                    key: float(100 * (1 - medians[name] / medians[baseline]))
                    for key, baseline in baselines.items()
                    if baseline in medians
                },
                "lost_runs": int((error > LOST).sum()),
                "restarted_runs": int((results[name].values["failed"] & (error <= LOST)).sum()),
                "seconds": results[name].seconds,
            }
            for name, error in errors.items()
        }
        for name in learners.keys() & metrics.keys():
            metrics[name]["kilobytes_per_run"] = self._kilobytes_per_run(learners[name])
        best = min([name for name in metrics if name in _APBM] or metrics, key=lambda name: float(medians[name]))
        return Outcome(
            answer=self._answer(best, metrics[best]),
            metrics=metrics,
            sections=[self._accuracy(results, errors, metrics, paper, remark), *_cost(metrics, lags)],
            series={f"rms_error/{name}": result.values["squared"].mean(0).sqrt() for name, result in results.items()},
            objective=f"{'ap_apbm' if 'ap_apbm' in metrics else best}.rmse_median",
        )

    def _refuse_unused_keys(self, chosen: Collection[str]) -> None:
        for key in self.config.method:
            readers = {"lags": _WITH_LAGS, "gates": _APBM}.get(key, (*_APBM, "neural"))
            if self.context.is_given(f"method.{key}") and not any(name in chosen for name in readers):
                raise InputError(f"None of the chosen methods uses method.{key}; leave it out, or add {readers[0]}.")

    @torch.no_grad()
    def _kilobytes_per_run(self, learner: APBM) -> float:
        one = select_tracks(learner, slice(1))
        return peak_bytes(lambda: one(self.measurements[:1, :3])) / 1e3

    def _answer(self, best: str, scores: Mapping[str, float]) -> str:
        """The comparison with the tuned physics comes first, as that is the fair one."""

        def change(key: str) -> str:
            return f"{abs(scores[key]):.1f}% {'lower' if scores[key] >= 0 else 'higher'}"

        opening = f"Over {len(self.states)} runs, {best} has a median error"
        untuned = f"{change('reduction')} than the untuned physics"
        if "reduction_tuned" not in scores:
            return f"{opening} {untuned}; add physics_tuned to methods for the fair baseline."
        return f"{opening} {change('reduction_tuned')} than the physics with tuned noise, and {untuned}."

    def _accuracy(
        self,
        results: Mapping[str, TaskResult],
        errors: Mapping[str, Tensor],
        metrics: Mapping[str, Mapping[str, float]],
        paper: Mapping[str, float],
        remark: str,
    ) -> Section:
        rows = [
            [
                name,
                found["rmse_median"],
                found.get("reduction_tuned"),
                found["reduction"],
                paper.get(name),
                found["lost_runs"],
            ]
            for name, found in metrics.items()
        ]
        header = [
            "Method",
            f"Median RMS error ({self.unit})",
            "Against physics_tuned (%)",
            "Against physics (%)",
            "Paper (%)",
            "Lost runs",
        ]
        boxes, axes = plots.panel("Method", f"RMS error of a run ({self.unit})")
        plots.boxes(axes, errors)
        axes.set_yscale("log")
        curves, axes = plots.panel(f"Squared error of a step ({self.unit}²)", "Share of steps with less")
        squares = {name: result.values["squared"] for name, result in results.items()}
        plots.distributions(axes, squares)
        low, high = squares["physics"].flatten()[:1_000_000].quantile(torch.tensor([0.01, 0.99], dtype=torch.float64))
        axes.set(xscale="log", xlim=(float(low) / 100, float(high) * 10))
        plots.legend(curves)
        return Section(
            "Accuracy",
            remark,
            Table(
                header,
                rows,
                "Percentages are reductions of the median; the paper's are against physics. physics_tuned has each "
                f"run's most likely process noise. A run is lost above an RMS error of {LOST:g}; none is dropped.",
            ),
            Plot(boxes, "Each box holds the middle half of the runs, and its line is the median."),
            Plot(curves, "The distribution of the error over all runs and steps. Further left is better."),
        )


def _cost(metrics: Mapping[str, Mapping[str, float]], lags: int) -> list[Section]:
    if not {"ag_apbm", "ap_apbm"} <= set(metrics):
        return []
    names = [name for name, found in metrics.items() if "kilobytes_per_run" in found]
    figure, axes = plots.panels(
        [("Method", "Time for all runs (s)"), ("Method", "Peak tensor memory of a run (kB)")], columns=2
    )
    savings = []
    for panel, key in zip(axes, ("seconds", "kilobytes_per_run"), strict=True):
        panel.bar(names, [metrics[name][key] for name in names], color=plots.PALETTE[0])
        savings.append(1 - metrics["ap_apbm"][key] / metrics["ag_apbm"][key])
    text = (
        f"At {lags} lags, AP-APBM saves {savings[0]:.1%} of AG-APBM's time and {savings[1]:.1%} of its memory. "
        "The paper has 37.5% and 20%, at 3 lags in MATLAB."
    )
    return [Section("Cost of AG against AP", text, figure)]
