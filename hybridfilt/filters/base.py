"""The verbs that all filters share."""

import contextlib
import functools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import take_tracks, tree_map
from hybridfilt.core.overrides import is_users
from hybridfilt.core.part import reference_tensor, select_tracks
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.settings import Values, check_choice, check_count
from hybridfilt.filters.engine import walks
from hybridfilt.filters.engine.checks import check_call, check_rounding
from hybridfilt.filters.engine.horizon import Horizon, filter_and_forecast
from hybridfilt.filters.engine.priors import as_prior, with_prior
from hybridfilt.filters.engine.records import Record, any_failures, join_tracks, public, warn_of, with_unit_quaternion
from hybridfilt.filters.engine.rows import as_measurements, with_sensor_rows
from hybridfilt.filters.engine.runner import Runner, Walk
from hybridfilt.filters.engine.series import Recorded, Series, can_inspect, cells_of, during, prepare
from hybridfilt.filters.engine.streaming import CompiledStream
from hybridfilt.filters.hooks import Describe, Hooks, Score, choose
from hybridfilt.filters.results import Estimate, State
from hybridfilt.models.controls import declared_width
from hybridfilt.models.dynamics.state_space import warn_of_other_steps
from hybridfilt.models.model import check_tracks
from hybridfilt.models.steps import Steps, lay_out, validated, validated_step, warn_if_ambiguous

__all__ = ["Describe", "Filter", "Given", "Score", "choose"]

WORKING_BYTES = 2**29  # a batch whose working set would be larger is filtered in parts
_COPIES = 16  # about how many tensors of a belief's size one step holds

Run = Callable[[Any, Any, Series], tuple[Any, Record]]  # takes a filter, its first belief and a series


class Given(NamedTuple):
    """The arguments that all verbs on a sequence share, as the caller gave them."""

    measurements: Values
    dt: Values
    control: Values
    state: State | None
    lengths: Values
    sensor_matrix: Values
    sensor_noise: Values
    details: bool = False


class Filter(Hooks):
    """The base of all filters: call one on a sequence, `step` it on a stream, `smooth`, or `forecast`.

    Each step predicts and then updates, so ``dt[t]`` and ``control[t]`` belong to the move into step ``t``. A step of
    ``dt = 0`` only updates. A subclass writes the private hooks of `hybridfilt.filters.hooks.Hooks`.
    """

    _estimate_type: type[Estimate] = Estimate

    def __init__(self) -> None:
        super().__init__()
        for verb in ("predict", "update"):
            if is_users(self, verb):
                message = f"step and the calls on a sequence do not use {type(self).__name__}'s own {verb}"
                warnings.warn(f"{message}; write the hook _{verb} to change them all", FilterWarning, stacklevel=2)

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compile every loop at its first call, and the step of a stream too. Returns the filter itself.

        Without this, a sequence on the CPU is compiled once the work repays it, and a stream never is, so that it
        meets no pause. Given ``options``, on another device, or for a particle filter, the steps go through
        `torch.compile` instead, which gets the options and needs a C++ compiler.
        """
        self._runner = Runner(forced=True, options=options or None)
        return self

    def initial_state(self, mean: Values = None, covariance: Values = None, *, tracks: int | None = None) -> State:
        """A state to start from, such as that of a new track for `State.join`.

        Args:
            mean: ``(n,)`` or ``(tracks, n)``, in the order of ``names``. With ``covariance``, it takes the place of
                the model's prior. All else, such as a bank's mode probabilities, starts as it does by default.
            covariance: one variance, ``(n,)`` variances, ``(n, n)`` or ``(tracks, n, n)``.
            tracks: how many tracks; by default as many as ``mean`` or ``covariance`` has, or one with no track axis.

        Returns:
            A `State` for any verb of this filter.
        """
        if (mean is None) != (covariance is None):
            raise InputError("give both a mean and a covariance, or neither to start from the model's prior")
        tracks = None if tracks is None else check_count(tracks, "tracks")
        source = self
        if mean is not None:
            prior = as_prior(self, mean, covariance)
            counts = [len(value) for value, rank in zip(prior, (1, 2), strict=True) if value.ndim > rank]
            source, tracks = self._with_prior(prior), tracks or max(counts, default=None)
        check_tracks(source, tracks or 1)
        return State(source._initial(tracks or 1), tracks)

    def _with_prior(self, prior: Gaussian) -> Self:
        return with_prior(self, prior, self.names)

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
        expectation: bool = False,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
        details: bool = False,
    ) -> Estimate:
        """Filter ``measurements`` ``(tracks, time, m)`` or ``(time, m)``, in which NaN or a mask means missing.

        `Tracks` bring their own ``dt``, ``control`` and ``lengths``, and give a result with a track axis.

        Args:
            dt: the length of each step: a number, ``(time,)``, ``(tracks, 1)`` or ``(tracks, time)``.
            control: the input during each step: ``(inputs,)``, ``(time, inputs)`` or ``(tracks, time, inputs)``.
            state: where to go on from; by default the model's prior.
            lengths: ``(tracks,)``. A track's belief stands still after its length, instead of being predicted on.
            keep: ``"all"``; ``"mean"`` to leave out the covariances; or ``"last"`` for the last step alone, as a
                time axis of length 1 that holds the sums of the log-likelihoods and of the NIS.
            horizon: if not 0, also forecast this many steps ahead of every step, with the later steps' ``dt`` and
                ``control``. That forecast is the path of the mean: the dynamics run on from the estimate.
            horizon_dt: forecast with steps of this length and with the control held, so that nothing later is used.
            expectation: whether to carry the covariance to the horizon too, which gives the mean that `forecast` does.
            sensor_matrix: ``(time, m, n)`` or ``(tracks, time, m, n)``, in place of a linear sensor's own matrix.
            sensor_noise: in place of the sensor's own noise: one variance for each row ``(time,)``, variances
                ``(time, m)``, or matrices ``(time, m, m)`` or ``(tracks, time, m, m)``.
            details: whether to add the predicted moments, the innovations, their covariances and the gains.
        """
        check_choice(keep, "keep", ("all", "mean", "last"))
        if check_count(horizon, "horizon", 0) and keep == "last":
            raise InputError('a horizon needs keep="all" or "mean"; to go on from the last step, call forecast')
        if horizon_dt is not None and not 0 <= horizon_dt < float("inf"):
            raise InputError(f"horizon_dt must be finite and not negative; got {horizon_dt}")
        if expectation and not (horizon and self._is_gaussian):
            raise InputError("expectation is for the horizon of a Gaussian filter or a bank; otherwise call forecast")

        def run(part: "Filter", belief: Any, series: Series) -> tuple[Any, Record]:
            if not horizon:
                return part._filter(belief, series, keep, False)
            whole = expectation or (self._is_gaussian and is_users(self, "_predict"))
            return filter_and_forecast(part, belief, series, keep, Horizon(horizon, horizon_dt, whole))

        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise, details)
        return self._estimate_type(**self._on_sequence(run, given))

    def smooth(
        self,
        measurements: Values,
        *,
        dt: Values = 1.0,
        control: Values = None,
        state: State | None = None,
        lengths: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
    ) -> Estimate:
        """Estimate each step from all measurements. The log-likelihood, the NIS and the state are the filter's.

        The arguments are those of a call of the filter.
        """
        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise)
        return self._estimate_type(**self._on_sequence(type(self)._smooth, given, smoothing=True))

    def sample(
        self,
        measurements: Values,
        paths: int,
        *,
        dt: Values = 1.0,
        control: Values = None,
        state: State | None = None,
        lengths: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
        generator: torch.Generator | None = None,
    ) -> Tensor:
        """Draw whole paths of the state given all ``measurements``, from the smoother of a Gaussian filter.

        Args:
            paths: how many to draw for each track.
            generator: the source of the draws; torch's own by default.

        The other arguments are those of a call of the filter.

        Returns:
            ``(tracks, time, paths, n)``. Their mean and covariance at each step tend to those of `smooth`.
        """
        run = functools.partial(type(self)._sample, paths=check_count(paths, "paths"), generator=generator)
        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise)
        return self._on_sequence(run, given, smoothing=True)["paths"]

    @without_autocast
    def step(
        self,
        measurement: Values,
        state: State | None = None,
        *,
        dt: Values = 1.0,
        control: Values = None,
        detach: bool = True,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
        details: bool = False,
    ) -> Estimate:
        """Take in one ``measurement`` ``(tracks, m)`` or ``(m,)``. Pass the result's ``state`` to the next call.

        Args:
            state: where to go on from; by default the model's prior.
            dt: a number or ``(tracks,)``.
            control: ``(inputs,)`` or ``(tracks, inputs)``.
            detach: whether to cut the autograd history of ``state``, so that a stream's memory stays flat.
            sensor_matrix: ``(m, n)`` or ``(tracks, m, n)``, in place of a linear sensor's own matrix.
            sensor_noise: one variance, ``(m,)``, ``(m, m)`` or ``(tracks, m, m)``, in place of the sensor's own noise.
            details: whether to add the predicted moments, the innovation, its covariance and the gain.
        """
        runner, usual = self._runner, sensor_matrix is None and sensor_noise is None and not details
        if usual and runner.stream is not None and not torch.compiler.is_compiling():
            result = runner.stream.step(self, measurement, state, dt, control)
            if result is not None:
                return result
        native.begin()
        values, tracks = self._measurements(measurement, 1)
        steps = lay_out(dt, control, (tracks or 1,), values)
        if not usual:
            steps = self._extended(steps, values, sensor_matrix, sensor_noise, details)
        steps, belief = self._before_step(steps, state, tracks, detach)
        reason = runner.why_not_native(self) if runner.forced else "a stream is compiled only by filter.compile()"
        if reason is None and not torch.compiler.is_compiling():
            walk = Walk(walks.take_step, belief, steps.with_axis(), values.T.unsqueeze(1), 1)
            return self._compiled_step(walk, tracks, usual and steps.moves is not False)
        native.note("step", reason)
        step = walks.take_step if state is None else runner.compiled(self, walks.take_step)
        belief, record = step(self, belief, self._frame(steps), values.T)
        return self._stepped(belief, record, tracks)

    @without_autocast
    def predict(
        self, state: State | None = None, *, dt: Values = 1.0, control: Values = None, detach: bool = True
    ) -> Estimate:
        """The first half of `step`: move ``state`` on by ``dt``, with no measurement. The arguments are `step`'s.

        Returns:
            An `Estimate` with the predicted ``mean`` ``(tracks, n)``, ``covariance`` and ``state``.
        """
        self._check_separable()
        native.begin()
        tracks = getattr(state, "tracks", None)
        steps = lay_out(dt, control, (tracks or 1,), reference_tensor(self)).unmeasured()
        steps, belief = self._before_step(steps, state, tracks, detach)
        return self._stepped(*walks.predict_step(self, belief, self._frame(steps), None), tracks)

    def update(
        self,
        measurement: Values,
        state: State | None = None,
        *,
        control: Values = None,
        detach: bool = True,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
        details: bool = False,
    ) -> Estimate:
        """The second half of `step`: take in a ``measurement`` ``(tracks, m)`` or ``(m,)`` while no time passes.

        The arguments are `step`'s, and ``control`` is needed only if the sensor reads it. Several updates may follow
        one `predict`.

        Returns:
            An `Estimate`, as from `step`.
        """
        self._check_separable()
        given = {"sensor_matrix": sensor_matrix, "sensor_noise": sensor_noise}
        return Filter.step(self, measurement, state, dt=0.0, control=control, detach=detach, details=details, **given)

    def forecast(self, state: State | None, steps: int, *, dt: Values = 1.0, control: Values = None) -> Gaussian:
        """The mean ``(tracks, steps, n)`` and the covariance of the next ``steps`` states, with no measurement.

        The mean is the expectation, as far as the filter can tell it: it allows for the spread of ``state``. ``dt``
        and ``control`` are as for a sequence of that many steps.
        """
        return self._forecast(walks.forecast_state, state, steps, dt, control, None)

    def forecast_measurement(
        self,
        state: State | None,
        steps: int,
        *,
        dt: Values = 1.0,
        control: Values = None,
        sensor_matrix: Values = None,
        sensor_noise: Values = None,
    ) -> Gaussian:
        """What the sensor will read at the next ``steps`` steps after ``state``, its own noise included.

        The other arguments are as for a sequence of that many steps.

        Returns:
            A `Gaussian` with the mean ``(tracks, steps, m)`` and the covariance ``(tracks, steps, m, m)``.
        """
        return self._forecast(walks.forecast_reading, state, steps, dt, control, (sensor_matrix, sensor_noise))

    @without_autocast
    def _forecast(
        self, step: Callable, state: State | None, count: int, dt: Values, control: Values, sensor: tuple | None
    ) -> Gaussian:
        native.begin()
        tracks, like = getattr(state, "tracks", None), reference_tensor(self)
        shape = (tracks or 1, check_count(count, "steps"))
        steps = lay_out(dt, control, shape, like)
        if sensor is None:
            steps = steps.unmeasured()
        else:
            steps = with_sensor_rows(self, steps, like.new_zeros(()).expand(*shape, self._measurement_size), *sensor)
        steps = validated(steps) if can_inspect(steps.dt) else steps
        self._check_control(control, steps, count)
        check_call(self, steps, *shape)
        record = self._runner.run("forecast", self, Walk(step, self._start(state, tracks), steps, None, count))[1]
        return Gaussian(*(public(leaf, tracks, timed=True) for leaf in record))

    def _check_separable(self) -> None:
        if self._why_inseparable is not None:
            raise InputError(
                f"this filter has no separate predict and update, because {self._why_inseparable}; call step"
            )

    def _check_control(self, control: Values, steps: Steps, length: int) -> None:
        if steps.control is not None and steps.control.shape[0] == length and not torch.compiler.is_compiling():
            warn_if_ambiguous(control, steps, length, declared_width(self))

    def _extended(self, steps: Steps, values: Tensor, matrix: Values, noise: Values, details: bool) -> Steps:
        """``steps`` with what a caller has given or asked for beyond ``dt`` and ``control``."""
        if details and not self._is_gaussian:
            raise InputError(f"details come from Gaussian filters and banks; a {type(self).__name__} has no gain")
        return with_sensor_rows(self, steps, values, matrix, noise)._replace(details=bool(details))

    def _before_step(self, steps: Steps, state: State | None, tracks: int | None, detach: bool) -> tuple[Steps, Any]:
        """The checked steps of a stream's call, and the belief to go on from."""
        if isinstance(state, State) and detach and torch.is_grad_enabled():
            state = state.detach()
        steps = validated_step(steps) if can_inspect(steps.dt) else steps
        readable, belief = check_call(self, steps, tracks or 1, 1), self._start(state, tracks)
        if readable and steps.measures:
            check_rounding(self, belief, steps, False)
        return steps, belief

    def _compiled_step(self, walk: Walk, tracks: int | None, usual: bool) -> Estimate:
        """Prepare the quick way for the steps that follow. One that cannot take it is a native loop of one step."""
        if usual:
            with contextlib.suppress(native.Unsupported):
                self._runner.stream = stream = CompiledStream(self, walk, tracks)
                if stream.first is not None:
                    return stream.first
        belief, record = self._runner.run("step", self, walk)
        return self._stepped(belief, during(record, 0), tracks)

    def _stepped(self, belief: Any, record: Record, tracks: int | None) -> Estimate:
        fields = tree_map(lambda leaf: public(leaf, tracks), record)
        return self._estimate_type(**fields, state=State(belief, tracks), **self._labels())

    def _labels(self) -> dict[str, Any]:
        return {"names": self.names, "angles": self.angles, "quaternion": self.quaternion}

    def _measurements(self, measurements: Values, rank: int) -> tuple[Tensor, int | None]:
        return as_measurements(self, measurements, self._measurement_size, rank, reference_tensor(self))

    def _start(self, state: State | None, tracks: int | None) -> Any:
        if state is None:
            return self._initial(tracks or 1)
        if not isinstance(state, State):
            raise InputError(
                f"state must be the .state of an earlier result, or an initial_state; got a {type(state).__name__}"
            )
        if (count := 1 if state.tracks is None else state.tracks) != (tracks or 1):
            raise InputError(f"the state has {count} tracks, but the measurements have {tracks or 1}")
        return state.belief

    def _series(self, measurements: Values, dt: Values, control: Values, lengths: Values) -> tuple[Series, int | None]:
        if not isinstance(measurements, Recorded):
            values, tracks = self._measurements(measurements, 2)
            return prepare(values, dt, control, lengths), tracks
        if control is not None or lengths is not None or not (isinstance(dt, float) and dt == 1.0):
            raise InputError("Tracks hold their own dt, control and lengths; leave those out, or pass tensors")
        measurements = measurements.timed_for(self)
        padded, row_steps, _, lengths = measurements.padded()
        warn_of_other_steps(self, row_steps)
        values, tracks = self._measurements(padded, 2)
        onward = lay_out(*measurements.continued(), (len(values), values.shape[1] + 1), values)
        dt, control = tree_map(lambda leaf: leaf[:, :-1].permute(2, 1, 0), onward[:2])
        return prepare(values, dt[..., 0], control, lengths)._replace(onward=onward.unmeasured()), tracks

    @without_autocast
    def _on_sequence(self, run: Run, given: Given, smoothing: bool = False) -> Record:
        """Check the arguments, ``run`` on as many tracks at a time as fit in memory, and return a result's fields."""
        native.begin()
        series, tracks = self._series(given.measurements, given.dt, given.control, given.lengths)
        self._check_control(given.control, series.steps, series.length)
        if given.sensor_matrix is not None or given.sensor_noise is not None or given.details:
            steps = self._extended(
                series.steps, series.measured(), given.sensor_matrix, given.sensor_noise, given.details
            )
            series = series._replace(steps=steps)
        readable = check_call(self, series.steps, series.tracks, series.length)
        belief = self._start(given.state, tracks)
        if readable:
            check_rounding(self, belief, series.steps, smoothing)
        size = max(1, WORKING_BYTES // (_COPIES * cells_of(belief) * series.readings.values.element_size()))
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
        record = with_unit_quaternion(record, self._quaternion_start)
        fields = tree_map(lambda leaf: public(leaf, tracks, timed=True), record)
        return fields | {"state": State(belief, tracks), **self._labels()}
