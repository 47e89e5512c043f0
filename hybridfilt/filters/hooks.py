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
        """The belief one step before the first measurement.

        Args:
            tracks: the length of the last axis. A tensor that all tracks share may have length 1 there.

        Returns:
            A belief with one batch axis, such as a mean ``(n, tracks)`` and a covariance ``(n, n, 1)``.
        """
        raise NotImplementedError

    def discretize(self, steps: Steps) -> Discretized:
        """The step model: all that a step needs of the model and that does not depend on the belief.

        It is made once if all steps are alike.

        Args:
            steps: has the step's length ``dt`` ``(1, ...)``, and its ``control`` ``(inputs, ...)`` or None.

        Returns:
            Anything. The other hooks get it as ``step_model``.
        """
        raise NotImplementedError

    def predict_belief(self, belief: Belief, step_model: Discretized) -> Belief:
        """Move a belief over one step, with no measurement. A step of ``dt = 0`` must leave it as it is.

        Args:
            belief: the belief after the step before.
            step_model: from `discretize`.

        Returns:
            The predicted belief, in the same form.
        """
        raise NotImplementedError

    def update_belief(self, belief: Belief, step_model: Discretized, observation: Observation) -> tuple[Belief, Score]:
        """Condition a belief on one measurement.

        Args:
            belief: the predicted belief.
            step_model: from `discretize`.
            observation: the measurement ``(m, ...)``, and which of its components are present.

        Returns:
            The updated belief, and the measurement's `Score`.
        """
        raise NotImplementedError

    def summarize(self, belief: Belief) -> Record:
        """The fields of the result that describe ``belief``.

        Returns:
            A dict with at least ``"mean"`` ``(n, ...)`` and ``"covariance"`` ``(n, n, ...)``.
        """
        raise NotImplementedError

    # What a filter may write.

    def step_belief(self, belief: Belief, step_model: Discretized, observation: Observation) -> tuple[Belief, Score]:
        """`predict_belief`, then `update_belief`. If they cannot be parted, override this and set `why_inseparable`.

        Args:
            belief: the belief after the step before.
            step_model: from `discretize`.
            observation: as for `update_belief`.

        Returns:
            The belief after the step, and the measurement's `Score`.
        """
        return self.update_belief(self._predict_if_moving(belief, step_model), step_model, observation)

    def summarize_mean(self, belief: Belief) -> Record:
        """`summarize` of ``belief`` without the covariance. Override it if that saves work."""
        return {key: value for key, value in self.summarize(belief).items() if key != "covariance"}

    def smooth_backward(self, last: Belief, filtered: Belief, series: Series) -> Record:
        """The backward pass of `smooth`.

        Args:
            last: the filtered belief after the last step.
            filtered: the filtered beliefs of all steps, as one belief with time on axis -2.
            series: the ``observations``, ``steps`` and ``lengths`` of the call, with time on axis -2.

        Returns:
            The fields of `summarize` for the smoothed beliefs, with time on axis -2.
        """
        raise NotImplementedError

    def smooth_series(self, belief: Belief, series: Series) -> tuple[Belief, Record]:
        """Both passes of `smooth`. Override it if the backward pass needs more than the filtered beliefs.

        Args:
            belief: the belief before the first step.
            series: as for `smooth_backward`.

        Returns:
            The last filtered belief, and the fields of the result with time on axis -2.
        """
        belief, record = self.run_steps(belief, series, lambda belief: {"belief": belief})
        filtered = record.pop("belief")
        return belief, record | self.smooth_backward(belief, filtered, series)

    def expected_measurement(self, belief: Belief, step_model: Discretized) -> Gaussian:
        """What the sensor would read of a predicted ``belief`` under ``step_model``, for `forecast_measurement`.

        Returns:
            The mean ``(m, ...)`` and the covariance ``(m, m, ...)``, the sensor's noise included.
        """
        raise InputError(f"a {type(self).__name__} cannot forecast the measurement")

    def shift_belief(self, belief: Belief, shift: Tensor) -> Belief:
        """``belief`` with ``shift`` ``(n, tracks)`` added to the state, and to any older states that it holds.

        A `Tracker` uses this to put a new track at its first measurement.
        """
        raise NotImplementedError

    def refresh_settings(self, track_steps: int) -> None:
        """Bring up to date whatever follows from the values of settings, before a call of ``track_steps`` rows."""

    def check_rounding(self, belief: Belief, steps: Steps, smoothing: bool) -> None:
        """Warn if a first belief is too vague for the precision. This is called once for each kind of call.

        Args:
            belief: the belief that the call starts from.
            steps: its first step, as for `discretize`.
            smoothing: whether the call smooths too.
        """

    # Forecasts from every row. By default they carry the whole belief on.

    def forecast_origin(self, belief: Belief) -> Origin:
        """The part of ``belief`` that a forecast of the mean needs, as a tree of batch-last tensors.

        It is recorded for every row, so a small one saves memory. A Gaussian filter keeps only the mean.
        """
        return belief

    def forecast_step(self, origin: Origin, step_model: Any) -> Origin:
        """A forecast's ``origin``, moved on by one step of ``step_model`` with no measurement."""
        return self._predict_if_moving(origin, step_model)

    def forecast_mean(self, origin: Origin) -> Tensor:
        """The expected state ``(n, ...)`` of a forecast's ``origin``."""
        return self.summarize(origin)["mean"]

    def forecast_fields(self, origin: Origin, step_models: Sequence[Discretized]) -> Record:
        """The fields of a forecast from ``origin`` over ``step_models``: at least ``"forecast"`` ``(n, ...)``."""
        return {"forecast": self._look_ahead(origin, step_models)}

    def time_as_batch(self, record: Origin, times: slice) -> Origin:
        """The ``times`` of a ``record`` of beliefs or origins, as a single one whose first batch axis is time."""
        return during(record, times)

    # The loop over time.

    def run_steps(self, belief: Belief, series: Series, describe: Describe[Belief]) -> tuple[Belief, Record]:
        """Run `step_belief` over all rows, natively where that pays.

        Args:
            belief: the belief before the first step.
            series: from `as_series`.
            describe: makes a dict of what to record from each step's belief.

        Returns:
            The last belief; and those dicts with the fields of each `Score`, stacked with time on axis -2.
        """
        eagerly = functools.partial(self._eager_loop, belief, series, describe)
        return self._runner.run("filter", self, _forward(belief, series, describe), eagerly)

    # The library's own.

    @property
    def _measurement_size(self) -> int:
        """The former name of `measurement_size`."""
        return self.measurement_size

    @_measurement_size.setter
    def _measurement_size(self, size: int) -> None:
        self.measurement_size = size

    @property
    def _quaternion_index(self) -> int | None:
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


def filter_series(
    estimator: Hooks[Belief, Discretized],
    belief: Belief,
    series: Series,
    keep: str,
    *,
    origin: bool = False,
    whole: bool = False,
) -> tuple[Belief, Record]:
    """`run_steps`, recording the fields of an `Estimate`.

    Args:
        belief: the belief before the first step.
        series: from `as_series`.
        keep: as for a call of the filter.
        origin: whether to record each step's `forecast_origin` too, as ``"origin"``.
        whole: whether to record each step's belief in place of that, as ``"belief"``.

    Returns:
        The last belief, and the record.
    """
    if keep == "last":
        belief, scores = estimator.run_steps(belief, series, lambda _: {})
        return belief, tree_map(lambda leaf: leaf.unsqueeze(-2), estimator.summarize(belief) | _totals(scores))

    def describe(belief: Belief) -> Record:
        record = estimator.summarize_mean(belief) if keep == "mean" else estimator.summarize(belief)
        if whole:
            return record | {"belief": belief}
        return record | {"origin": estimator.forecast_origin(belief)} if origin else record

    return estimator.run_steps(belief, series, describe)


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
