"""Which columns hold what."""

from dataclasses import dataclass, field


@dataclass
class Roles:
    """Column indices by role.

    Attributes:
        track: Columns that together name a track; none for a single track.
        time: The time, or a date and a time of day; none if the rows are numbered instead.
        position: x, y and z, or latitude, longitude and height.
        size: The width and height of a box whose top left corner is ``position``.
        input: The control inputs.
        station, accuracy: Where the sensor stood for a row, and the standard deviation of what it measured.
        is_position: False if ``position`` holds other measurements.
        geographic: Whether ``position`` starts with latitude and longitude.
        position_units: What the format says about each position column, where its name says nothing.
        time_unit: Likewise for time.
    """

    track: list[int] = field(default_factory=list)
    time: list[int] = field(default_factory=list)
    position: list[int] = field(default_factory=list)
    size: list[int] = field(default_factory=list)
    input: list[int] = field(default_factory=list)
    station: list[int] = field(default_factory=list)
    accuracy: list[int] = field(default_factory=list)
    is_position: bool = True
    geographic: bool = False
    position_units: tuple[str, ...] = ("", "", "")
    time_unit: str = ""

    @property
    def given(self) -> list[int]:
        """The columns of numbers that come with each measurement."""
        return self.input + self.station + self.accuracy

    @property
    def used(self) -> list[int]:
        """Every column that has a role."""
        return self.track + self.time + self.position + self.size + self.given
