# Integrates by the cubature rule.
_target_: hybridfilt.CubatureFilter
