"""`fit` and the `Tracker` that it returns."""
