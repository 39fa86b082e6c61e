"""R's files, read without R. Each is converted once, to an AnnData or a table that the other readers take."""
