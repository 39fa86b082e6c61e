"""Read R's files without R. Each is converted once, to an h5ad file or a table that the other readers take.

Start at `copies.py`, which asks for a conversion, and `convert.py`, which does it.
"""
