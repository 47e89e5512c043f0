# The distance and the bearing from each row's station, or from the origin.
_target_: hybridfilt.learning.catalog.range_bearing
