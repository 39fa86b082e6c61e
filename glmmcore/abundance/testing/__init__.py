"""The comparisons that a question asks for, and the one test of them. Start at compare.py."""
