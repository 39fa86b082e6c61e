"""The paper's simulation study, and designs like it: simulated data, replicates, coverage."""
