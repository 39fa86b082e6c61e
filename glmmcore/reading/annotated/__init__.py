"""Read AnnData and MuData a column or a block at a time, with h5py or zarr, and never the whole object."""
