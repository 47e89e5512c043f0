"""The backtest: a tracker's forecasts on the leading rows and their errors, to which the corrections are fitted."""

import warnings

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import FilterWarning
from hybridfilt.core.layout import batch_first, places
from hybridfilt.data.tracks import Tracks
from hybridfilt.filters.calls import as_series
from hybridfilt.filters.hooks import filter_series
from hybridfilt.learning.scoring.rows import by_rows
from hybridfilt.learning.tracking.forecasts import SETTLING_ROWS
from hybridfilt.learning.tracking.motion import Motion
from hybridfilt.learning.tracking.physics import Leading
from hybridfilt.learning.tracking.pooling import FOLDS, Backtest, rows_of
from hybridfilt.learning.tracking.tracker import Tracker
from hybridfilt.models.traits import angle_mask_of


def run_backtest(tracker: Tracker, leading: Leading) -> tuple[Backtest, Tensor]:
    """The forecasts whose targets are complete and not outliers; and the RMS error ``(m,)`` one row ahead."""
    tracks, targets = leading.tracks, leading.targets
    with warnings.catch_warnings(action="ignore", category=FilterWarning):
        found = by_rows(tracks, lambda part: _forecasts(tracker, part, leading.horizon))
    angles, place = angle_mask_of(tracker.model.sensor), places(tracks.lengths)
    error = wrap((targets.values - found["physical"]).T, angles).T
    motion = Motion(*(found[f"motion.{name}"] for name in Motion._fields)) if "motion.lead" in found else None
    origins = (tracks.lengths - leading.horizon).clamp_min(1).repeat_interleave(tracks.lengths)
    backtest = Backtest(
        error,
        found.get("learned"),
        motion,
        found["lead"],
        found["unrest"],
        place * FOLDS // origins,
        found["log_likelihood"],
    )
    settled = place >= SETTLING_ROWS
    kept = settled & error.isfinite().all(-1) & ~found["outlier"][targets.row]

    misses = wrap((tracks.position - found["next"].roll(1, 0)).T, angles).T[settled & ~found["outlier"]]
    one_step = misses.square().nanmean(0).sqrt().nan_to_num(0.0, 0.0)
    return rows_of(backtest, kept), torch.where(one_step > 0, one_step, float(one_step.max()) or 1.0)


def _forecasts(tracker: Tracker, tracks: Tracks, horizon: int) -> dict[str, Tensor]:
    """Padded and batch first."""
    assert tracker.forecasts is not None
    series = as_series(tracker, tracks, 1.0, None, None)[0]
    record = filter_series(tracker, tracker.initial_belief(len(tracks)), series, "all", origin=True)[1]
    rows = slice(0, series.length)
    origin = tracker.time_as_batch(record["origin"], rows)
    later = [series.later(ahead + 1, rows) for ahead in range(horizon)]
    found, lead = tracker.forecasts.ahead(tracker._filters(), origin, later)
    following = tracker.forecasts.ahead(tracker._filters()[:1], origin, later[:1])[0].physical
    vectors = {"physical": found.physical, "learned": found.learned, "next": following}
    columns = {name: batch_first(values, 1) for name, values in vectors.items() if values is not None}
    assert origin.unrest is not None
    columns |= {"lead": lead, "unrest": origin.unrest, **{key: record[key] for key in ("outlier", "log_likelihood")}}
    if origin.trail is not None:
        columns |= {f"motion.{name}": values for name, values in origin.trail.motion(lead)._asdict().items()}
    return {
        name: values.expand(series.length, len(tracks), *values.shape[2:]).transpose(0, 1)
        for name, values in columns.items()
    }
