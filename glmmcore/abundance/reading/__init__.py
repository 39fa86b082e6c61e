"""From the user's files to a table of cells. The entry points are in `sources`, `columns` and `cells`."""
