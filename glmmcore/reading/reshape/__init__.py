"""Turn a long or wide table, and a sheet of donors, into distinct rows with their counts of cells."""
