"""What each row's forecast is scored against."""

from dataclasses import dataclass

import torch
from torch import Tensor

from hybridfilt.core.angles import wrap
from hybridfilt.core.errors import InputError
from hybridfilt.core.layout import places
from hybridfilt.data.tracks import Tracks

LONGEST_LEAD = 3.0  # usual leads. A forecast that spans more crosses a gap, and is neither tuned on nor scored


@dataclass(frozen=True)
class Targets:
    """Each tensor has a first axis of rows.

    Attributes:
        values: the measurement at the forecast's time; NaN where there is none, or a gap lies before it.
        lead: the time ahead. Beyond a track's last row, steps have the typical length.
        row: the row at that time, or -1 if there is none.
        across_gap: where a gap lies between the row and its target.
        angles: the sensor's mask of angles.
    """

    values: Tensor
    lead: Tensor
    row: Tensor
    across_gap: Tensor
    angles: Tensor | None = None

    def errors(self, forecast: Tensor) -> Tensor:
        """``forecast`` less the target: NaN where there is no target, and infinite where the forecast is not finite."""
        errors = wrap((forecast - self.values).T, self.angles).T
        return errors.nan_to_num(torch.inf, torch.inf, -torch.inf).masked_fill(self.values.isnan(), torch.nan)


def targets_of(tracks: Tracks, horizon: int, lead: float | None = None, angles: Tensor | None = None) -> Targets:
    """For forecasts ``horizon`` rows ahead; or, if it is given, a fixed ``lead`` ahead, between two rows if need be."""
    rows = torch.arange(len(tracks.time))
    last = rows - places(tracks.lengths) + tracks.lengths.repeat_interleave(tracks.lengths) - 1
    if lead is not None:
        return _at_lead(tracks, last, lead, angles)
    later, exists = (rows + horizon).minimum(last), rows + horizon <= last
    leads = tracks.time[later] - tracks.time + (rows + horizon - later) * tracks.typical_step
    spans = leads[exists & (leads > 0)]
    across_gap = exists & (leads > LONGEST_LEAD * (spans.median() if len(spans) else torch.inf))
    values = tracks.position[later].masked_fill((across_gap | ~exists).unsqueeze(-1), torch.nan)
    return Targets(values, leads, later.masked_fill(~exists, -1), across_gap, angles)


def _at_lead(tracks: Tracks, last: Tensor, lead: float, angles: Tensor | None) -> Targets:
    if tracks.station is not None:
        raise InputError("a fixed lead needs a sensor that stays in place; with a station, give a horizon in rows")
    dt, slack = tracks.steps()[0], 1e-6 * tracks.typical_step
    clock = (dt + (places(tracks.lengths) == 0) * (lead + tracks.typical_step)).cumsum(0)  # runs on through all tracks
    after = torch.searchsorted(clock, clock + lead - slack)
    exists, after = after <= last, after.minimum(last)
    early = tracks.time[after] - tracks.time - lead  # how long before that row the forecast's time lies
    on_row = exists & (early < slack)
    change = wrap((tracks.position[after] - tracks.position[after - 1]).T, angles).T
    values = tracks.position[after] - (change * (early / dt[after]).unsqueeze(-1)).masked_fill(
        on_row.unsqueeze(-1), 0.0
    )
    across_gap = exists & ~on_row & (dt[after] > LONGEST_LEAD * tracks.typical_step)
    values = values.masked_fill((across_gap | ~exists).unsqueeze(-1), torch.nan)
    return Targets(values, torch.full_like(dt, lead), after.masked_fill(~on_row, -1), across_gap, angles)
