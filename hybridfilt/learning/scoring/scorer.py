"""Runs a filter over every row of some tracks, and scores its forecasts beside the simple rivals'."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor, nn

from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places, take_tracks
from hybridfilt.core.part import reference_tensor
from hybridfilt.core.settings import check_count
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.base import Filter
from hybridfilt.filters.gaussian.adaptation import Adaptation, Huber, Scaled
from hybridfilt.filters.gaussian.robust import RobustFilter
from hybridfilt.filters.gaussian.strong_tracking import StrongTrackingFilter
from hybridfilt.filters.results import State
from hybridfilt.learning.scoring.rivals import ForecastTask, rival_forecasts
from hybridfilt.learning.scoring.rows import Columns, by_rows, leading_rows, sample_of
from hybridfilt.learning.scoring.targets import Targets, targets_of
from hybridfilt.learning.tracking.spread import QUANTILE
from hybridfilt.learning.tracking.tracker import Tracker, rows_within
from hybridfilt.learning.tuning import root_mean_square
from hybridfilt.models.model import model_of
from hybridfilt.models.traits import angle_mask_of

_SAMPLE_ROWS = 12_000
_FIELDS = ["mean", "std", "forecast", "log_likelihood", "nis", "mode_probabilities", "noise_scale"]
_FIELDS += ["outlier", "trust", "forecast_measurement", "forecast_std", "forecast_linear"]


@dataclass(frozen=True, repr=False)
class Evaluation(Mapping[str, Mapping[str, float]]):
    """Scores by method and then by name, as in ``evaluation["ridge"]["forecast_rmse"]``.

    `evaluate` returns it, and defines the scores. Below, ``rows`` are those of all tracks end to end, as in `Tracks`.

    Attributes:
        horizon: the rows ahead. Under a fixed lead, a `Tracker`'s own, or else the rows that the lead usually spans.
        columns: by method, the fields of its result, each ``(rows, ...)``. Also, each ``(rows, m)``:
            ``filtered_measurement``, what the sensor would read of the mean; ``error``, the forecast less its target.
        targets: its ``values`` ``(rows, m)`` are what the forecasts are scored against, NaN where there is nothing;
            its ``lead`` ``(rows,)`` is the time ahead.
        scored: ``(rows,)``, True for the rows whose forecasts count.
        last_states: by method, the state at the end of the longest track.
        scores: the mapping itself, as plain dicts of numbers.
    """

    horizon: int
    columns: Mapping[str, Columns]
    targets: Targets
    scored: Tensor
    last_states: Mapping[str, State]
    scores: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    def __getitem__(self, method: str) -> Mapping[str, float]:
        return self.scores[method]

    def __iter__(self) -> Iterator[str]:
        return iter(self.scores)

    def __len__(self) -> int:
        return len(self.scores)

    def __repr__(self) -> str:
        return "\n".join(
            f"{method}: " + ", ".join(f"{name} {value:.4g}" for name, value in scores.items())
            for method, scores in self.scores.items()
        )

    @property
    def across_gaps(self) -> int:
        """How many forecasts were left out of the scores because they span a long gap."""
        return int((self.targets.across_gap & self.scored).sum())


@torch.no_grad()
def evaluate(
    filter: Filter | Mapping[str, Filter],
    tracks: Tracks,
    *,
    horizon: int | None = None,
    lead: float | None = None,
    fit_fraction: float = 0.5,
    rivals: bool = True,
) -> Evaluation:
    """Score forecasts on the rows after the leading ``fit_fraction`` of each track.

    - ``forecast_rmse``: the RMS distance from a forecast to the measurement at its time. Forecasts that span more than
      3 times the median lead are left out.
    - ``nis_mean`` and ``log_likelihood``: means over the measured rows that are not outliers. A filter that adapts its
      noise to the measurement has no ``log_likelihood`` here, as its value is no density.
    - ``coverage``, of a `Tracker`: the share of errors within ±1.645 ``forecast_std``.

    >>> tracks = hf.Tracks.from_padded(torch.arange(20.0).view(1, 20, 1))  # one unit a row
    >>> model = hf.Model(hf.ConstantVelocity(1, 0.1), hf.PositionSensor(1, 0.01), ([0.0, 0.0], 10.0))
    >>> scores = hf.evaluate(hf.KalmanFilter(model), tracks, horizon=3)
    >>> round(scores["model"]["forecast_rmse"], 2), scores["standing_still"]["forecast_rmse"]
    (0.0, 3.0)

    Args:
        filter: a filter, whose scores go by the name ``"model"``, or several by name.
        tracks: the measurements, with their times and any inputs.
        horizon: the rows to forecast ahead: by default a `Tracker`'s own, or else 5.
        lead: in its place, a fixed time ahead; give it again if `fit` had it. Targets between rows are interpolated.
        fit_fraction: the leading share of each track's rows that is not scored. Give the one that `fit` had.
        rivals: whether to score standing still, an α-β filter, constant acceleration and a ridge regression on past
            steps too, each tuned on the leading rows. A sensor that moves or measures angles has no such rivals.

    Returns:
        An `Evaluation`: a mapping from each filter's and each rival's name to its scores. A score is NaN if no row is
            left for it.
    """
    estimators = dict(filter) if isinstance(filter, Mapping) else {"model": filter}
    if not estimators or not all(isinstance(each, Filter) for each in estimators.values()):
        raise InputError("evaluate takes a filter, such as fit returns or CubatureFilter(model), or a dict of filters")
    if not isinstance(tracks, Tracks):
        raise InputError(f"evaluate takes Tracks, such as read_tracks returns; got a {type(tracks).__name__}")
    if horizon is not None and lead is not None:
        raise InputError("lead takes the place of horizon; give only one of them")
    if horizon is None:
        first = next(iter(estimators.values()))
        if isinstance(first, Tracker) and first.forecasts is not None:
            horizon = first.forecasts.horizon
        else:
            horizon = 5 if lead is None else rows_within(lead, tracks.typical_step)
    leading = leading_rows(tracks, fit_fraction)
    return score(estimators, tracks, check_count(horizon, "horizon"), lead, ~leading, leading if rivals else None)


@torch.no_grad()
def score(
    estimators: Mapping[str, Filter],
    tracks: Tracks,
    horizon: int,
    lead: float | None,
    scored: Tensor,
    fitted: Tensor | None,
) -> Evaluation:
    """`evaluate` on the rows in the mask ``scored``, with rivals if there are rows for them to be ``fitted`` to."""
    angles = angle_mask_of(model_of(next(iter(estimators.values()))).sensor)
    targets = targets_of(tracks, horizon, lead, None if angles is None else angles.cpu().double())
    columns, states = {}, {}
    for name, estimator in estimators.items():
        columns[name], states[name] = estimate_rows(estimator, tracks, horizon, lead)
    if fitted is not None and tracks.station is None and angles is None:
        outlier = next(iter(columns.values())).get("outlier", torch.zeros_like(scored))
        screened = replace(tracks, position=tracks.position.masked_fill(outlier.unsqueeze(-1), torch.nan))
        sample = sample_of(screened, fitted, _SAMPLE_ROWS)
        forecasts = rival_forecasts(ForecastTask(screened, targets.lead, sample, targets_of(sample, horizon, lead)))
        columns |= {name: {"forecast_measurement": values} for name, values in forecasts.items() if name not in columns}
    for own in columns.values():
        own["error"] = targets.errors(own["forecast_measurement"].double())
    scores = {name: _scores(own, tracks, scored) for name, own in columns.items()}
    for name, estimator in estimators.items():
        if not _gives_density(estimator):
            del scores[name]["log_likelihood"]
    return Evaluation(horizon, columns, targets, scored, states, scores)


def _gives_density(estimator: Filter) -> bool:
    """Whether the filter's likelihood integrates to 1 over the measurement, and so compares with another's.

    It does not if the noise is chosen after the measurement is seen. The `Huber` factor of `fit`'s online learners acts
    on one measurement in a thousand, and adds under 0.3% to the integral, so it passes.
    """

    def adapts(part: nn.Module) -> bool:
        if type(part) is Huber and part.root and part.confidence >= 0.999:
            return False
        if isinstance(part, Adaptation):
            return not isinstance(part, Scaled)
        return isinstance(part, StrongTrackingFilter) or (isinstance(part, RobustFilter) and part.margin is None)

    return not any(map(adapts, estimator.modules()))


def validation_rmse(evaluation: Evaluation, tracks: Tracks, method: str) -> float:
    """The error of the forecasts that lie wholly within the later half of each track's leading rows.

    It is for choosing among settings, and does not depend on the rows that are scored.
    """
    owner, leading = torch.arange(len(tracks)).repeat_interleave(tracks.lengths), ~evaluation.scored
    counts = owner[leading].bincount(minlength=len(tracks))
    last_leading = tracks.lengths.cumsum(0) - tracks.lengths + (counts - 1).clamp_min(0)
    ends_in_time = (
        tracks.time + evaluation.targets.lead <= tracks.time[last_leading][owner] + 1e-6 * tracks.typical_step
    )
    chosen = leading & ends_in_time & (places(tracks.lengths) >= (counts[owner] - evaluation.horizon) // 2)
    return float(root_mean_square(evaluation.columns[method]["error"][chosen]))


def _scores(columns: Columns, tracks: Tracks, scored: Tensor) -> dict[str, float]:
    errors = columns["error"][scored]
    scores = {"forecast_rmse": root_mean_square(errors)}
    if "nis" in columns:
        taken = scored & tracks.position.isfinite().any(-1) & ~columns.get("outlier", torch.zeros_like(scored))
        scores |= {"log_likelihood": columns["log_likelihood"][taken].mean(), "nis_mean": columns["nis"][taken].mean()}
    if "forecast_std" in columns:
        scores["coverage"] = (
            (errors.abs() <= QUANTILE * columns["forecast_std"][scored])[~errors.isnan()].double().mean()
        )
    return {name: float(value) for name, value in scores.items()}


@torch.no_grad()
def estimate_rows(estimator: Filter, tracks: Tracks, horizon: int, lead: float | None) -> tuple[Columns, State]:
    """The fields of the filter's result for each row, and its state at the end of the longest track."""
    sensor, like, states = model_of(estimator).sensor, reference_tensor(estimator), []
    if lead is not None:
        horizon = rows_within(lead, float(estimator.dt) if isinstance(estimator, Tracker) else tracks.typical_step)

    def run(part: Tracks) -> Columns:
        result = estimator(part, horizon=horizon, horizon_dt=None if lead is None else lead / horizon)
        longest = int(part.lengths.argmax())
        states.append(State(take_tracks(result.state.belief, slice(longest, longest + 1)), 1))
        columns = {name: value for name in _FIELDS if (value := getattr(result, name, None)) is not None}
        now = later = part.continued()[1]
        if now is not None:
            rows_on = horizon if lead is None else 0  # under a fixed lead the control is held
            ahead = (torch.arange(now.shape[1] - 1) + rows_on).clamp_max(now.shape[1] - 1)
            now, later = now[:, :-1].to(like), now[:, ahead].to(like)
        if "forecast_measurement" not in columns:
            columns["forecast_measurement"] = sensor(result.forecast, later)
        return columns | {"filtered_measurement": sensor(result.mean, now)}

    return by_rows(tracks, run), states[0]


@torch.no_grad()
def smooth_rows(tracker: Tracker, tracks: Tracks) -> Columns:
    """The smoothed ``mean`` and ``std`` of each row."""
    smoother = tracker._for_smoothing()

    def run(part: Tracks) -> Columns:
        result = smoother.smooth(part)
        return {"mean": result.mean, "std": result.std}

    return by_rows(tracks, run)
