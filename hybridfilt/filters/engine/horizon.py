"""Filtering a sequence with a forecast from every step."""

from typing import Any, NamedTuple

from hybridfilt.core.layout import join, tree_map
from hybridfilt.filters.engine import progress
from hybridfilt.filters.engine.records import Record
from hybridfilt.filters.engine.runner import Recursion
from hybridfilt.filters.engine.series import Series, blocks, cells_of
from hybridfilt.filters.hooks import Belief, Discretized, Hooks, filter_series
from hybridfilt.models.steps import Steps

_ORIGIN_CELLS = 2**23


class Horizon(NamedTuple):
    """How many ``steps`` to look ahead, of which length, and whether the ``whole`` belief is carried there."""

    steps: int
    dt: float | None
    whole: bool


def filter_and_forecast(
    estimator: Hooks[Belief, Discretized], belief: Belief, series: Series, keep: str, horizon: Horizon
) -> tuple[Belief, Record]:
    """A span of rows at a time, because the forecast origins of a long track would not fit in memory."""
    cells, records = cells_of(belief if horizon.whole else estimator.forecast_origin(belief)) * series.tracks, []
    for span in blocks(series.length, cells, _ORIGIN_CELLS):
        rows = series.during(span)
        belief, record = filter_series(estimator, belief, rows, keep, origin=not horizon.whole, whole=horizon.whole)
        starts, length = record.pop("belief" if horizon.whole else "origin"), span.stop - span.start
        records.append(
            record | _forecasts(estimator, starts, _later_steps(series, span, horizon), length, horizon, cells)
        )
        progress.advance(length * series.tracks)
    return belief, tree_map(lambda *leaves: join(leaves, -2), *records)


def _forecasts(
    estimator: Hooks, starts: Any, later: tuple[Steps, ...], length: int, horizon: Horizon, cells: int
) -> Record:
    """Look ahead from all steps. Eagerly, time is a batch axis."""
    spans = blocks(length, cells)

    def in_blocks() -> tuple[Any, Record]:
        inputs = [
            (estimator.time_as_batch(starts, span), tuple(steps.during(span) for steps in later), horizon)
            for span in spans
        ]
        records = [_look_ahead(estimator, (), None, given)[1] for given in inputs]
        return (), tree_map(lambda *leaves: join(leaves, -2), *records)

    recursion = Recursion(_look_ahead, (), None, (starts, later, horizon._replace(dt=None)), length)
    return estimator._runner.run("forecast", estimator, recursion, in_blocks, len(spans))[1]


def _later_steps(series: Series, span: slice, horizon: Horizon) -> tuple[Steps, ...]:
    """The steps of the forecasts from the rows in ``span``. One stands for all if they are alike."""
    steps = series.steps.unmeasured()
    if horizon.dt is not None:
        return (steps.during(span).with_dt(steps.dt.new_full((1, 1, 1), horizon.dt), bool(horizon.dt > 0)),)
    if steps.constant and series.onward is None:
        return (steps,)
    return tuple(series.later(ahead, span) for ahead in range(1, horizon.steps + 1))


def _look_ahead(
    estimator: Hooks, carry: tuple, _: None, inputs: tuple[Any, tuple[Steps, ...], Horizon]
) -> tuple[tuple, Record]:
    """The forecast from one row. One later step may stand for all of the horizon's."""
    start, later, horizon = inputs
    step_models = [estimator.discretize(steps) for steps in later] * (horizon.steps // len(later))
    if not horizon.whole:
        return carry, estimator.forecast_fields(start, step_models)
    for step_model in step_models:
        start = estimator._predict_if_moving(start, step_model)
    return carry, {"forecast": estimator.summarize_mean(start)["mean"]}
