"""Quality control and marker-based labels, for files whose cells have no type yet."""
