"""Which columns hold what."""

from dataclasses import dataclass, field


@dataclass
class Roles:
    """Column indices by role.

    Attributes:
        track: Columns that together name a track; none for a single track.
        time: The time, or its parts, such as a date and a time of day; none if the rows are numbered instead.
        position: x, y and z, or latitude, longitude and height.
        size: The width and height of a box whose top left corner is ``position``.
        input: The control inputs.
        station, accuracy: Where the sensor stood for a row, and the standard deviation of what it measured.
        is_position: False if ``position`` holds other measurements.
        geographic: Whether ``position`` starts with latitude and longitude.
        position_units: What the format says about each position column, where its name says nothing.
        time_unit: Likewise for time.
        date_order: The order in which the format writes dates, such as ``ymd``, where the dates do not show it.
        valid: The columns that mark rows as valid or invalid.
        other_tracks: Columns that are named like a track column, and were passed over.
        not_tracks: Columns that a check has shown to be no track column.
        fuller_time: The columns that complete a time of which the caller named only a part.
        degrees: Latitude, longitude and height, where they were passed over for other coordinates.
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
    date_order: str = ""
    valid: list[int] = field(default_factory=list)
    other_tracks: list[int] = field(default_factory=list)
    not_tracks: list[int] = field(default_factory=list)
    fuller_time: list[int] = field(default_factory=list)
    degrees: list[int] = field(default_factory=list)

    @property
    def is_signal(self) -> bool:
        """Whether the table holds a machine's inputs and outputs, where ``T`` or ``id`` may mean other things."""
        return not self.station and (not self.is_position or (bool(self.input) and len(self.position) == 1))

    @property
    def swapped_position(self) -> list[int]:
        """The position's columns, with the first two exchanged."""
        return [*reversed(self.position[:2]), *self.position[2:]]

    @property
    def given(self) -> list[int]:
        """The columns of numbers that come with each measurement."""
        return self.input + self.station + self.accuracy

    @property
    def used(self) -> list[int]:
        """Every column that has a role."""
        return self.track + self.time + self.position + self.size + self.given
