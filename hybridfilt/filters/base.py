"""The verbs that all filters share."""

import functools
import warnings
from typing import Any, Self

import torch
from torch import Tensor

from hybridfilt import native
from hybridfilt.core.errors import FilterWarning, InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.overrides import is_users
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.settings import Values, as_tensor, check_choice, check_count
from hybridfilt.filters.calls import Calls, Given
from hybridfilt.filters.engine import recursions
from hybridfilt.filters.engine.horizon import Horizon, filter_and_forecast
from hybridfilt.filters.engine.priors import as_prior
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Runner
from hybridfilt.filters.engine.series import Series
from hybridfilt.filters.hooks import Belief, Describe, Discretized, Score, choose, filter_series
from hybridfilt.filters.results import Estimate, State
from hybridfilt.models.model import check_tracks
from hybridfilt.models.steps import lay_out

__all__ = ["Describe", "Filter", "Score", "choose"]


class Filter(Calls[Belief, Discretized]):
    """The base of all filters: call one on a sequence, `step` it on a stream, `smooth`, or `forecast`.

    Each step predicts and then updates, so ``dt[t]`` and ``control[t]`` belong to the move into step ``t``. A step of
    ``dt = 0`` only updates. In shapes, ``n`` counts the state's components and ``m`` the measurement's.

    To write a filter, subclass `GaussianFilter` if its belief is one Gaussian. Otherwise subclass
    ``Filter[Belief, StepModel]`` with your own two types, set ``names``, ``angles`` and ``measurement_size``, and write
    five hooks: `initial_belief`, `discretize`, `predict_belief`, `update_belief` and `summarize`. The verbs, batches,
    missing rows and native loops then follow; `smooth` needs `smooth_backward` too. Hooks keep to three rules:

    - A belief is a tensor or a tuple of tensors with the batch last: a vector is ``(n, ..., tracks)`` and a matrix
      ``(n, n, ..., tracks)``. A batch axis of length 1 is shared.
    - They accept further batch axes before the tracks, such as modes or time.
    - They neither read a tensor's value in Python nor branch on it.

    Attributes:
        names: the state's components.
        angles: those that are angles, in radians.
        quaternion: those that are a unit quaternion.
        measurement_size: ``m``.
        why_eager: None, or the reason why the steps are not to be compiled into native loops.
        why_inseparable: None, or the reason why `predict` and `update` cannot be called apart.
        needs_linear_model: whether a user's subclasses of dynamics and sensors are to be checked for linearity.
        counts_rows: whether even a row with no measurement and a ``dt`` of 0 changes the belief.
        estimate_type: the class of the results.
    """

    def __init__(self) -> None:
        super().__init__()
        for verb in ("predict", "update"):
            if is_users(self, verb):
                message = f"step and the calls on a sequence do not use {type(self).__name__}'s own {verb}"
                warnings.warn(
                    f"{message}; write the hook {verb}_belief to change them all", FilterWarning, stacklevel=2
                )

    def compile(self, **options: Any) -> Self:  # type: ignore[override]
        """Compile every loop at its first call, and the step of a stream too.

        Without this, a sequence on the CPU is compiled once the work repays it, and a stream never is, so that no step
        has to wait for the compiler.

        Args:
            **options: for `torch.compile`. With any of them, on another device, or for a particle filter, the steps go
                through `torch.compile` in place of native loops. That needs a C++ compiler.

        Returns:
            The filter itself.
        """
        if options.get("fullgraph") and torch.__version__ < "2.7":
            raise InputError(
                f"torch {torch.__version__} cannot compile a filter's step as one graph; "
                "leave out fullgraph, or install a newer torch"
            )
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
            source, tracks = self.with_prior(prior), tracks or max(counts, default=None)
            self._runner.rounding_checked.clear()
        check_tracks(source, tracks or 1)
        return State(source.initial_belief(tracks or 1), tracks)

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
        """Filter whole sequences: estimate each step from the measurements up to it.

        Args:
            measurements: ``(tracks, time, m)`` or ``(time, m)``, in which NaN or a mask means missing. `Tracks` bring
                their own ``dt``, ``control`` and ``lengths``, and give a result with a track axis.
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

        Returns:
            An `Estimate` with the ``mean`` ``(tracks, time, n)`` and the ``covariance`` ``(tracks, time, n, n)``.
        """
        check_choice(keep, "keep", ("all", "mean", "last"))
        if check_count(horizon, "horizon", 0) and keep == "last":
            raise InputError('a horizon needs keep="all" or "mean"; to go on from the last step, call forecast')
        if not isinstance(horizon_dt, (float, int, type(None))):
            horizon_dt = float(as_tensor(horizon_dt, "horizon_dt"))
        if horizon_dt is not None and not 0 <= horizon_dt < float("inf"):
            raise InputError(f"horizon_dt must be finite and not negative; got {horizon_dt}")
        if expectation and not (horizon and self._is_gaussian):
            raise InputError("expectation is for the horizon of a Gaussian filter or a bank; otherwise call forecast")

        def run(part: "Filter[Belief, Discretized]", belief: Belief, series: Series) -> tuple[Belief, Record]:
            if not horizon:
                return filter_series(part, belief, series, keep)
            whole = expectation or (self._is_gaussian and is_users(self, "predict_belief"))
            return filter_and_forecast(part, belief, series, keep, Horizon(horizon, horizon_dt, whole))

        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise, details)
        return self.estimate_type(**self._on_sequence(run, given))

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
        """Estimate each step from all measurements, earlier and later.

        Args:
            measurements: ``(tracks, time, m)`` or ``(time, m)``, in which NaN means missing; or `Tracks`.
            dt: the length of each step: a number, ``(time,)``, ``(tracks, 1)`` or ``(tracks, time)``.
            control: the input during each step: ``(inputs,)``, ``(time, inputs)`` or ``(tracks, time, inputs)``.
            state: where to go on from; by default the model's prior.
            lengths: ``(tracks,)``, how many rows of each track count.
            sensor_matrix: as for a call of the filter.
            sensor_noise: as for a call of the filter.

        Returns:
            An `Estimate` with the smoothed ``mean`` ``(tracks, time, n)`` and ``covariance``. Its log-likelihood, NIS
                and state are the filter's.
        """
        given = Given(measurements, dt, control, state, lengths, sensor_matrix, sensor_noise)
        return self.estimate_type(**self._on_sequence(type(self).smooth_series, given, smoothing=True))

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
        """Draw whole paths of the state given all measurements, from the smoother of a Gaussian filter.

        Args:
            measurements: ``(tracks, time, m)`` or ``(time, m)``, in which NaN means missing; or `Tracks`.
            dt: the length of each step: a number, ``(time,)``, ``(tracks, 1)`` or ``(tracks, time)``.
            control: the input during each step: ``(inputs,)``, ``(time, inputs)`` or ``(tracks, time, inputs)``.
            state: where to go on from; by default the model's prior.
            lengths: ``(tracks,)``, how many rows of each track count.
            sensor_matrix: as for a call of the filter.
            sensor_noise: as for a call of the filter.
            paths: how many to draw for each track.
            generator: the source of the draws; torch's own by default.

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
        """Take in one measurement of a stream. Pass the result's ``state`` to the next call.

        Args:
            measurement: ``(tracks, m)`` or ``(m,)``. NaN means missing.
            state: where to go on from; by default the model's prior.
            dt: a number or ``(tracks,)``.
            control: ``(inputs,)`` or ``(tracks, inputs)``.
            detach: whether to cut the autograd history of ``state``, so that a stream's memory stays flat.
            sensor_matrix: ``(m, n)`` or ``(tracks, m, n)``, in place of a linear sensor's own matrix.
            sensor_noise: one variance, ``(m,)``, ``(m, m)`` or ``(tracks, m, m)``, in place of the sensor's own noise.
            details: whether to add the predicted moments, the innovation, its covariance and the gain.

        Returns:
            An `Estimate` with no time axis: the ``mean`` is ``(tracks, n)`` or ``(n,)``.

        Examples:
            >>> model = hf.Model(hf.LinearDynamics([[1.0]], 1.0), hf.LinearSensor([[1.0]], 2.0), prior=([0.0], 1.0))
            >>> estimator, state = hf.KalmanFilter(model), None
            >>> for row in ([2.0], [3.0]):
            ...     result = estimator.step(row, state)
            ...     state = result.state
            >>> round(result.mean.item(), 6)
            2.0
        """
        stream = self._runner.streams.get((sensor_matrix is None, sensor_noise is None))
        if stream is not None and not details and not torch.compiler.is_compiling():
            result = stream.step(self, measurement, state, dt, control, sensor_matrix, sensor_noise)
            if result is not None:
                return result
        return self._on_step(Given(measurement, dt, control, state, None, sensor_matrix, sensor_noise, details), detach)

    @without_autocast
    def predict(
        self, state: State | None = None, *, dt: Values = 1.0, control: Values = None, detach: bool = True
    ) -> Estimate:
        """The first half of `step`: move a state on in time, with no measurement.

        Args:
            state: where to go on from; by default the model's prior.
            dt: a number or ``(tracks,)``.
            control: ``(inputs,)`` or ``(tracks, inputs)``.
            detach: whether to cut the autograd history of ``state``.

        Returns:
            An `Estimate` with the predicted ``mean`` ``(tracks, n)``, ``covariance`` and ``state``.
        """
        self._check_separable()
        native.begin()
        tracks = getattr(state, "tracks", None)
        steps = lay_out(dt, control, (tracks or 1,), reference_tensor(self)).unmeasured()
        steps, belief = self._before_step(steps, state, tracks, detach)
        return self._stepped(*recursions.predict_step(self, belief, self.discretize(steps), None), tracks)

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
        """The second half of `step`: take in a measurement while no time passes. Several may follow one `predict`.

        Args:
            measurement: ``(tracks, m)`` or ``(m,)``. NaN means missing.
            state: where to go on from; by default the model's prior.
            control: ``(inputs,)`` or ``(tracks, inputs)``; needed only if the sensor reads it.
            detach: whether to cut the autograd history of ``state``.
            sensor_matrix: as for `step`.
            sensor_noise: as for `step`.
            details: whether to add the predicted moments, the innovation, its covariance and the gain.

        Returns:
            An `Estimate`, as from `step`.
        """
        self._check_separable()
        given = {"sensor_matrix": sensor_matrix, "sensor_noise": sensor_noise}
        return Filter.step(self, measurement, state, dt=0.0, control=control, detach=detach, details=details, **given)

    def forecast(self, state: State | None, steps: int, *, dt: Values = 1.0, control: Values = None) -> Gaussian:
        """The next states, with no measurement.

        The mean is the expectation as far as the filter can tell it, so it allows for the spread of ``state``.

        Args:
            state: where to start; None for the model's prior.
            steps: how many steps to look ahead.
            dt: the length of each step: a number, ``(steps,)``, ``(tracks, 1)`` or ``(tracks, steps)``.
            control: the input during each step: ``(inputs,)``, ``(steps, inputs)`` or ``(tracks, steps, inputs)``.

        Returns:
            A `Gaussian` with the mean ``(tracks, steps, n)`` and the covariance ``(tracks, steps, n, n)``.
        """
        return self._forecast(recursions.forecast_state, state, steps, dt, control, None)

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
        """What the sensor will read at the next steps, its own noise included.

        Args:
            state: where to start; None for the model's prior.
            steps: how many steps to look ahead.
            dt: the length of each step: a number, ``(steps,)``, ``(tracks, 1)`` or ``(tracks, steps)``.
            control: the input during each step: ``(inputs,)``, ``(steps, inputs)`` or ``(tracks, steps, inputs)``.
            sensor_matrix: as for a sequence of that many steps.
            sensor_noise: as for a sequence of that many steps.

        Returns:
            A `Gaussian` with the mean ``(tracks, steps, m)`` and the covariance ``(tracks, steps, m, m)``.
        """
        return self._forecast(recursions.forecast_measurement, state, steps, dt, control, (sensor_matrix, sensor_noise))
