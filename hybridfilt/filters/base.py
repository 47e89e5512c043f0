"""The verbs that all filters share, and the one loop over time behind them."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import join, take_tracks, tree_leaves, tree_map
from hybridfilt.core.part import Part, reference_tensor, select_tracks
from hybridfilt.core.settings import Values, as_tensor, check_choice, check_count
from hybridfilt.filters.engine import progress
from hybridfilt.filters.engine.records import Record, any_failures, failures, join_tracks, public, warn_of
from hybridfilt.filters.engine.runner import Runner, Walk
from hybridfilt.filters.engine.series import Reading, Recorded, Series, blocks, can_inspect, during, prepare, read
from hybridfilt.filters.engine.streaming import CompiledStream
from hybridfilt.filters.results import Estimate, State
from hybridfilt.models.model import check_tracks
from hybridfilt.models.steps import Steps, lay_out, validated

WORKING_BYTES = 2**29  # a batch whose working set would be larger is filtered in parts
_OUTLOOK_CELLS = 2**23
_COPIES = 16  # about how many tensors of a belief's size one step holds

Describe = Callable[[Any], Record]  # what to record of a belief


class Score(NamedTuple):
    """What a step says of its measurement. ``extras`` are further fields of the result."""

    log_likelihood: Tensor
    nis: Tensor
    extras: Record


class Filter(Part):
    """The base of all filters: call one on a sequence, `step` it on a stream, `smooth`, or `forecast`.

    Each step predicts and then updates, so ``dt[t]`` and ``control[t]`` belong to the move into step ``t``.

    A subclass writes the private hooks below. They work on a *belief*, which is any tree of batch-last tensors with
    the track axis last, and on a *frame*, which holds what a step needs of the model for a given ``dt`` and control.
    Hooks accept further batch axes, and neither read a tensor's value nor branch on it.
    """

    names: tuple[str, ...]
    angles: tuple[str, ...]
    _measurement_size: int
    _estimate_type: type[Estimate] = Estimate
    _why_eager: str | None = None  # set by a filter whose steps are no use to trace

    def __init__(self) -> None:
        super().__init__()
        self._runner = Runner()

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compile every loop at its first call, and the step of a stream too. Returns the filter itself.

        Without this, a sequence on the CPU is compiled once the work repays it, and a stream never is, so that it
        meets no pause. Given ``options``, on another device, or for a particle filter, the steps go through
        `torch.compile` instead, which gets the options and needs a C++ compiler.
        """
        self._runner = Runner(forced=True, options=options or None)
        return self

    def _initial(self, tracks: int) -> Any:
        """The belief before the first step, with one batch axis. What all tracks share may have length 1."""
        raise NotImplementedError

    def _frame(self, steps: Steps) -> Any:
        raise NotImplementedError

    def _predict(self, belief: Any, frame: Any) -> Any:
        raise NotImplementedError

    def _update(self, belief: Any, frame: Any, reading: Reading) -> tuple[Any, Score]:
        raise NotImplementedError

    def _step(self, belief: Any, frame: Any, reading: Reading) -> tuple[Any, Score]:
        return self._update(self._predict(belief, frame), frame, reading)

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
        return self._predict(outlook, frame)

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

    def forward(
        self,
        measurements: Values,
        *,
        dt: Values = 1.0,
        control: Values = None,
        state: State | None = None,
        lengths: Values = None,
        keep: str = "all",
        horizon: int = 0,
        horizon_dt: float | None = None,
    ) -> Estimate:
        """Filter ``measurements`` ``(tracks, time, m)`` or ``(time, m)``, in which NaN means missing.

        `Tracks` bring their own ``dt``, ``control`` and ``lengths``, and give a result with a track axis.

        Args:
            dt: the length of each step: a number, ``(time,)``, ``(tracks, 1)`` or ``(tracks, time)``.
            control: the input during each step: ``(inputs,)``, ``(time, inputs)`` or ``(tracks, time, inputs)``.
            state: where to go on from; by default the model's prior.
            lengths: ``(tracks,)``. A track's belief stands still after its length, instead of being predicted on.
            keep: ``"all"``; ``"mean"`` to leave out the covariances; or ``"last"`` for the last step alone, as a
                time axis of length 1 that holds the sums of the log-likelihoods and of the NIS.
            horizon: if not 0, also forecast the mean this many steps ahead of every step, with the later steps'
                ``dt`` and ``control``.
            horizon_dt: forecast with steps of this length and with the control held, so that nothing later is used.
        """
        check_choice(keep, "keep", ("all", "mean", "last"))
        if check_count(horizon, "horizon", 0) and keep == "last":
            raise InputError('a horizon needs keep="all" or "mean"; to go on from the last step, call forecast')
        if horizon_dt is not None and not 0 <= horizon_dt < float("inf"):
            raise InputError(f"horizon_dt must be finite and not negative; got {horizon_dt}")

        def run(part: "Filter", belief: Any, series: Series) -> tuple[Any, Record]:
            if horizon:
                return part._filter_and_forecast(belief, series, keep, horizon, horizon_dt)
            return part._filter(belief, series, keep, False)

        return self._estimate_type(**self._on_sequence(run, measurements, dt, control, state, lengths))

    def smooth(
        self,
        measurements: Values,
        *,
        dt: Values = 1.0,
        control: Values = None,
        state: State | None = None,
        lengths: Values = None,
    ) -> Estimate:
        """Estimate each step from all measurements. The log-likelihood, the NIS and the state are the filter's."""
        return self._estimate_type(**self._on_sequence(type(self)._smooth, measurements, dt, control, state, lengths))

    def step(
        self,
        measurement: Values,
        state: State | None = None,
        *,
        dt: Values = 1.0,
        control: Values = None,
        detach: bool = True,
    ) -> Estimate:
        """Take in one ``measurement`` ``(tracks, m)`` or ``(m,)``. Pass the result's ``state`` to the next call.

        ``dt`` is a number or ``(tracks,)``, and ``control`` is ``(inputs,)`` or ``(tracks, inputs)``. The autograd
        history of ``state`` is cut, so that a stream's memory stays flat, unless ``detach`` is False.
        """
        runner = self._runner
        if runner.stream is not None and not torch.compiler.is_compiling():
            result = runner.stream.step(self, measurement, state, dt, control)
            if result is not None:
                return result
        native.begin()
        values, tracks = self._measurements(measurement, 1)
        if isinstance(state, State) and detach and torch.is_grad_enabled():
            state = state.detach()
        steps, belief = lay_out(dt, control, (tracks or 1,), values), self._start(state, tracks)
        reason = runner.why_not_native(self) if runner.forced else "a stream is compiled only by filter.compile()"
        if reason is None and not torch.compiler.is_compiling():
            return self._compiled_step(Walk(take_step, belief, steps.with_axis(), values.T.unsqueeze(1), 1), tracks)
        native.note("step", reason)
        step = take_step if state is None else runner.compiled(self, take_step)
        belief, record = step(self, belief, self._frame(steps), values.T)
        return self._stepped(belief, record, tracks)

    def forecast(self, state: State | None, steps: int, *, dt: Values = 1.0, control: Values = None) -> Gaussian:
        """The mean ``(tracks, steps, n)`` and the covariance of the next ``steps`` states, with no measurement."""
        native.begin()
        tracks = getattr(state, "tracks", None)
        belief = self._start(state, tracks)
        inputs = lay_out(dt, control, (tracks or 1, check_count(steps, "steps")), reference_tensor(self))
        walk = Walk(_predict_on, belief, validated(inputs) if can_inspect(inputs.dt) else inputs, None, steps)
        return Gaussian(*(public(leaf, tracks, timed=True) for leaf in self._runner.run("forecast", self, walk)[1]))

    def _compiled_step(self, walk: Walk, tracks: int | None) -> Estimate:
        """Prepare the quick way for the steps that follow. One that cannot take it is a native loop of one step."""
        with contextlib.suppress(native.Unsupported):
            self._runner.stream = stream = CompiledStream(self, walk, tracks)
            if stream.first is not None:
                return stream.first
        belief, record = self._runner.run("step", self, walk)
        return self._stepped(belief, during(record, 0), tracks)

    def _stepped(self, belief: Any, record: Record, tracks: int | None) -> Estimate:
        fields = tree_map(lambda leaf: public(leaf, tracks), record)
        return self._estimate_type(**fields, state=State(belief, tracks), names=self.names, angles=self.angles)

    def _measurements(self, measurements: Values, rank: int) -> tuple[Tensor, int | None]:
        """The measurements with a track axis, and the number of tracks, or None if they came without one."""
        values, size = as_tensor(measurements, "measurements", reference_tensor(self)), self._measurement_size
        if values.ndim not in (rank, rank + 1) or values.shape[-1] != size or not values.numel():
            time = "time, " * (rank - 1)
            raise InputError(
                f"measurements must have shape ({time}{size}) or (tracks, {time}{size}), as the sensor has {size} "
                f"component{'s' * (size > 1)}, and not be empty; got {tuple(values.shape)}"
            )
        return (values.unsqueeze(0), None) if values.ndim == rank else (values, len(values))

    def _start(self, state: State | None, tracks: int | None) -> Any:
        if state is None:
            check_tracks(self, tracks or 1)
            return self._initial(tracks or 1)
        if not isinstance(state, State):
            raise InputError(f"state must be the .state of an earlier result; got a {type(state).__name__}")
        if (state.tracks or 1) != (tracks or 1):
            raise InputError(f"the state has {state.tracks or 1} tracks, but the measurements have {tracks or 1}")
        return state.belief

    def _series(self, measurements: Values, dt: Values, control: Values, lengths: Values) -> tuple[Series, int | None]:
        if not isinstance(measurements, Recorded):
            values, tracks = self._measurements(measurements, 2)
            return prepare(values, dt, control, lengths), tracks
        if control is not None or lengths is not None or not (isinstance(dt, float) and dt == 1.0):
            raise InputError("Tracks hold their own dt, control and lengths; leave those out, or pass tensors")
        padded, _, _, lengths = measurements.padded()
        values, tracks = self._measurements(padded, 2)
        onward = lay_out(*measurements.continued(), (len(values), values.shape[1] + 1), values)
        dt, control = tree_map(lambda leaf: leaf[:, :-1].permute(2, 1, 0), tuple(onward))
        return prepare(values, dt[..., 0], control, lengths)._replace(onward=onward), tracks

    def _on_sequence(
        self,
        run: Callable[[Any, Any, Series], tuple[Any, Record]],
        measurements: Values,
        dt: Values,
        control: Values,
        state: State | None,
        lengths: Values,
    ) -> Record:
        """Check the arguments, ``run`` on as many tracks at a time as fit in memory, and return a result's fields."""
        native.begin()
        series, tracks = self._series(measurements, dt, control, lengths)
        belief = self._start(state, tracks)
        size = max(1, WORKING_BYTES // (_COPIES * _cells(belief) * series.readings.values.element_size()))
        if size >= series.tracks:
            belief, record = run(self, belief, series)
        else:
            parts = [slice(start, min(start + size, series.tracks)) for start in range(0, series.tracks, size)]
            done = [run(select_tracks(self, part), *take_tracks((belief, series), part)) for part in parts]
            counts = [part.stop - part.start for part in parts]
            belief, record = tree_map(lambda *leaves: join_tracks(leaves, counts), *done)
        record["failed"] = any_failures(record)
        if series.infinite is not None:
            whole = record["failed"].shape[0] == series.length
            record["failed"] = record["failed"] | (series.infinite if whole else series.infinite.any(0))
        warn_of(record["failed"], series.length)
        fields = tree_map(lambda leaf: public(leaf, tracks, timed=True), record)
        return fields | {"state": State(belief, tracks), "names": self.names, "angles": self.angles}

    def _filter(self, belief: Any, series: Series, keep: str, outlook: bool) -> tuple[Any, Record]:
        if keep == "last":
            belief, scores = self._loop(belief, series, lambda _: {})
            return belief, tree_map(lambda leaf: leaf.unsqueeze(-2), self._report(belief) | _totals(scores))

        def describe(belief: Any) -> Record:
            record = self._report_mean(belief) if keep == "mean" else self._report(belief)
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

    def _filter_and_forecast(
        self, belief: Any, series: Series, keep: str, horizon: int, horizon_dt: float | None
    ) -> tuple[Any, Record]:
        """A span of rows at a time, because the outlooks of a long track would not fit in memory."""
        cells = _cells(self._outlook(belief)) * series.tracks
        spans, records = blocks(series.length, cells, _OUTLOOK_CELLS), []
        for span in spans:
            belief, record = self._filter(belief, series.during(span), keep, True)
            later = _later_steps(series, span, horizon, horizon_dt)
            outlooks = record.pop("outlook")
            records.append(record | self._forecasts(outlooks, later, span.stop - span.start, horizon, cells))
            progress.advance((span.stop - span.start) * series.tracks)
        return belief, tree_map(lambda *leaves: join(leaves, -2), *records)

    def _forecasts(self, outlooks: Any, later: tuple[Steps, ...], length: int, horizon: int, cells: int) -> Record:
        """Look ahead from all steps. Eagerly, time is a batch axis."""
        spans = blocks(length, cells)

        def in_blocks() -> tuple[Any, Record]:
            inputs = [
                (self._block(outlooks, span), tuple(steps.during(span) for steps in later), horizon) for span in spans
            ]
            records = [_look_ahead(self, (), None, given)[1] for given in inputs]
            return (), tree_map(lambda *leaves: join(leaves, -2), *records)

        walk = Walk(_look_ahead, (), None, (outlooks, later, horizon), length)
        return self._runner.run("forecast", self, walk, in_blocks, len(spans))[1]


def _later_steps(series: Series, span: slice, horizon: int, horizon_dt: float | None) -> tuple[Steps, ...]:
    """The steps of the forecasts from the rows in ``span``. One stands for all if they are alike."""
    if horizon_dt is not None:
        return (series.steps.during(span)._replace(dt=series.steps.dt.new_full((1, 1, 1), horizon_dt)),)
    if series.steps.constant and series.onward is None:
        return (series.steps,)
    return tuple(series.later(ahead, span) for ahead in range(1, horizon + 1))


def _forward(belief: Any, series: Series, describe: Describe) -> Walk:
    times = torch.arange(series.length, device=series.steps.dt.device).unsqueeze(-1)
    running = None if series.lengths is None else times < series.lengths
    return Walk(_advance, belief, series.steps, (series.readings, running, describe), series.length)


def _advance(
    estimator: Filter, belief: Any, frame: Any, inputs: tuple[Reading, Tensor | None, Describe]
) -> tuple[Any, Record]:
    """One step of a sequence, and what to record of it."""
    reading, running, describe = inputs
    updated, score = estimator._step(belief, frame, reading)
    belief = updated if running is None else choose(running, updated, belief)
    return belief, describe(belief) | _scores(score)


def take_step(estimator: Filter, belief: Any, frame: Any, values: Tensor) -> tuple[Any, Record]:
    """One step of a stream, and the fields of its result."""
    belief, score = estimator._step(belief, frame, read(values))
    record = estimator._report(belief) | _scores(score)
    return belief, record | {"failed": failures(record) | values.isinf().any(0)}


def _predict_on(estimator: Filter, belief: Any, frame: Any, _: None) -> tuple[Any, tuple[Tensor, Tensor]]:
    belief = estimator._predict(belief, frame)
    report = estimator._report(belief)
    return belief, (report["mean"], report["covariance"])


def _look_ahead(
    estimator: Filter, carry: tuple, _: None, inputs: tuple[Any, tuple[Steps, ...], int]
) -> tuple[tuple, Record]:
    """The forecast from one outlook. One later step may stand for all of the horizon's."""
    outlook, later, horizon = inputs
    frames = [estimator._frame(steps) for steps in later]
    return carry, estimator._expect(outlook, frames * (horizon // len(frames)))


def _totals(scores: Record) -> Record:
    """The sums of the log-likelihoods and of the NIS, whether any step failed, and the last of anything else."""
    totals = during(scores, -1) | {key: scores[key].sum(-2) for key in ("log_likelihood", "nis")}
    return totals | {"failed": scores["failed"].any(-2)} if "failed" in scores else totals


def choose(condition: Tensor, chosen: Any, otherwise: Any) -> Any:
    """Pick between two beliefs, track by track."""
    return tree_map(lambda first, second: torch.where(condition, first, second), chosen, otherwise)


def _scores(score: Score) -> Record:
    return {"log_likelihood": score.log_likelihood, "nis": score.nis, **score.extras}


def _cells(belief: Any) -> int:
    """How many numbers a belief holds for one track."""
    return sum(leaf.numel() // leaf.shape[-1] for leaf in tree_leaves(belief))
