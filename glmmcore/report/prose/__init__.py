"""Findings, results and methods in words."""
