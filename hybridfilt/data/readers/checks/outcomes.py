"""What a check that fails leads to: another reading, or a refusal."""

from typing import NamedTuple

from hybridfilt.core.errors import InputError
from hybridfilt.data.readers.common.roles import Roles


class Correction(NamedTuple):
    """Other roles to read the table with, and the note that says why."""

    roles: Roles
    note: str


class SeveralTracksError(InputError):
    """A track seems to be several. A column that was not loaded may yet tell them apart."""
