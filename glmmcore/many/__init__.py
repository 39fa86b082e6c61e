"""One design, many responses: the estimator of `fit`, for a matrix of counts."""
