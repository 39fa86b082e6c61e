"""The results of an analysis as records. The tables, the page, the paragraph and the terminal all show these.

`finding.py` defines the record, `builder.py` makes one from a row of a table, and `selection.py` sorts them
into the lists that the report shows.
"""

from glmmcore.report.findings.finding import Finding
from glmmcore.report.findings.selection import Findings

__all__ = ["Finding", "Findings"]
