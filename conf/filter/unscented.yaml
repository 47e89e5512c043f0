# Integrates by the scaled unscented rule.
_target_: hybridfilt.UnscentedFilter
