"""Confidence intervals: Wald's, from a standard error, and those from the profile likelihood.

The symbols are those that `covariance/__init__.py` explains.
"""
