"""``experiment=field_study``: section 4 of Kadochnikova and Kadirkamanathan (2023)."""

from omegaconf import DictConfig

from hybridfilt.data.scenarios.field import Agents
from hybridfilt.experiments.job import Context, Outcome
from hybridfilt.experiments.settings import in_range
from hybridfilt.experiments.studies.field.sections import sections
from hybridfilt.learning.field.study.methods import method_tasks, simulate_runs
from hybridfilt.learning.field.study.scores import scores


def run(config: DictConfig, context: Context) -> Outcome:
    least = {"runs": 1, "agents": 10, "steps": 5, "method.iterations": 1, "method.samples": 2}
    runs, count, steps, iterations, samples = (in_range(config, key, low, whole=True) for key, low in least.items())
    agents = simulate_runs(runs, count, steps, config.seed)
    found = context.values_of(method_tasks(agents, iterations, samples, config.seed), runs)
    metrics = {method: scores(values, agents) for method, values in found.items()}
    errors = [f"{float(values['gradient_error']):.1%}" for values in metrics.values()]
    return Outcome(
        answer=f"The force is recovered with an error of {errors[0]} by mean-field EM, {errors[1]} by importance "
        f"sampling, and {errors[2]} by the likelihood.",
        metrics=metrics,
        sections=sections(found, Agents(*(values[0] for values in agents))),
        series={"mean_field/log_likelihood": found["mean_field"]["history"].mean(0)},
        objective="likelihood.gradient_error",
    )
