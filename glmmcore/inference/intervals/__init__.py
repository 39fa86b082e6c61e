"""Intervals: from a standard error, and from the likelihood."""
