"""Differential expression within each cell type, from pseudobulk counts, by the test used for shares."""
