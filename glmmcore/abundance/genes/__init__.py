"""Differential expression within each cell type, from pseudobulk counts and by the test of abundance."""
