"""What a method hands back once its settings are chosen."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor, nn

from hybridfilt.experiments.report.page import Table
from hybridfilt.filters.base import Filter
from hybridfilt.filters.results import State


@dataclass(frozen=True)
class Plan:
    """
    Attributes:
        build: makes the filter for padded measurements; None if the tuned physics is to be used as it is.
        model: what to save, from the filter of one track and its last state.
        guarded: whether forecasts fall back on the physics.
        notes: how the settings were chosen, for the report.
    """

    build: Callable[[Tensor], Filter] | None = None
    model: Callable[[Filter, State], nn.Module] = lambda estimator, _: estimator
    guarded: bool = False
    notes: Sequence[str | Table] = ()
