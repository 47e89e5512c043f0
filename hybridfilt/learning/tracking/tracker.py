"""A filter that holds all that `fit` has fitted."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.gaussian import Gaussian
from hybridfilt.core.layout import batch_last, tree_map
from hybridfilt.core.precision import without_autocast
from hybridfilt.core.settings import POSITIVE, Values, check_count
from hybridfilt.filters.apbm.dense import APBM
from hybridfilt.filters.base import Describe, Filter, Score, choose
from hybridfilt.filters.engine.records import Record, public
from hybridfilt.filters.engine.series import Observation, Series, during
from hybridfilt.filters.gaussian.filter import GaussianFilter
from hybridfilt.filters.imm.bank import IMM
from hybridfilt.filters.results import Estimate, State
from hybridfilt.learning.tracking.forecasts import ForecastOrigin, Forecasts, ForecastState, plain_forecast
from hybridfilt.learning.tracking.screens import Screen
from hybridfilt.learning.tracking.starts import Start
from hybridfilt.models.model import Model, check_tracks, model_of
from hybridfilt.models.steps import Steps, lay_out

_MEMORY = 100  # the rows over which the learner's likelihood is compared with the physics'
_LOG_RATIO_LIMIT = 3.0  # caps one row's log-likelihood ratio; the learner takes over above this advantage
_FEWEST_CORRECTED = 20  # `forecast` corrects this many steps, or twice the horizon, and holds the correction beyond


@dataclass(frozen=True, kw_only=True)
class TrackEstimate(Estimate):
    """The result of a `Tracker`: an `Estimate` with these further fields, for ``m`` measured components.

    The ``forecast_`` fields are None unless the call gave a ``horizon`` or a ``lead``. A single track has no axis of
    tracks, and a step none of time.

    Attributes:
        outlier: ``(tracks, time)``, True where the screen set a row aside.
        trust: ``(tracks, time)``, from 0 to 1, the weight given to an `APBM` learner's forecast; None without one.
        forecast_measurement: ``(tracks, time, m)``, the measurement expected at the forecast's time.
        forecast_std: ``(tracks, time, m)``, its standard deviation. About 90% of the errors lie within ±1.645 of it.
        forecast_linear: ``(tracks, time, m)``, that forecast from the physics and the linear taps, with no network;
            None for methods that do not correct the forecast.
    """

    outlier: Tensor
    trust: Tensor | None = None
    forecast_measurement: Tensor | None = None
    forecast_std: Tensor | None = None
    forecast_linear: Tensor | None = None


class TrackerBelief(NamedTuple):
    rows: Tensor  # so far
    start: Any
    screen: Any
    physics: Any
    learner: Any
    advantage: Tensor  # the learner's recent log-likelihood over the physics'
    forecasts: ForecastState | None


class Tracker(Filter[TrackerBelief, Steps]):
    """The result of `fit`: a filter with the usual verbs, for tracks of the kind that it was fitted to.

    At each row it starts the track if that is new, screens the measurement, and steps the physics and the learner. An
    `APBM` learner gives the states while its recent likelihood is the higher, and else the physics does; any other
    learner always gives them. The first row's ``dt`` has no effect. Results are `TrackEstimate`.

    >>> tracks = hf.Tracks.from_padded(torch.arange(30.0).sqrt().view(1, 30, 1))
    >>> tracker, state = hf.fit(tracks, method="physics", horizon=1), None
    >>> for measurement in ([0.0], [1.0], [1.4]):
    ...     state = tracker.step(measurement, state).state
    >>> tracker.forecast(state, 4).mean.shape
    torch.Size([4, 2])

    Args:
        physics: the filter of the tuned physics.
        learner: the method's own filter, on the same state, if it has one.
        start: puts a track at its first measurements. Without it, a track starts from the model's prior.
        screen: sets outliers aside.
        forecasts: corrects forecasts and gives their spread.
        dt: the usual time between rows.
        inputs: the number of components of the control: any inputs, then the station, then the accuracy.
    """

    estimate_type = TrackEstimate
    counts_rows = True
    why_inseparable = "a tracker starts tracks and scores its forecasts row by row"
    dt: Tensor
    fitting: Any = None  # what `fit` found on the way, for a report. It is not saved

    def __init__(
        self,
        physics: Filter,
        learner: Filter | None = None,
        *,
        start: Start | None = None,
        screen: Screen | None = None,
        forecasts: Forecasts | None = None,
        dt: Values = 1.0,
        inputs: int = 0,
    ) -> None:
        super().__init__()
        if learner is not None and learner.names != physics.names:
            raise InputError(f"the learner's state {learner.names} is not the physics' {physics.names}")
        self.physics, self.learner, self.start, self.screen, self.forecasts = physics, learner, start, screen, forecasts
        self._declare("dt", dt, POSITIVE)
        self.inputs = check_count(inputs, "inputs", 0)
        self.names, self.angles, self.measurement_size = physics.names, physics.angles, physics.measurement_size
        self.quaternion = physics.quaternion
        self._falls_back = isinstance(learner, APBM)  # on the physics, wherever the learner is not ahead
        self.why_eager = physics.why_eager or (None if learner is None else learner.why_eager)
        self._follow(physics)

    @property
    def modes(self) -> tuple[str, ...]:
        """The names of the modes in ``mode_probabilities``, if there are any."""
        return getattr(self.physics if self._falls_back else self.learner or self.physics, "modes", ())

    @property
    def model(self) -> Model:
        """The tuned physics and sensor."""
        return model_of(self.physics)

    def forward(  # type: ignore[override]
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
        lead: float | None = None,
    ) -> Estimate:
        """Filter whole tracks. Forecasts are best for the horizon or the lead that the tracker was fitted for.

        ``dt``, ``control``, ``state``, ``lengths``, ``keep``, ``horizon`` and ``horizon_dt`` are as for any `Filter`.

        Args:
            measurements: `Tracks`, which bring their own steps, control and lengths; or ``([tracks,] time, m)``.
            lead: in place of ``horizon`` and ``horizon_dt``, a fixed time to forecast ahead.

        Returns:
            A `TrackEstimate`.
        """
        if lead is not None:
            if horizon or horizon_dt is not None:
                raise InputError("lead takes the place of horizon and horizon_dt; give only one of them")
            horizon = rows_within(lead, float(self.dt))
            horizon_dt = lead / horizon
        given = {"dt": dt, "control": control, "state": state, "lengths": lengths}
        return super().forward(measurements, keep=keep, horizon=horizon, horizon_dt=horizon_dt, **given)

    @without_autocast
    def forecast(self, state: State | None, steps: int, *, dt: Values = 1.0, control: Values = None) -> Gaussian:
        """The next states, with the same corrections and calibrated spread as the forecasts of a call on a sequence.

        Args:
            state: of a result of this tracker.
            steps: how many steps to forecast.
            dt: their length: a number, ``(steps,)`` or ``(tracks, steps)``.
            control: ``([tracks,] steps, inputs)``.

        Returns:
            A `Gaussian` with a mean ``([tracks,] steps, n)`` and a covariance ``([tracks,] steps, n, n)``.
        """
        tracks = getattr(state, "tracks", None)
        check_tracks(self, tracks or 1)
        belief = self.belief_of(state, tracks)
        main, own = (self.physics, belief.physics) if self._falls_back else self._main(belief)
        plain = main.forecast(State(own, tracks), steps, dt=dt, control=control)
        if self.forecasts is None:
            return plain
        inputs, origin = lay_out(dt, control, (tracks or 1, steps), self.dt), self.forecast_origin(belief)
        step_models = [self.discretize(inputs.at(time)) for time in range(steps)]
        counts = range(1, min(steps, max(_FEWEST_CORRECTED, 2 * self.forecasts.horizon)) + 1)
        records = [self.forecast_fields(origin, step_models[:count]) for count in counts]
        mean, std = (
            public(torch.stack([record[key] for record in records], -2), tracks, timed=True)
            for key in ("forecast", "forecast_std")
        )
        held = torch.arange(steps, device=mean.device).clamp_max(len(records) - 1)
        mean = plain.mean + (mean - plain.mean[..., : len(records), :])[..., held, :]
        if not self.forecasts.of_positions:
            return Gaussian(mean, plain.covariance)
        ratios = (std / plain.std[..., : len(records), : std.shape[-1]]).nan_to_num(1.0, 1.0)[..., held, :]
        ratios = nn.functional.pad(ratios, (0, len(self.names) - std.shape[-1]), value=1.0)
        return Gaussian(mean, plain.covariance * ratios.unsqueeze(-1) * ratios.unsqueeze(-2))

    def forecast_measurement(self, state: State | None, steps: int, **options: Any) -> Gaussian:  # type: ignore[override]
        """Refused, whatever the ``options``: a call with a ``horizon`` or a ``lead`` gives this from every row."""
        raise InputError(
            "a tracker forecasts the measurement from every row; call it with horizon= or lead=, "
            "and read the result's forecast_measurement"
        )

    def main_filter(self, state: State | None = None) -> tuple[Filter, State | None]:
        """The learner, or the physics if there is none; and its part of ``state``."""
        if state is None:
            return self.learner or self.physics, None
        main, belief = self._main(self.belief_of(state, state.tracks))
        return main, State(belief, state.tracks)

    def _main(self, belief: TrackerBelief) -> tuple[Filter, Any]:
        return (self.physics, belief.physics) if self.learner is None else (self.learner, belief.learner)

    def _with_parts(self, learner: Filter | None, forecasts: Forecasts | None) -> "Tracker":
        """A tracker with this one's physics, start and screen, and with another ``learner`` and ``forecasts``."""
        shared = {"start": self.start, "screen": self.screen, "dt": self.dt, "inputs": self.inputs}
        return Tracker(self.physics, learner, forecasts=forecasts, **shared)  # type: ignore[arg-type]

    def _for_smoothing(self) -> "Tracker":
        """A lighter tracker with the same smoothed states."""
        return self._with_parts(self.learner if self._learner_smooths else None, None)

    @property
    def _learner_smooths(self) -> bool:
        """The smoothers of APBM and of particles need too much memory for a long track, so the physics smooths."""
        return isinstance(self.learner, GaussianFilter | IMM) and not self._falls_back

    def with_prior(self, prior: Gaussian) -> Self:
        if self.start is not None:
            raise InputError(
                "this tracker starts each track at its first measurements; call initial_state with no mean"
            )
        return super().with_prior(prior)

    def with_step_options(self, steps: Steps, values: Tensor, matrix: Values, noise: Values, details: bool) -> Steps:
        raise InputError(
            "a tracker keeps to the sensor that it was fitted with, and has no details; use its main_filter"
        )

    def refresh_settings(self, track_steps: int) -> None:
        for part in (self.physics, self.learner):
            if part is not None:
                part.refresh_settings(track_steps)

    def check_rounding(self, belief: TrackerBelief, steps: Steps, smoothing: bool) -> None:
        self.physics.check_rounding(belief.physics, self.discretize(steps), smoothing)

    def initial_belief(self, tracks: int) -> TrackerBelief:
        like = self.dt.new_zeros(self.measurement_size, tracks)
        physics, learner = (
            None if part is None else part.initial_belief(tracks) for part in (self.physics, self.learner)
        )
        start, screen = (None if part is None else part.initial(like) for part in (self.start, self.screen))
        belief = TrackerBelief(like[0], start, screen, physics, learner, like[0], None)
        if self.forecasts is not None:
            belief = belief._replace(forecasts=self.forecasts.initial(self._forecast_origins(belief), like))
        return tree_map(lambda leaf: leaf.expand(*leaf.shape[:-1], tracks), belief)

    def belief_of(self, state: State | None, tracks: int | None) -> TrackerBelief:
        belief = super().belief_of(state, tracks)
        if not isinstance(belief, TrackerBelief):
            raise InputError("the state comes from another filter; pass the .state of this tracker's own result")
        return belief

    def discretize(self, steps: Steps) -> Steps:
        given = 0 if steps.control is None else len(steps.control)
        if given != self.inputs:
            raise InputError(
                f"this tracker was fitted with a control of {self.inputs} components (inputs, then station, then "
                f"accuracy); got {given}"
            )
        return steps

    def run_steps(self, belief: TrackerBelief, series: Series, describe: Describe) -> tuple[TrackerBelief, Record]:
        """Always with a mask and lengths, so that one kernel serves tracks with and without gaps."""
        values, observed = series.observations
        lengths = series.lengths
        if lengths is None:
            lengths = torch.full((series.tracks,), series.length, device=values.device)
        observations = Observation(values, torch.ones_like(values) if observed is None else observed.expand_as(values))
        return super().run_steps(belief, series._replace(observations=observations, lengths=lengths), describe)

    def step_belief(
        self, belief: TrackerBelief, step_model: Steps, observation: Observation
    ) -> tuple[TrackerBelief, Score]:
        assert observation.observed is not None
        steps = step_model.with_dt(step_model.dt * (belief.rows > 0))
        belief, physics_step = self._started(belief, steps, observation), self.physics.discretize(steps)
        screen, outlier = belief.screen, torch.zeros_like(belief.rows, dtype=torch.bool)
        if self.screen is not None:
            values = torch.where(observation.observed > 0, observation.values, torch.nan)
            trial = functools.partial(self.physics.step_belief, belief.physics, physics_step, observation)
            screen, outlier = self.screen(screen, values, steps.dt[0], lambda: trial()[1].nis)
            observation = Observation(observation.values * ~outlier, observation.observed * ~outlier)

        physics, score = self.physics.step_belief(belief.physics, physics_step, observation)
        nis, after = score.nis, belief._replace(rows=belief.rows + 1, screen=screen, physics=physics)
        if self.learner is not None:
            learner, learner_score = self.learner.step_belief(
                belief.learner, self.learner.discretize(steps), observation
            )
            after = after._replace(learner=learner)
            after, score = self._compared(after, learner_score, score) if self._falls_back else (after, learner_score)
        if self.forecasts is not None:
            assert belief.forecasts is not None
            given = (self._filters(), self._forecast_origins(after), steps, observation, belief.rows, nis)
            after = after._replace(forecasts=self.forecasts.step(belief.forecasts, *given))
        return after, score._replace(extras=score.extras | {"outlier": outlier})

    def _started(self, belief: TrackerBelief, steps: Steps, observation: Observation) -> TrackerBelief:
        """The belief, with each track that is new, or that the screen has lost, put at its measurement."""
        if self.start is None:
            return belief
        memory, renews, tracks = belief.start, self.start.renews, len(belief.rows)
        if self.screen is not None and self.screen.loses_tracks:
            memory, renews = (
                choose(self.screen.lost(belief.screen), self.start.initial(observation.values), memory),
                True,
            )
        if self.start.renews:
            mean = batch_last(self.model.prior.mean[..., : len(self.names)], 1, 1)
        else:
            mean = self.physics.forecast_mean(self.physics.forecast_origin(belief.physics))
        placement = self.start(memory, self.model, mean, steps, observation)

        def placed(part: Filter | None, own: Any) -> Any:
            if part is None:
                return None
            own = choose(placement.now, part.initial_belief(tracks), own) if renews else own
            return part.shift_belief(
                own, torch.where(placement.now, placement.state - part.forecast_mean(part.forecast_origin(own)), 0.0)
            )

        physics, learner = placed(self.physics, belief.physics), placed(self.learner, belief.learner)
        return belief._replace(start=placement.memory, physics=physics, learner=learner)

    def _compared(self, belief: TrackerBelief, learner: Score, physics: Score) -> tuple[TrackerBelief, Score]:
        """Update the learner's advantage. The score is that of whichever led before this row."""
        log_ratio = (learner.log_likelihood - physics.log_likelihood).clamp(-_LOG_RATIO_LIMIT, _LOG_RATIO_LIMIT)
        sound = log_ratio.isfinite() & ~learner.extras.get("failed", log_ratio.isnan())
        advantage = torch.where(sound, belief.advantage * (1 - 1 / _MEMORY) + log_ratio, 0.0)
        leads = sound & (belief.advantage > _LOG_RATIO_LIMIT)
        log_likelihood, nis = choose(leads, learner[:2], physics[:2])
        return belief._replace(advantage=advantage), Score(log_likelihood, nis, physics.extras)

    def summarize(self, belief: TrackerBelief) -> Record:
        if not self._falls_back:
            main, own = self._main(belief)
            return _known(main.summarize(own))
        assert self.learner is not None
        record, learned = _known(self.physics.summarize(belief.physics)), self.learner.summarize(belief.learner)
        leads = belief.advantage > _LOG_RATIO_LIMIT
        record |= {key: torch.where(leads, learned[key], record[key]) for key in ("mean", "covariance")}
        if self.forecasts is None:
            return record
        assert belief.forecasts is not None
        return record | self.forecasts.report(belief.forecasts)

    def _filters(self) -> list[Filter]:
        """The filter whose forecast is corrected, and then any whose forecast is a candidate."""
        return [self.physics, self.learner] if self._falls_back else [self.learner or self.physics]  # type: ignore[list-item]

    def _forecast_origins(self, belief: TrackerBelief) -> tuple[Any, ...]:
        beliefs = [belief.physics, belief.learner] if self._falls_back else [self._main(belief)[1]]
        return tuple(part.forecast_origin(own) for part, own in zip(self._filters(), beliefs, strict=True))

    def forecast_origin(self, belief: TrackerBelief) -> ForecastOrigin:
        if self.forecasts is None:
            return ForecastOrigin(self._forecast_origins(belief))
        assert belief.forecasts is not None
        return self.forecasts.origin(belief.forecasts, self._forecast_origins(belief))

    def time_as_batch(self, record: Any, times: slice) -> ForecastOrigin:
        filters = tuple(
            part.time_as_batch(own, times) for part, own in zip(self._filters(), record.filters, strict=True)
        )
        return during(record._replace(filters=()), times)._replace(filters=filters)

    def forecast_fields(self, origin: Any, step_models: Sequence[Steps]) -> Record:
        if self.forecasts is None:
            return plain_forecast(self._filters()[0], origin.filters[0], step_models)
        return self.forecasts.expect(self._filters(), origin, step_models)

    def smooth_series(self, belief: TrackerBelief, series: Series) -> tuple[TrackerBelief, Record]:
        by_learner = self._learner_smooths
        smoother: Any = self.learner if by_learner else self.physics

        def own(belief: TrackerBelief) -> Record:
            return {"belief": belief.learner if by_learner else belief.physics}

        belief, record = self.run_steps(belief, series, own)
        filtered = record.pop("belief")
        return belief, record | _known(smoother.smooth_backward(own(belief)["belief"], filtered, series))


def _known(record: Record) -> Record:
    """Those fields of an inner filter's record that a tracker's result has too."""
    return {key: value for key, value in record.items() if key in _FIELDS}


_FIELDS = {field.name for field in fields(TrackEstimate)}


def main_model(saved: nn.Module) -> Model:
    """The model in anything saved. Of a tracker, that of its learner if it has one."""
    return model_of(saved.main_filter()[0] if isinstance(saved, Tracker) else saved)


def rows_within(lead: float, dt: float) -> int:
    if isinstance(lead, bool) or not isinstance(lead, int | float) or not 0 < lead < float("inf"):
        raise InputError(f"lead must be a time above 0; got {lead!r}")
    return max(1, round(lead / dt))
