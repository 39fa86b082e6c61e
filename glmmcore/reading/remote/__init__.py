"""Read parts of an h5ad file on a web server, and look up the addresses of CELLxGENE's datasets."""
