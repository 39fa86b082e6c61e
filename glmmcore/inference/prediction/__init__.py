"""Predictions from a fit: for rows, for clusters' effects, and for the marginal means of levels.

`eta` is always the linear predictor η, which is the expected response on the scale of the link.
"""
