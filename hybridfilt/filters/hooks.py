"""What a new filter writes, and the one loop over time that runs it."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import tree_map
from hybridfilt.core.part import Part
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Runner, Walk
from hybridfilt.filters.engine.series import Reading, Series, during
from hybridfilt.models.steps import Steps

Describe = Callable[[Any], Record]  # what to record of a belief


class Score(NamedTuple):
    """What a step says of its measurement. ``extras`` are further fields of the result."""

    log_likelihood: Tensor
    nis: Tensor
    extras: Record

    def fields(self) -> Record:
        return {"log_likelihood": self.log_likelihood, "nis": self.nis, **self.extras}


class Hooks(Part):
    """The private side of `Filter`. A subclass writes the hooks that raise `NotImplementedError`.

    They work on a *belief*, which is any tree of batch-last tensors with the track axis last, and on a *frame*, which
    holds what a step needs of the model for a given ``dt`` and control. Hooks accept further batch axes, and neither
    read a tensor's value nor branch on it.
    """

    names: tuple[str, ...]
    angles: tuple[str, ...]
    quaternion: tuple[str, ...] = ()
    _measurement_size: int
    _why_eager: str | None = None  # set by a filter whose steps are no use to trace
    _why_inseparable: str | None = None  # set by a filter whose step is more than `_predict` and then `_update`
    _needs_linear_model = False
    _counts_rows = False  # whether even a row with no measurement and a dt of 0 changes the belief
    _is_gaussian = False  # whether steps can report their details, and whole beliefs can be carried to a horizon

    def __init__(self) -> None:
        super().__init__()
        self._runner = Runner()

    @property
    def _quaternion_start(self) -> int | None:
        return self.names.index(self.quaternion[0]) if self.quaternion else None

    def _linearizes(self) -> tuple[bool, bool]:
        """Whether a step takes the Jacobian of the dynamics, and of the sensor."""
        return False, False

    def _refresh(self, track_steps: int) -> None:
        """Before a call of this size, bring up to date whatever follows from the values of settings."""

    def _check_rounding(self, belief: Any, steps: Steps, smoothing: bool) -> None:
        """Warn if ``belief`` is too vague for the precision, given the first of the ``steps``."""

    def _initial(self, tracks: int) -> Any:
        """The belief before the first step, with one batch axis. What all tracks share may have length 1."""
        raise NotImplementedError

    def _frame(self, steps: Steps) -> Any:
        raise NotImplementedError

    def _predict(self, belief: Any, frame: Any) -> Any:
        raise NotImplementedError

    def _move_on(self, belief: Any, frame: Any) -> Any:
        """`_predict` as the library calls it."""
        return self._predict(belief, frame)

    def _update(self, belief: Any, frame: Any, reading: Reading) -> tuple[Any, Score]:
        raise NotImplementedError

    def _step(self, belief: Any, frame: Any, reading: Reading) -> tuple[Any, Score]:
        return self._update(self._move_on(belief, frame), frame, reading)

    def _report(self, belief: Any) -> Record:
        """The result's fields that describe a belief: at least ``mean`` and ``covariance``."""
        raise NotImplementedError

    def _report_mean(self, belief: Any) -> Record:
        """`_report` without the covariance."""
        return {key: value for key, value in self._report(belief).items() if key != "covariance"}

    def _smooth(self, belief: Any, series: Series) -> tuple[Any, Record]:
        """The last filtered belief, and the smoothed record."""
        belief, record = self._loop(belief, series, lambda belief: {"belief": belief})
        filtered = record.pop("belief")
        return belief, record | self._smooth_back(belief, filtered, series)

    def _smooth_back(self, last: Any, filtered: Any, series: Series) -> Record:
        """The smoothed record from the ``filtered`` beliefs of all steps, where a backward pass needs no more."""
        raise NotImplementedError

    def _block(self, record: Any, times: slice) -> Any:
        """Some steps of recorded beliefs, as one belief whose first batch axis is time."""
        return during(record, times)

    def _outlook(self, belief: Any) -> Any:
        """As little of a belief as `_look_ahead` needs."""
        return belief

    def _carry_on(self, outlook: Any, frame: Any) -> Any:
        """The outlook after a step with no measurement."""
        return self._move_on(outlook, frame)

    def _expected(self, outlook: Any) -> Tensor:
        """The state that an outlook stands for."""
        return self._report(outlook)["mean"]

    def _look_ahead(self, outlook: Any, frames: Sequence[Any]) -> Tensor:
        """The state expected after some steps with no measurement."""
        for frame in frames:
            outlook = self._carry_on(outlook, frame)
        return self._expected(outlook)

    def _expect(self, outlook: Any, frames: Sequence[Any]) -> Record:
        """The result's fields that describe a forecast."""
        return {"forecast": self._look_ahead(outlook, frames)}

    def _moved(self, belief: Any, shift: Tensor) -> Any:
        """``belief`` with ``shift`` ``(n, tracks)`` added to the state, and to any older states that it holds."""
        raise NotImplementedError

    def _measurement(self, belief: Any, frame: Any) -> Gaussian:
        """The mean and the covariance of what the sensor would read."""
        raise InputError(f"a {type(self).__name__} cannot forecast the measurement")

    def _sample(self, belief: Any, series: Series, paths: int, generator: torch.Generator | None) -> tuple[Any, Record]:
        """As `_smooth`, for a record that has the drawn ``paths`` ``(paths, n, time, tracks)``."""
        raise InputError(
            f"a {type(self).__name__} has no single Gaussian smoother to draw from; "
            "the smooth of a RaoBlackwellFilter or a ParticleFilter draws paths with their modes"
        )

    def _filter(self, belief: Any, series: Series, keep: str, outlook: bool, whole: bool = False) -> tuple[Any, Record]:
        """Filter, and record each step's ``outlook`` or ``whole`` belief too if that is asked for."""
        if keep == "last":
            belief, scores = self._loop(belief, series, lambda _: {})
            return belief, tree_map(lambda leaf: leaf.unsqueeze(-2), self._report(belief) | _totals(scores))

        def describe(belief: Any) -> Record:
            record = self._report_mean(belief) if keep == "mean" else self._report(belief)
            if whole:
                return record | {"belief": belief}
            return record | {"outlook": self._outlook(belief)} if outlook else record

        return self._loop(belief, series, describe)

    def _loop(self, belief: Any, series: Series, describe: Describe) -> tuple[Any, Record]:
        """Run all steps, and record the scores and ``describe(belief)`` of each."""
        eagerly = functools.partial(self._eager_loop, belief, series, describe)
        return self._runner.run("filter", self, _forward(belief, series, describe), eagerly)

    def _eager_loop(self, belief: Any, series: Series, describe: Describe) -> tuple[Any, Record]:
        return self._runner.eagerly(self, _forward(belief, series, describe))

    def _frames(self, steps: Steps) -> Callable[[int], Any]:
        """The frame of each step; made once if all steps are alike."""
        if not steps.constant:
            return lambda time: self._frame(steps.at(time))
        frame = self._frame(steps.at(0))
        return lambda _: frame


def _forward(belief: Any, series: Series, describe: Describe) -> Walk:
    times = torch.arange(series.length, device=series.steps.dt.device).unsqueeze(-1)
    running = None if series.lengths is None else times < series.lengths
    return Walk(_advance, belief, series.steps, (series.readings, running, describe), series.length)


def _advance(
    estimator: Hooks, belief: Any, frame: Any, inputs: tuple[Reading, Tensor | None, Describe]
) -> tuple[Any, Record]:
    """One step of a sequence, and what to record of it."""
    reading, running, describe = inputs
    updated, score = estimator._step(belief, frame, reading)
    belief = updated if running is None else choose(running, updated, belief)
    return belief, describe(belief) | score.fields()


def _totals(scores: Record) -> Record:
    """The sums of the log-likelihoods and of the NIS, whether any step failed, and the last of anything else."""
    totals = during(scores, -1) | {key: scores[key].sum(-2) for key in ("log_likelihood", "nis")}
    return totals | {"failed": scores["failed"].any(-2)} if "failed" in scores else totals


def choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    """Pick between two beliefs, track by track."""
    return tree_map(lambda first, second: torch.where(condition, first, second), chosen, otherwise)
