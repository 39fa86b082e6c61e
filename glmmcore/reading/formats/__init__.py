"""Detect a file's format, and read tables: delimited text, Excel workbooks, Parquet and Feather."""
