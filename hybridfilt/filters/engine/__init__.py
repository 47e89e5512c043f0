"""The loop over time: its inputs, its record, and the way in which it runs."""
