"""Stage 1: a file's bytes to a table of cells."""
