"""The protocol of a filter: the hooks that it writes, and the one loop over time that calls them.

    belief = initial_belief(tracks)
    for each row:
        step_model = discretize(steps)
        belief = predict_belief(belief, step_model)
        belief, score = update_belief(belief, step_model, observation)
        record summarize(belief) and score

gaussian/filter.py writes these for the Kalman filter.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, Generic, NamedTuple, TypeAlias, TypeVar

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import Tree, tree_map
from hybridfilt.core.part import Part
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Recursion, Runner
from hybridfilt.filters.engine.series import Observation, Series, during
from hybridfilt.filters.former_names import alias_former_names
from hybridfilt.models.steps import Steps

Belief = TypeVar("Belief")  # all that a filter carries from step to step
Discretized = TypeVar("Discretized")  # the type of a filter's step model
Origin: TypeAlias = Any  # whatever a filter's `forecast_origin` returns
Describe = Callable[[Belief], Record]  # what to record of a belief


class Score(NamedTuple):
    """How well a step's prediction explained its measurement. Tensors are batch last.

    Attributes:
        log_likelihood: ``(...)``, the log-density of the measurement given those before it; 0 if it is missing.
        nis: ``(...)``, the normalised innovation squared ``eᵀ S⁻¹ e``.
        extras: further fields of the result by name, such as ``"failed"``; ``{}`` if there are none.
    """

    log_likelihood: Tensor
    nis: Tensor
    extras: Record

    def fields(self) -> Record:
        """All of them in one dict, by their names in the result."""
        return {"log_likelihood": self.log_likelihood, "nis": self.nis, **self.extras}


class Hooks(Part, Generic[Belief, Discretized]):
    """The methods by which the library runs a filter. `Filter` describes them, and adds the verbs that call them."""

    names: tuple[str, ...]
    angles: tuple[str, ...]
    quaternion: tuple[str, ...] = ()
    measurement_size: int
    why_eager: str | None = None
    why_inseparable: str | None = None
    needs_linear_model = False
    counts_rows = False
    _is_gaussian = False  # whether steps can report their details, and whole beliefs can be carried to a horizon

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        alias_former_names(cls)

    def __init__(self) -> None:
        super().__init__()
        self._runner = Runner()

    # What every filter writes.

    def initial_belief(self, tracks: int) -> Belief:
        """The belief before the first step, with one batch axis. What all tracks share may have length 1."""
        raise NotImplementedError

    def discretize(self, steps: Steps) -> Discretized:
        raise NotImplementedError

    def predict_belief(self, belief: Belief, step_model: Discretized) -> Belief:
        raise NotImplementedError

    def update_belief(self, belief: Belief, step_model: Discretized, observation: Observation) -> tuple[Belief, Score]:
        raise NotImplementedError

    def summarize(self, belief: Belief) -> Record:
        """The result's fields that describe a belief: at least ``mean`` and ``covariance``."""
        raise NotImplementedError

    # What a filter may write.

    def step_belief(self, belief: Belief, step_model: Discretized, observation: Observation) -> tuple[Belief, Score]:
        return self.update_belief(self._predict_if_moving(belief, step_model), step_model, observation)

    def summarize_mean(self, belief: Belief) -> Record:
        """`summarize` without the covariance."""
        return {key: value for key, value in self.summarize(belief).items() if key != "covariance"}

    def smooth_backward(self, last: Belief, filtered: Belief, series: Series) -> Record:
        """The smoothed record from the ``filtered`` beliefs of all steps, where a backward pass needs no more."""
        raise NotImplementedError

    def smooth_series(self, belief: Belief, series: Series) -> tuple[Belief, Record]:
        """The last filtered belief, and the smoothed record."""
        belief, record = self.run_steps(belief, series, lambda belief: {"belief": belief})
        filtered = record.pop("belief")
        return belief, record | self.smooth_backward(belief, filtered, series)

    def expected_measurement(self, belief: Belief, step_model: Discretized) -> Gaussian:
        """The mean and the covariance of what the sensor would read."""
        raise InputError(f"a {type(self).__name__} cannot forecast the measurement")

    def shift_belief(self, belief: Belief, shift: Tensor) -> Belief:
        """``belief`` with ``shift`` ``(n, tracks)`` added to the state, and to any older states that it holds."""
        raise NotImplementedError

    def refresh_settings(self, track_steps: int) -> None:
        """Before a call of this size, bring up to date whatever follows from the values of settings."""

    def check_rounding(self, belief: Belief, steps: Steps, smoothing: bool) -> None:
        """Warn if ``belief`` is too vague for the precision, given the first of the ``steps``."""

    # Forecasts from every row. By default they carry the whole belief on.

    def forecast_origin(self, belief: Belief) -> Origin:
        """As little of a belief as `_look_ahead` needs."""
        return belief

    def forecast_step(self, origin: Origin, step_model: Any) -> Origin:
        """The forecast origin after a step with no measurement."""
        return self._predict_if_moving(origin, step_model)

    def forecast_mean(self, origin: Origin) -> Tensor:
        """The state that a forecast origin stands for."""
        return self.summarize(origin)["mean"]

    def forecast_fields(self, origin: Origin, step_models: Sequence[Discretized]) -> Record:
        """The result's fields that describe a forecast."""
        return {"forecast": self._look_ahead(origin, step_models)}

    def time_as_batch(self, record: Origin, times: slice) -> Origin:
        """Some steps of recorded beliefs, as one belief whose first batch axis is time."""
        return during(record, times)

    # The loop over time.

    def run_steps(self, belief: Belief, series: Series, describe: Describe[Belief]) -> tuple[Belief, Record]:
        """Run all steps, and record the scores and ``describe(belief)`` of each."""
        eagerly = functools.partial(self._eager_loop, belief, series, describe)
        return self._runner.run("filter", self, _forward(belief, series, describe), eagerly)

    def filter_series(
        self, belief: Belief, series: Series, keep: str, origin: bool, whole: bool = False
    ) -> tuple[Belief, Record]:
        """Filter, and record each step's ``origin`` or ``whole`` belief too if that is asked for."""
        if keep == "last":
            belief, scores = self.run_steps(belief, series, lambda _: {})
            return belief, tree_map(lambda leaf: leaf.unsqueeze(-2), self.summarize(belief) | _totals(scores))

        def describe(belief: Belief) -> Record:
            record = self.summarize_mean(belief) if keep == "mean" else self.summarize(belief)
            if whole:
                return record | {"belief": belief}
            return record | {"origin": self.forecast_origin(belief)} if origin else record

        return self.run_steps(belief, series, describe)

    # The library's own.

    @property
    def _measurement_size(self) -> int:
        """The former name of `measurement_size`."""
        return self.measurement_size

    @_measurement_size.setter
    def _measurement_size(self, size: int) -> None:
        self.measurement_size = size

    @property
    def _quaternion_start(self) -> int | None:
        return self.names.index(self.quaternion[0]) if self.quaternion else None

    def _linearizes(self) -> tuple[bool, bool]:
        """Whether a step takes the Jacobian of the dynamics, and of the sensor."""
        return False, False

    def _predict_if_moving(self, belief: Belief, step_model: Discretized) -> Belief:
        """`predict_belief` as the library calls it."""
        return self.predict_belief(belief, step_model)

    def _look_ahead(self, origin: Origin, step_models: Sequence[Discretized]) -> Tensor:
        """The state expected after some steps with no measurement."""
        for step_model in step_models:
            origin = self.forecast_step(origin, step_model)
        return self.forecast_mean(origin)

    def _sample(
        self, belief: Belief, series: Series, paths: int, generator: torch.Generator | None
    ) -> tuple[Belief, Record]:
        """As `smooth_series`, for a record that has the drawn ``paths`` ``(paths, n, time, tracks)``."""
        raise InputError(
            f"a {type(self).__name__} has no single Gaussian smoother to draw from; "
            "the smooth of a RaoBlackwellFilter or a ParticleFilter draws paths with their modes"
        )

    def _eager_loop(self, belief: Belief, series: Series, describe: Describe[Belief]) -> tuple[Belief, Record]:
        return self._runner.eagerly(self, _forward(belief, series, describe))

    def _step_models(self, steps: Steps) -> Callable[[int], Discretized]:
        """The step model of each step; made once if all steps are alike."""
        if not steps.constant:
            return lambda time: self.discretize(steps.at(time))
        step_model = self.discretize(steps.at(0))
        return lambda _: step_model


alias_former_names(Hooks)


def _forward(belief: Belief, series: Series, describe: Describe[Belief]) -> Recursion:
    times = torch.arange(series.length, device=series.steps.dt.device).unsqueeze(-1)
    running = None if series.lengths is None else times < series.lengths
    return Recursion(_advance, belief, series.steps, (series.observations, running, describe), series.length)


def _advance(
    estimator: Hooks[Belief, Discretized],
    belief: Belief,
    step_model: Discretized,
    inputs: tuple[Observation, Tensor | None, Describe],
) -> tuple[Belief, Record]:
    """One step of a sequence, and what to record of it."""
    observation, running, describe = inputs
    updated, score = estimator.step_belief(belief, step_model, observation)
    belief = updated if running is None else choose(running, updated, belief)
    return belief, describe(belief) | score.fields()


def _totals(scores: Record) -> Record:
    """The sums of the log-likelihoods and of the NIS, whether any step failed, and the last of anything else."""
    totals = during(scores, -1) | {key: scores[key].sum(-2) for key in ("log_likelihood", "nis")}
    return totals | {"failed": scores["failed"].any(-2)} if "failed" in scores else totals


def choose(condition: Tensor, chosen: Tree, otherwise: Tree) -> Tree:
    """Pick between two beliefs, track by track."""
    return tree_map(lambda first, second: torch.where(condition, first, second), chosen, otherwise)
