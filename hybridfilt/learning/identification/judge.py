"""The loss by which fitted models are compared."""

import torch
from torch import Tensor, nn

from hybridfilt.learning.identification.marquardt import fit_starts
from hybridfilt.learning.identification.records import Records
from hybridfilt.learning.identification.shooting import Shooting
from hybridfilt.models.model import Model

_LEADING = 0.25


class Judge(nn.Module):
    """Fits each window's start to its first quarter, and scores the rest. The arguments are those of `Shooting`.

    A start that is fitted to the scored rows would favour a model with spurious slow modes, which soak up any error.
    """

    def __init__(self, records: Records, length: int, states: Tensor) -> None:
        super().__init__()
        self.leading, self.rest = Shooting(records, length, states), Shooting(records, length, states)
        seen = self.rest.measured.isfinite().any(0).cumsum(0)
        is_leading = seen <= (_LEADING * seen[-1]).ceil()
        self.leading.measured = self.leading.measured.masked_fill(~is_leading, torch.nan)
        self.rest.measured = self.rest.measured.masked_fill(is_leading, torch.nan)

    @torch.no_grad()
    def loss(self, model: Model, iterations: int) -> float:
        """As `ErrorScale.loss`, after at most ``iterations`` on the starts."""
        fit_starts(self.leading, model, iterations)
        return self.rest.scale(self.rest.errors(model, self.leading.starts)).loss
