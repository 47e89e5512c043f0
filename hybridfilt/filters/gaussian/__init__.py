"""Filters whose belief is one Gaussian, and their smoother."""
