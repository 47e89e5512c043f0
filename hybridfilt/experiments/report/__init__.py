"""What a run shows: its page, plots, tables and TensorBoard events."""
