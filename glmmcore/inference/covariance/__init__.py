"""The covariance of the estimates, of each kind, with its degrees of freedom."""
