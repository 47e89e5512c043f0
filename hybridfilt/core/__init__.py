"""Gaussian beliefs, small-matrix kernels, angles and errors."""
