"""The way from a verb's arguments to a loop, and from the loop's record to the result."""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.inspection import can_inspect
from hybridfilt.core.layout import take_tracks, tree_map
from hybridfilt.core.part import reference_tensor, select_tracks
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.settings import Values, check_count
from hybridfilt.filters.engine import recursions
from hybridfilt.filters.engine.checks import check_belief, check_call, check_rounding
from hybridfilt.filters.engine.priors import with_prior
from hybridfilt.filters.engine.records import Record, any_failures, join_tracks, public, warn_of, with_unit_quaternion
from hybridfilt.filters.engine.rows import as_measurements, with_sensor_rows
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Recorded, Series, cells_of, during, prepare
from hybridfilt.filters.engine.streaming import CompiledStream
from hybridfilt.filters.hooks import Belief, Discretized, Hooks
from hybridfilt.filters.results import Estimate, State
from hybridfilt.models.controls import declared_width
from hybridfilt.models.dynamics.state_space import warn_of_other_steps
from hybridfilt.models.steps import Steps, lay_out, validated, validated_step, warn_if_ambiguous

WORKING_BYTES = 2**29  # a batch whose working set would be larger is filtered in parts
_COPIES = 16  # about how many tensors of a belief's size one step holds

Run = Callable[[Any, Any, Series], tuple[Any, Record]]  # takes a filter, its first belief and a series


class Given(NamedTuple):
    """The arguments that the verbs share, as the caller gave them."""

    measurements: Values
    dt: Values
    control: Values
    state: State | None
    lengths: Values
    sensor_matrix: Values
    sensor_noise: Values
    details: bool = False

    @property
    def is_extended(self) -> bool:
        """Whether anything is given or asked for that the usual call lacks."""
        return self.sensor_matrix is not None or self.sensor_noise is not None or self.details


class Calls(Hooks[Belief, Discretized]):
    """What the verbs of `Filter` have in common: checking arguments, choosing a path, and labelling results."""

    estimate_type: type[Estimate] = Estimate

    def with_prior(self, prior: Gaussian) -> Self:
        """A view of this filter that starts from ``prior``, a `Gaussian` over ``names``. It shares all else."""
        return with_prior(self, prior, self.names)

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
            steps = with_sensor_rows(self, steps, like.new_zeros(()).expand(*shape, self.measurement_size), *sensor)
        steps = validated(steps) if can_inspect(steps.dt) else steps
        self._check_control(control, steps, count)
        check_call(self, steps, *shape)
        recursion = Recursion(step, self.belief_of(state, tracks), steps, None, count)
        record = self._runner.run("forecast", self, recursion)[1]
        return Gaussian(*(public(leaf, tracks, timed=True) for leaf in record))

    def _check_separable(self) -> None:
        if self.why_inseparable is not None:
            raise InputError(
                f"this filter has no separate predict and update, because {self.why_inseparable}; call step"
            )

    def _check_control(self, control: Values, steps: Steps, length: int) -> None:
        if steps.control is not None and steps.control.shape[0] == length and not torch.compiler.is_compiling():
            warn_if_ambiguous(control, steps, length, declared_width(self))

    def with_step_options(self, steps: Steps, values: Tensor, matrix: Values, noise: Values, details: bool) -> Steps:
        """Add to ``steps`` what a caller has given beyond ``dt`` and ``control``. Override it to refuse some of that.

        Args:
            steps: as for `discretize`.
            values: the measurements ``(tracks, [time,] m)``.
            matrix: the caller's ``sensor_matrix``, or None.
            noise: the caller's ``sensor_noise``, or None.
            details: whether the caller wants the innovations and gains.

        Returns:
            The steps, with these in them.
        """
        if details and not self._is_gaussian:
            raise InputError(f"details come from Gaussian filters and banks; a {type(self).__name__} has no gain")
        return with_sensor_rows(self, steps, values, matrix, noise)._replace(details=bool(details))

    def _on_step(self, given: Given, detach: bool) -> Estimate:
        """Check the arguments and take one step, for a stream that has no compiled step to take them."""
        native.begin()
        measurement, dt, control, state, _, sensor_matrix, sensor_noise, details = given
        runner = self._runner
        values, tracks = self._measurements(measurement, 1)
        steps = lay_out(dt, control, (tracks or 1,), values)
        if given.is_extended:
            steps = self.with_step_options(steps, values, sensor_matrix, sensor_noise, details)
        steps, belief = self._before_step(steps, state, tracks, detach)
        reason = runner.why_not_native(self) if runner.forced else "a stream is compiled only by filter.compile()"
        if reason is None and not torch.compiler.is_compiling():
            recursion = Recursion(recursions.take_step, belief, steps.with_axis(), values.T.unsqueeze(1), 1)
            return self._compiled_step(recursion, tracks, not details and steps.moves is not False)
        native.note("step", reason)
        step = recursions.take_step if state is None else runner.compiled(self, recursions.take_step)
        belief, record = step(self, belief, self.discretize(steps), values.T)
        return self._stepped(belief, record, tracks)

    def _before_step(self, steps: Steps, state: State | None, tracks: int | None, detach: bool) -> tuple[Steps, Belief]:
        """The checked steps of a stream's call, and the belief to go on from."""
        if isinstance(state, State) and detach and torch.is_grad_enabled():
            state = state.detach()
        steps = validated_step(steps) if can_inspect(steps.dt) else steps
        readable, belief = check_call(self, steps, tracks or 1, 1), self.belief_of(state, tracks)
        if readable and steps.measures:
            check_rounding(self, belief, steps, False, state is None)
        return steps, belief

    def _compiled_step(self, recursion: Recursion, tracks: int | None, usual: bool) -> Estimate:
        """Compile a stream for this step and those that follow. An unusual step runs as a native loop of length 1."""
        if usual:
            with contextlib.suppress(native.Unsupported):
                stream = CompiledStream(self, recursion, tracks)
                self._runner.streams[stream.own_sensor] = stream
                if stream.first is not None:
                    return stream.first
        belief, record = self._runner.run("step", self, recursion)
        return self._stepped(belief, during(record, 0), tracks)

    def _stepped(self, belief: Belief, record: Record, tracks: int | None) -> Estimate:
        fields = tree_map(lambda leaf: public(leaf, tracks), record)
        return self.estimate_type(**fields, state=State(belief, tracks), **self._labels())

    def _labels(self) -> dict[str, Any]:
        return {"names": self.names, "angles": self.angles, "quaternion": self.quaternion}

    def _measurements(self, measurements: Values, rank: int) -> tuple[Tensor, int | None]:
        return as_measurements(self, measurements, self.measurement_size, rank, reference_tensor(self))

    def belief_of(self, state: State | None, tracks: int | None) -> Belief:
        """The belief in ``state``, checked against this filter and ``tracks``; for None, the first belief."""
        if state is None:
            return self.initial_belief(tracks or 1)
        if not isinstance(state, State):
            raise InputError(
                f"state must be the .state of an earlier result, or an initial_state; got a {type(state).__name__}"
            )
        if (count := 1 if state.tracks is None else state.tracks) != (tracks or 1):
            raise InputError(f"the state has {count} tracks, but the measurements have {tracks or 1}")
        check_belief(self, state.belief, count)
        return state.belief

    @without_autocast
    def _on_sequence(self, run: Run, given: Given, smoothing: bool = False) -> Record:
        """Check the arguments, ``run`` on as many tracks at a time as fit in memory, and return a result's fields."""
        native.begin()
        series, tracks = as_series(self, given.measurements, given.dt, given.control, given.lengths)
        self._check_control(given.control, series.steps, series.length)
        if given.is_extended:
            steps = self.with_step_options(
                series.steps, series.measured(), given.sensor_matrix, given.sensor_noise, given.details
            )
            series = series._replace(steps=steps)
        readable = check_call(self, series.steps, series.tracks, series.length)
        belief = self.belief_of(given.state, tracks)
        if readable:
            check_rounding(self, belief, series.steps, smoothing, given.state is None)
        size = max(1, WORKING_BYTES // (_COPIES * cells_of(belief) * series.observations.values.element_size()))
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
        record = with_unit_quaternion(record, self._quaternion_index)
        fields = tree_map(lambda leaf: public(leaf, tracks, timed=True), record)
        return fields | {"state": State(belief, tracks), **self._labels()}


def as_series(
    estimator: Calls, measurements: Values, dt: Values, control: Values, lengths: Values
) -> tuple[Series, int | None]:
    """Check and lay out ``measurements``, ``dt``, ``control`` and ``lengths``, as a call of the filter takes them.

    Returns:
        The series for `run_steps`, and the number of tracks, or None if there was no track axis.
    """
    if not isinstance(measurements, Recorded):
        values, tracks = estimator._measurements(measurements, 2)
        return prepare(values, dt, control, lengths), tracks
    if control is not None or lengths is not None or not (isinstance(dt, float) and dt == 1.0):
        raise InputError("Tracks hold their own dt, control and lengths; leave those out, or pass tensors")
    recorded: Recorded = measurements.timed_for(estimator)
    padded, row_steps, _, lengths = recorded.padded()
    warn_of_other_steps(estimator, row_steps)
    values, tracks = estimator._measurements(padded, 2)
    onward = lay_out(*recorded.continued(), (len(values), values.shape[1] + 1), values)
    dt, control = tree_map(lambda leaf: leaf[:, :-1].permute(2, 1, 0), onward[:2])
    return prepare(values, dt[..., 0], control, lengths)._replace(onward=onward.unmeasured()), tracks
