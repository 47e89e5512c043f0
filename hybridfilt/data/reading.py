"""The account of how a file was read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Reading:
    """How a source became tracks.

    Attributes:
        source: The file's name, or what else was read.
        format: The format that was recognised, and the form it was saved in.
        columns: The source's column names for each role (``track``, ``time``, ``position``, ``input``).
        summary: The units, the time step and the numbers of tracks and rows, a sentence each.
        notes: What was assumed, preferred or converted.
        dropped: For each reason, the rows (or lines) of the source that were left out.
        repeated_times: Rows that share their time with the row before them in their track. All are kept.
        place: What the numbers in ``dropped`` count: ``line`` or ``row``.
        unused: The names of the columns that have no role.
        keys: For each keyword of ``read_tracks`` that bears on this source, the value in effect.
    """

    source: str = "arrays"
    format: str = "arrays in memory"
    columns: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    summary: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    dropped: Mapping[str, tuple[int, ...]] = field(default_factory=dict)
    repeated_times: int = 0
    place: str = "row"
    unused: tuple[str, ...] = ()
    keys: Mapping[str, object] = field(default_factory=dict)

    def lines(self) -> list[str]:
        """The account as lines of plain text. They quote the file, so escape them before they go into HTML."""
        lines = [f"Read {self.source} as {self.format}."]
        if roles := [f"{role} = {', '.join(names)}" for role, names in self.columns.items() if names]:
            lines.append(f"Columns: {'; '.join(roles)}.")
        lines += [*self.summary, *self.notes]
        if self.repeated_times:
            lines.append(
                f"Repeated times: {counted(self.repeated_times, 'row')}, "
                "kept in file order as further measurements of the same instant."
            )
        for reason, rows in self.dropped.items():
            place = f"{self.place}s" if len(rows) > 1 else self.place
            lines.append(f"Dropped {counted(len(rows), 'row')}: {reason} ({place} {ranges(rows)}).")
        if self.columns and not self.dropped:
            lines.append("No rows were dropped.")
        return [printable(line) for line in lines]


def counted(number: int, noun: str) -> str:
    """``1 row``, ``1,200 rows``."""
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def some(names: Sequence[str]) -> str:
    """The first few names, and how many more there are."""
    return ", ".join(names[:5]) + (f" and {len(names) - 5:,} more" if len(names) > 5 else "")


def printable(text: str) -> str:
    """One line without control characters, which a terminal would obey."""
    return "".join(character if character.isprintable() else " " for character in text)


def ranges(rows: tuple[int, ...], most: int = 8) -> str:
    """Rising numbers as ``2, 5-9, ...``."""
    spans: list[list[int]] = []
    more = ""
    for row in rows:
        if spans and 0 <= row - spans[-1][1] <= 1:
            spans[-1][1] = row
        elif len(spans) < most:
            spans.append([row, row])
        else:
            more = ", ..."
            break
    return ", ".join(str(first) if first == last else f"{first}-{last}" for first, last in spans) + more
