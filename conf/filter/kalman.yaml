# Exact, for linear models.
_target_: hybridfilt.KalmanFilter
