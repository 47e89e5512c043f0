"""Stage 3: the cells of those columns to numbers."""
