"""Power analysis: how many donors the next study needs, with a finished study as its pilot."""
