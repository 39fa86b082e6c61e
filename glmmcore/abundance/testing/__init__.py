"""The statistical test of an analysis, and the comparisons that it is applied to. Start at compare.py."""
