"""From estimates to conclusions: covariances, intervals, tests, predictions and the fit object."""
