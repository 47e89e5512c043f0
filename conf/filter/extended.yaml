# Linearises at the mean.
_target_: hybridfilt.ExtendedKalmanFilter
