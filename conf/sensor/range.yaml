# The distance from each row's station.
_target_: hybridfilt.learning.catalog.range_only
