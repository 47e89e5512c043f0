"""How a report speaks of the simple rivals."""

import math

from hybridfilt.experiments.report.page import Table
from hybridfilt.learning.scoring.scorer import Evaluation

NAMES = {
    "physics_tuned": "the tuned physics",
    "standing_still": "standing still",
    "alpha_beta": "an α-β filter",
    "constant_acceleration": "constant acceleration",
    "ridge": "a ridge regression on past steps",
}
_TIE = 0.005


def best_rival(scores: Evaluation) -> str:
    errors = {name: scores[name]["forecast_rmse"] for name in NAMES if name in scores}
    return min(errors, key=lambda name: math.inf if math.isnan(errors[name]) else errors[name])


def comparison(scores: Evaluation, method: str) -> str:
    """Such as "12.0% less than the best simple rival, standing still (0.31)"."""
    rival = best_rival(scores)
    own, best = (scores[name]["forecast_rmse"] for name in (method, rival))
    change = own / best - 1 if best else 0.0 if not own else math.inf
    relation = f"{abs(change):.1%} {'less' if change < 0 else 'more'} than" if math.isfinite(change) else "more than"
    return f"{'the same as' if abs(change) < _TIE else relation} the best simple rival, {NAMES[rival]} ({best:.3g})"


def table(scores: Evaluation, method: str) -> Table:
    best = scores[best_rival(scores)]["forecast_rmse"] or math.nan
    rows = [[NAMES.get(name, name), own["forecast_rmse"], own["forecast_rmse"] / best] for name, own in scores.items()]
    caption = f"Each rival is tuned on the rows that {method} was fitted to."
    if scores.across_gaps:
        caption += f" Left out, as they span a long gap: {scores.across_gaps:,} forecasts."
    return Table(["Forecast by", "RMS error", "÷ the best rival's"], rows, caption)
