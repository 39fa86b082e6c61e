"""Telling what a file is, and reading tables: delimited text, workbooks, Parquet and Feather."""
