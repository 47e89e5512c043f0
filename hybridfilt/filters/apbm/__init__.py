"""Filters that learn a network's weights as part of their state."""
