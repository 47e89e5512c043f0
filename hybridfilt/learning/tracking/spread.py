"""The standard deviation of a forecast, calibrated on past errors alone. Tensors are batch last."""

from typing import NamedTuple

import torch
from torch import Tensor

from hybridfilt.core.layout import join
from hybridfilt.core.part import Part
from hybridfilt.core.settings import POSITIVE, VECTOR, Values

COVERAGE, QUANTILE = 0.9, 1.645  # the share of a Gaussian within this many standard deviations
_RATE = 0.12  # the change of the level's logarithm for each error outside the band, less a tenth for each error
_FIRST_RATE, _FIRST_ROWS = 0.4, 10  # a new track has shown little, so its band widens faster than it narrows
_LOWEST = -7.0  # of the level's logarithm
_UNREST_MEMORY, _MOST_UNREST = 8, 25.0


class Level(NamedTuple):
    log_factor: Tensor  # (m, tracks)
    errors: Tensor  # how many there have been
    unrest: Tensor  # (horizon, tracks), newest first: the running mean of the physics' NIS for each component


class Spread(Part):
    """``std × lead^exponent × (unrest + 0.1)^response``, times a factor that each track adapts.

    The lead is in usual leads. ``unrest`` is the running mean of the physics' NIS for each measured component: it is
    about 1 in steady motion, and rises as soon as a manoeuvre starts.

    The factor tracks a quantile of the errors, as in the adaptive conformal inference of Gibbs and Candès (2021): it
    grows after an error outside the band and shrinks after one inside, so that in the long run the band holds 90%.
    An error far outside counts up to double, which makes up for the delay with which errors arrive.
    """

    std: Tensor
    exponent: Tensor
    response: Tensor

    def __init__(self, std: Values, exponent: Values, response: Values = 0.0) -> None:
        super().__init__()
        self._declare("std", std, VECTOR)
        self._declare("exponent", exponent, POSITIVE)
        self._declare("response", response, POSITIVE)

    def initial(self, horizon: int) -> Level:
        zeros = self.std.new_zeros(len(self.std), 1)
        return Level(zeros, zeros, self.std.new_ones(horizon, 1))

    def forward(self, log_factor: Tensor, unrest: Tensor, lead: Tensor) -> Tensor:
        growth = log_growth(lead, unrest, self.exponent, self.response)
        return self.std.view(-1, *[1] * growth.ndim) * (log_factor + growth).exp()

    def learn(self, level: Level, error: Tensor, lead: Tensor, usable: Tensor) -> Level:
        """Adapt the factor to the ``error`` of the oldest forecast."""
        excess = (error.abs() / (QUANTILE * self(level.log_factor, level.unrest[-1], lead))).log().nan_to_num(0.0)
        outside = (excess > 0) + excess.clamp(0, 1)
        widening = (_RATE + _FIRST_RATE / (1 + level.errors / _FIRST_ROWS)) * outside
        narrowing, horizon = _RATE * (1 - COVERAGE), len(level.unrest)
        damping = min(1, 5 / horizon) ** 0.5  # forecasts that overlap share most of their error, and would overshoot
        log_factor = level.log_factor + usable * (widening - narrowing) * damping
        return Level(log_factor.clamp_min(_LOWEST), level.errors + usable, level.unrest)

    def take_nis(self, level: Level, nis: Tensor, measured: Tensor) -> Level:
        """Take in a row's ``nis`` over its number of ``measured`` components."""
        per_component = (nis / measured.clamp_min(1)).nan_to_num(_MOST_UNREST).clamp_max(_MOST_UNREST)
        newest = torch.lerp(level.unrest[0], per_component, measured.clamp_max(1) / _UNREST_MEMORY)
        return level._replace(unrest=join([newest.unsqueeze(0), level.unrest[:-1]], 0))


def log_growth(lead: Tensor, unrest: Tensor, exponent: Tensor | float, response: Tensor | float) -> Tensor:
    return exponent * lead.log() + response * (unrest + 0.1).log()
