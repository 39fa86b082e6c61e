"""Checks that the study which the config describes is the one that the data hold.

Every check returns a list of `Doubt`, which is empty if all is well, and none raises or warns by itself.
`severity.py` alone decides whether a doubt stops the run, gives a warning, or is only noted.
Input that cannot be read or coded at all is no matter for a check: the code that meets it raises at once.
"""
