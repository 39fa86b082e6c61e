"""What a fit expects of rows, clusters and levels."""
