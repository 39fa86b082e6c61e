"""The `Fit` object: how one is made, shown and stored."""
