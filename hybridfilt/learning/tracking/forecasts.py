"""A tracker's forecasts: how they are made, and how each is scored when its row arrives. Tensors are batch last.

A forecast is for the time of a later row, which is not known when the forecast starts. So the last ``horizon`` forecast
origins wait in a queue, and each step carries them all on. The oldest has then come exactly to the present row.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.layout import batch_first, batch_last, join, tree_map
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, Values, check_count
from hybridfilt.filters.base import Filter
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.series import Observation, during
from hybridfilt.learning.scoring.targets import LONGEST_LEAD
from hybridfilt.learning.tracking.forecaster import Forecaster, Mixture, Weights
from hybridfilt.learning.tracking.motion import TAPS, Motion
from hybridfilt.learning.tracking.spread import Level, Spread
from hybridfilt.models.model import model_of
from hybridfilt.models.steps import Steps, public_steps
from hybridfilt.models.traits import angle_mask_of

SETTLING_ROWS = 2  # that only find a track's position and velocity


class Trail(NamedTuple):
    """A track's recent rows, newest first, each ``(rows, d, tracks)``. See `Motion`."""

    positions: Tensor
    innovations: Tensor
    strides: Tensor

    def at(self, age: int) -> "Trail":
        return Trail(self.positions[age : age + 1], self.innovations[age : age + 1], self.strides[age : age + TAPS + 1])

    def motion(self, lead: Tensor) -> Motion:
        position, innovation, strides = (batch_first(part, 2) for part in self)
        return Motion(position[..., 0, :], innovation[..., 0, :], strides, lead.clamp_max(LONGEST_LEAD).unsqueeze(-1))


class ForecastState(NamedTuple):
    waiting: tuple[
        Any, ...
    ]  # each filter's forecast origins of the last rows, newest first on axis -2, carried on to now
    elapsed: Tensor  # (horizon, tracks): the time since each of those rows
    trail: Trail | None
    weights: Weights | None
    level: Level


class ForecastOrigin(NamedTuple):
    filters: tuple[Any, ...]
    trail: Trail | None = None
    mixture: Mixture | None = None
    log_factor: Tensor | None = None
    unrest: Tensor | None = None


class Candidates(NamedTuple):
    """The filters' forecasts for one time: the ``states``, and what the sensor would read."""

    states: list[Tensor]
    physical: Tensor
    learned: Tensor | None  # less the physical one


class Forecasts(Part):
    """Makes and scores the forecasts of a `Tracker`.

    Args:
        horizon: the rows ahead for which the weights and the spread are fitted.
        lead: the usual time that those rows take.
        forecaster: corrects the first filter's forecast.
        of_positions: whether the sensor measures the first components of the state.
    """

    lead: Tensor

    def __init__(
        self, horizon: int, lead: Values, spread: Spread, forecaster: Forecaster | None, of_positions: bool
    ) -> None:
        super().__init__()
        self._declare("lead", lead, POSITIVE)
        self.horizon, self.spread = check_count(horizon, "horizon"), spread
        self.forecaster, self.of_positions = forecaster, of_positions

    def initial(self, origin_states: tuple[Any, ...], like: Tensor) -> ForecastState:
        waiting = tree_map(lambda leaf: join([leaf.unsqueeze(-2)] * self.horizon, -2), origin_states)
        trail = weights = None
        if self.forecaster is not None:
            weights = self.forecaster.initial()
            if self.forecaster.experts is not None:
                trail = Trail(*(like.new_zeros(self.horizon + more, *like.shape) for more in (0, 0, TAPS)))
        return ForecastState(
            waiting, like.new_zeros(self.horizon, 1), trail, weights, self.spread.initial(self.horizon)
        )

    def step(
        self,
        state: ForecastState,
        filters: Sequence[Filter],
        origin_states: tuple[Any, ...],
        steps: Steps,
        observation: Observation,
        rows: Tensor,
        nis: Tensor,
    ) -> ForecastState:
        """Score the forecast for this row, and let the ``origin_states`` after this row wait in its place."""
        whole, each = slice(None), steps.with_axis()
        waiting = tuple(
            part.time_as_batch(part.forecast_step(part.time_as_batch(own, whole), part.discretize(each)), whole)
            for part, own in zip(filters, state.waiting, strict=True)
        )
        elapsed = state.elapsed + steps.dt
        state = self._scored(
            state, candidates_of(filters, during(waiting, -1), steps), filters, elapsed[-1], observation, rows
        )
        assert observation.observed is not None
        state = state._replace(level=self.spread.take_nis(state.level, nis, observation.observed.sum(0)))
        waiting = tree_map(lambda new, old: join([new.unsqueeze(-2), old[..., :-1, :]], -2), origin_states, waiting)
        trail = state.trail and self._extended(state.trail, filters[0], origin_states[0], steps, observation, rows)
        return state._replace(waiting=waiting, elapsed=join([torch.zeros_like(steps.dt), elapsed[:-1]], 0), trail=trail)

    def _scored(
        self,
        state: ForecastState,
        found: Candidates,
        filters: Sequence[Filter],
        elapsed: Tensor,
        observation: Observation,
        rows: Tensor,
    ) -> ForecastState:
        assert observation.observed is not None
        lead, weights = elapsed / self.lead, state.weights
        error = wrap(observation.values - found.physical, angle_mask_of(model_of(filters[0]).sensor))
        usable = (
            (observation.observed > 0)
            & error.isfinite()
            & (rows >= self.horizon + SETTLING_ROWS)
            & (lead <= LONGEST_LEAD)
        )
        if self.forecaster is not None and weights is not None:
            motion = None if state.trail is None else state.trail.at(self.horizon - 1).motion(lead)
            candidates = self.forecaster.candidates(found.learned, motion, weights.log_usual)
            correction = self.forecaster.correction(candidates, weights.mean, weights.log_usual)
            weights, error = self.forecaster.learn(weights, candidates, error, usable, self.horizon), error - correction
        level = self.spread.learn(state.level, error, self._at_least_a_step(lead), usable)
        return state._replace(weights=weights, level=level)

    def _extended(
        self, trail: Trail, physics: Filter, origin: Any, steps: Steps, observation: Observation, rows: Tensor
    ) -> Trail:
        """The trail with this row added. Not every state has a velocity, so that comes from a one-step forecast."""
        size, usual = len(observation.values), steps.with_dt((self.lead / self.horizon).view(1, 1), True)
        position = physics.forecast_mean(origin)[:size]
        following = physics.forecast_mean(physics.forecast_step(origin, physics.discretize(usual)))[:size]
        stride = (following - position) * self.horizon
        assert observation.observed is not None
        newest = Trail(position, (observation.values - position) * observation.observed, stride)
        trail = tree_map(lambda new, old: join([new.unsqueeze(0), old[:-1]], 0), newest, trail)
        return trail._replace(strides=torch.where(rows < SETTLING_ROWS, stride, trail.strides))

    def _at_least_a_step(self, lead: Tensor) -> Tensor:
        """The sensor's own noise keeps the error from vanishing with the lead."""
        return lead.clamp_min(0.5 / self.horizon)

    def report(self, state: ForecastState) -> Record:
        if self.forecaster is None or state.weights is None or not self.forecaster.learner:
            return {}
        return {"trust": state.weights.mean[0, 0].clamp(0, 1)}

    def origin(self, state: ForecastState, origin_states: tuple[Any, ...]) -> ForecastOrigin:
        mixture = None if self.forecaster is None or state.weights is None else self.forecaster.mixture(state.weights)
        return ForecastOrigin(
            origin_states, state.trail and state.trail.at(0), mixture, state.level.log_factor, state.level.unrest[0]
        )

    def ahead(
        self, filters: Sequence[Filter], origin: ForecastOrigin, step_models: Sequence[Steps]
    ) -> tuple[Candidates, Tensor]:
        """The candidates after the steps in ``step_models``, and the lead in usual leads."""
        filters = filters[: 1 + (self.forecaster is not None and self.forecaster.learner)]
        later = [_carried(part, own, step_models) for part, own in zip(filters, origin.filters, strict=False)]
        lead = torch.stack(torch.broadcast_tensors(*(steps.dt[0] for steps in step_models))).sum(0) / self.lead
        return candidates_of(filters, later, step_models[-1]), lead

    def expect(self, filters: Sequence[Filter], origin: ForecastOrigin, step_models: Sequence[Steps]) -> Record:
        found, lead = self.ahead(filters, origin, step_models)
        record = {"forecast": found.states[0], "forecast_measurement": found.physical}
        record["forecast_std"] = self.spread(origin.log_factor, origin.unrest, self._at_least_a_step(lead))
        if self.forecaster is None or origin.mixture is None:
            return record
        weights, linear, log_usual = origin.mixture
        candidates = self.forecaster.candidates(found.learned, origin.trail and origin.trail.motion(lead), log_usual)
        shrinking = 1 if origin.trail is None else min(1, len(step_models) / self.horizon)  # as for an acceleration
        for key, own in (("forecast_measurement", weights), ("forecast_linear", linear)):
            record[key] = found.physical + shrinking * self.forecaster.correction(candidates, own, log_usual)
        state = found.states[0]
        if found.learned is not None:
            change = wrap(found.states[1] - state, _angles(filters[0])).nan_to_num(0.0, 0.0, 0.0)
            state = wrap(state + weights[0, 0].clamp(0, 1) * change, _angles(filters[0]))
        if self.of_positions:
            state = join([record["forecast_measurement"], state[len(found.physical) :]], 0)
        return record | {"forecast": state}


def plain_forecast(estimator: Filter, origin: Any, step_models: Sequence[Steps]) -> Record:
    found = candidates_of([estimator], [_carried(estimator, origin, step_models)], step_models[-1])
    return {"forecast": found.states[0], "forecast_measurement": found.physical}


def candidates_of(filters: Sequence[Filter], origin_states: Sequence[Any], steps: Steps) -> Candidates:
    """What forecast origins that have been carried on expect. ``steps`` is the last step on their way."""
    sensor, control = model_of(filters[0]).sensor, public_steps(steps)[1]
    states = [part.forecast_mean(own) for part, own in zip(filters, origin_states, strict=True)]
    physical, *learned = (batch_last(sensor(batch_first(state, 1), control), 1) for state in states)
    return Candidates(states, physical, wrap(learned[0] - physical, angle_mask_of(sensor)) if learned else None)


def _carried(estimator: Filter, origin: Any, step_models: Sequence[Steps]) -> Any:
    """``origin`` advanced through all the steps. A step that is repeated is discretised once."""
    made = {}
    for steps in step_models:
        if id(steps) not in made:
            made[id(steps)] = estimator.discretize(steps)
        origin = estimator.forecast_step(origin, made[id(steps)])
    return origin


def _angles(estimator: Filter) -> Tensor | None:
    mask = angle_mask_of(model_of(estimator).dynamics)
    return None if mask is None else mask[: len(estimator.names)]
