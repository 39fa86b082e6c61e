"""Tables for other programs: CSV, LaTeX and a workbook."""
