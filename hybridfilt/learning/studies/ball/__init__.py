"""Tracking a ball whose noise levels are unknown, after Gu and Veloso."""
