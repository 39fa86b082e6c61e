"""Differential abundance of cell states, found in an embedding without labels, as Milo does.

`cells.py` gives each cell its coordinates, and `patches.py` forms the neighbourhoods. `effects.py` tests
them, `regions.py` joins the cells that change into regions, and `describe.py` describes those. `analysis.py`
calls these in turn. docs/neighbourhoods.md has the method.
"""
