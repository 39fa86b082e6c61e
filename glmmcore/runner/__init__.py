"""What the Snakefile, its jobs and the cluster schedulers call, and the care of the folder of results."""
