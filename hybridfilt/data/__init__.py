"""Tracks, their readers and writers, and simulated scenarios."""

from hybridfilt.data.inspection import inspect_file
from hybridfilt.data.read import read_tracks
from hybridfilt.data.reading import Reading
from hybridfilt.data.tracks import Batch, Tracks
from hybridfilt.data.writing import write_states

__all__ = ["Batch", "Reading", "Tracks", "inspect_file", "read_tracks", "write_states"]
