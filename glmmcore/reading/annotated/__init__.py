"""AnnData and MuData stores, read a column or a block at a time."""
