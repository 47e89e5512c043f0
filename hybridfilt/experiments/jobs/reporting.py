"""What the reports of ``track`` and ``train`` share: the simple rivals, and the table of settings."""

import math

from torch import Tensor, nn

from hybridfilt.core.part import named_settings
from hybridfilt.experiments.report.page import Table
from hybridfilt.learning.scoring.diagnostics import best_rival
from hybridfilt.learning.scoring.scorer import Evaluation

NAMES = {
    "physics_tuned": "the tuned physics",
    "standing_still": "standing still",
    "alpha_beta": "an α-β filter",
    "constant_acceleration": "constant acceleration",
    "ridge": "a ridge regression on past steps",
}
_TIE = 0.005


def comparison(scores: Evaluation, method: str) -> str:
    """Such as "12.0% less than the best simple rival, standing still (0.31)"."""
    rival = best_rival(scores)
    own, best = (scores[name]["forecast_rmse"] for name in (method, rival))
    against_zero = math.inf if own else 0.0
    change = own / best - 1 if best else against_zero
    relation = f"{abs(change):.1%} {'less' if change < 0 else 'more'} than" if math.isfinite(change) else "more than"
    return f"{'the same as' if abs(change) < _TIE else relation} the best simple rival, {NAMES[rival]} ({best:.3g})"


def rivals_table(scores: Evaluation, method: str) -> Table:
    best = scores[best_rival(scores)]["forecast_rmse"] or math.nan
    rows = [[NAMES.get(name, name), own["forecast_rmse"], own["forecast_rmse"] / best] for name, own in scores.items()]
    caption = f"Each rival is tuned on the rows that {method} was fitted to."
    if scores.across_gaps:
        caption += f" Left out, as they span a long gap: {scores.across_gaps:,} forecasts."
    return Table(["Forecast by", "RMS error", "÷ the best rival's"], rows, caption)


def settings_rows(module: nn.Module, without: tuple[str, ...]) -> list[list[str]]:
    """A name and a value for each small setting or parameter, but for names that begin as one in ``without``."""
    values = {name: value for name, value, _ in named_settings(module)} | dict(module.named_parameters())
    small = {name: value for name, value in values.items() if value.numel() <= 16}
    return [[name, _numbers(value)] for name, value in small.items() if not name.startswith(without)]


def _numbers(values: Tensor) -> str:
    """A small tensor as the text of one cell. Of a symmetric matrix, such as a covariance, the diagonal."""
    if values.ndim == 2 and values.equal(values.T):
        values = values.diagonal()
    return ", ".join(f"{value:.4g}" for value in values.flatten().tolist())
