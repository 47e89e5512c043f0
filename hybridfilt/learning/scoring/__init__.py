"""One scorer for all forecasts, and the simple rivals that they have to beat."""
