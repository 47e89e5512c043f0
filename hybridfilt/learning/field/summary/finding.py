"""All that the report needs of one set of tracks."""

from typing import NamedTuple

from torch import Tensor

from hybridfilt.data import Tracks
from hybridfilt.data.pictures import Backdrop
from hybridfilt.learning.field.attraction import Attraction
from hybridfilt.learning.field.effects import Interval
from hybridfilt.learning.field.results import FieldFit
from hybridfilt.learning.field.summary.maps import FieldMap


class Finding(NamedTuple):
    tracks: Tracks
    fit: FieldFit
    map: FieldMap
    backdrop: Backdrop

    @property
    def attraction(self) -> Attraction:
        assert self.fit.attraction is not None
        return self.fit.attraction

    @property
    def effects(self) -> dict[str, Interval | None]:
        """By their names in metrics.json. With no field there is nothing to respond to."""
        return {
            "drift_speed": self.attraction.drift_speed,
            "forward_migration_index": self.attraction.forward_migration_index,
            "responding": self.fit.responding if self.fit.detected else None,
        }

    @property
    def main_plane(self) -> int:
        """In three dimensions, the map's plane of z that is nearest to the source, or else to the median position."""
        source = self.attraction.source
        height = self.fit.visited[:, 2].median() if source is None else source[2]
        return int((self.map.lines[2] - height).abs().argmin())

    @property
    def mode_use(self) -> tuple[Tensor, Tensor]:
        """Each mode's share of the rows, and the mean speed in it."""
        weights, size = self.fit.mode_probabilities.nan_to_num(), len(self.fit.axes)
        speeds = self.fit.mean[:, size:].norm(dim=1).nan_to_num() @ weights / weights.sum(0)
        return weights.sum(0) / weights.sum(), speeds

    def unit(self, length: str = "", time: str = "") -> str:
        """Such as ``µm²/s²``, from the powers as superscripts."""
        return f"{self.tracks.position_unit or 'length'}{length}/{self.tracks.time_unit or 'time'}{time}"
