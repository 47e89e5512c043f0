# Steady turns in a plane.
_target_: hybridfilt.learning.catalog.coordinated_turn
