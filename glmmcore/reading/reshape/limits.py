"""How large a wide table may be. Anything larger is taken for a matrix of cells by genes.

These are rules of thumb: large enough for a study's samples and cell types, and too small for most
expression matrices.
"""

MAX_CELL_TYPES = 2_000
MAX_COLUMNS = 20_000  # of a table file. They are samples if the cell types are in the rows
MAX_SAMPLES = 20_000  # of an AnnData whose rows are samples
