# The cubature filter on a Cholesky factor.
_target_: hybridfilt.SquareRootCubatureFilter
