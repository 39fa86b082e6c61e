"""From a table in any shape, and a sheet of donors, to distinct rows with their counts of cells."""
