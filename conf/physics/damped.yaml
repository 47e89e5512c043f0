# A velocity that decays, at a rate that is tuned.
_target_: hybridfilt.learning.catalog.damped
