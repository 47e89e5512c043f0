# White-noise acceleration.
_target_: hybridfilt.learning.catalog.constant_velocity
