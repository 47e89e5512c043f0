"""Stage 2: which columns hold the track, the time and the position."""
