# The tuned constant-velocity Kalman filter.
name: physics
