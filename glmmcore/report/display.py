"""What a notebook or a terminal shows of an analysis: the results paragraph, and the tables behind it."""

import html
import textwrap

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.findings import Findings
from glmmcore.report.prose.results import results_paragraph

MOST_ROWS = 60  # of a table, as pandas shows by default
LINE_WIDTH = 100  # characters


def as_text(analysis: Analysis) -> str:
    """Return the analysis's `repr`."""
    paragraph = textwrap.fill(results_paragraph(Findings(analysis)), LINE_WIDTH, break_on_hyphens=False)
    tables = [
        table.to_string(
            index=False, na_rep="", float_format=_three_digits, max_rows=MOST_ROWS, max_colwidth=60
        )
        for table in _tables(analysis)
    ]
    return "\n\n".join([paragraph, *tables])


def as_html(analysis: Analysis) -> str:
    """Return what Jupyter shows of the analysis."""
    paragraph = html.escape(results_paragraph(Findings(analysis)))
    tables = [
        table.to_html(index=False, na_rep="", float_format=_three_digits, max_rows=MOST_ROWS)
        for table in _tables(analysis)
    ]
    return "".join([f"<p>{paragraph}</p>", *tables])


def _tables(analysis: Analysis) -> list[pd.DataFrame]:
    """Return the tables of comparisons, regions and genes. With no question, the first is the estimates."""
    tables = []
    if analysis.has_shares:
        tables.append(analysis.comparisons if analysis.question else analysis.estimates)
    tables += [analysis.regions, analysis.gene_summary]
    return [_without_empty_columns(table) for table in tables if len(table)]


def _without_empty_columns(table: pd.DataFrame) -> pd.DataFrame:
    is_filled = table.notna() & (table != "")
    return table.loc[:, is_filled.any()]


def _three_digits(value: float) -> str:
    return f"{value:.3g}"
