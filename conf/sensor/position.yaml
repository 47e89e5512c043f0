# The first components of the state.
_target_: hybridfilt.learning.catalog.position
