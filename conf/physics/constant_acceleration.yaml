# White-noise jerk.
_target_: hybridfilt.learning.catalog.constant_acceleration
