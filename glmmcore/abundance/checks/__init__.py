"""Checks that the study which the config describes is the one that the data hold."""
