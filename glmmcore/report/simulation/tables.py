"""Writes each coverage table as CSV, and as LaTeX in the paper's layout.

An entry is one interval at one g (the number of clusters) and one m_L (their least size).
"""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from glmmcore.files import write_csv, write_text
from glmmcore.report.export.latex import escape, number, row_line
from glmmcore.simulation.paper import ROWS

_EFFECT_NAMES = {
    "normal": "normal",
    "mixture": "mixture",
    "t5": "t (5 df)",
    "exponential": "centred exponential",
}
# The paper's heading for each of its rows.
_ROW_LABELS = {
    "intercept": r"SE$(\hat\beta^{(b)}_0)$",
    "between": r"SE$(\hat\beta^{(b)}_1)$",
    "within": r"SE$(\hat\beta^{(w)}_0)$",
    "dispersion": r"SE$(\hat\sigma_e^2)$",
    "variance_empirical": r"SE$(\hat\sigma_\alpha^2)$",
    "variance_corrected": r"SE$_C(\hat\sigma_\alpha^2)$",
    "variance_normal": r"SE$_N(\hat\sigma_\alpha^2)$",
}


def write_tables(entries: pd.DataFrame, folder: Path) -> None:
    """Write a CSV file and a LaTeX file for each table that these entries belong to."""
    for name, table in by_table(entries):
        write_csv(folder / f"table_{name}.csv", table, "%.6g")
        write_text(folder / f"table_{name}.tex", _latex_table(table))


def title(entries: pd.DataFrame) -> str:
    """The model of one table's entries, in words."""
    model = entries.iloc[0]
    family = model["family"].capitalize()
    if pd.notna(model["link"]):
        family += f" ({model['link']})"
    clauses = [family, f"{_EFFECT_NAMES[model['effects']]} effects of variance {model['variance']:g}"]
    if pd.notna(model["dispersion"]):
        clauses.append(f"dispersion {model['dispersion']:g}")
    if model["slope_variance"]:
        clauses.append(f"slopes of variance {model['slope_variance']:g}")
    if model["batches"]:
        clauses.append(f"{model['batches']} batches of variance {model['batch_variance']:g}")
    return ", ".join(clauses)


def by_table(entries: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """Each table's name and entries: the paper's tables in its order, and then the user's D1, D2, ..."""
    tables = dict(iter(entries.groupby("table")))
    # A shorter name comes first, so that D2 is before D10.
    names = sorted(tables, key=lambda name: (name.startswith("D"), len(name), name))
    return [(name, tables[name]) for name in names]


def table_rows(entries: pd.DataFrame) -> Iterator[tuple[int, str, pd.DataFrame]]:
    """Each row of one table in the paper's layout: its g, its interval, and its entry for each m_L."""
    for g, block in entries.groupby("g"):
        for interval in ROWS:
            row_entries = block[block["interval"] == interval].sort_values("m_L")
            if len(row_entries):
                yield g, interval, row_entries


def _latex_table(entries: pd.DataFrame) -> str:
    """One table, with a block of rows for each g, and columns of coverage and length for each m_L."""
    sizes = sorted(entries["m_L"].unique())
    caption = (
        f"Simulated coverage and mean length of 95\\% intervals from ML fits: {escape(title(entries))}; "
        f"{entries['replicates'].iloc[0]} replicates. Monte Carlo errors are in brackets. "
        f"{entries['undefined'].sum()} intervals were undefined, and count as misses."
    )
    size_headings = [rf"\multicolumn{{2}}{{c}}{{$m_L={size}$}}" for size in sizes]
    lines = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{2pt}",
        rf"\caption{{{caption}}}",
        rf"\begin{{tabular}}{{ll{'cc' * len(sizes)}}}",
        r"\hline",
        row_line(["$g$", "Estimator", *size_headings]),
        row_line(["", "", *["Cvge", "Len"] * len(sizes)]),
    ]
    for g, interval, row_entries in table_rows(entries):
        starts_block = interval == "intercept"
        if starts_block:
            lines.append(r"\hline")
        cells = [f"${g}$" if starts_block else "", _ROW_LABELS[interval]]
        for entry in row_entries.itertuples():
            cells.append(_with_mcse(entry.coverage, entry.coverage_mcse))
            cells.append(_with_mcse(entry.length, entry.length_mcse))
        lines.append(row_line(cells))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def _with_mcse(value: float, mcse: float) -> str:
    """A number, followed by its Monte Carlo standard error in small brackets, as in 0.95 (.007)."""
    if pd.isna(mcse):
        return number(value, 2)
    digits = f"{mcse:.3f}".removeprefix("0")
    return number(value, 2) + rf"{{\tiny\,({digits})}}"
