"""Read the user's files into one table of cells. Nothing here knows about models. Start at `cells.py`."""
