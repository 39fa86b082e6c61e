"""Each coverage table as CSV, and as LaTeX in the paper's layout."""

from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from glmmcore.files import write_csv, write_text
from glmmcore.report.export.latex import escape, number
from glmmcore.simulation.paper import ROWS

EFFECTS = {"normal": "normal", "mixture": "mixture", "t5": "t (5 df)", "exponential": "centred exponential"}
_LABELS = {
    "intercept": r"SE$(\hat\beta^{(b)}_0)$",
    "between": r"SE$(\hat\beta^{(b)}_1)$",
    "within": r"SE$(\hat\beta^{(w)}_0)$",
    "dispersion": r"SE$(\hat\sigma_e^2)$",
    "variance_empirical": r"SE$(\hat\sigma_\alpha^2)$",
    "variance_corrected": r"SE$_C(\hat\sigma_\alpha^2)$",
    "variance_normal": r"SE$_N(\hat\sigma_\alpha^2)$",
}


def title(cells: pd.DataFrame) -> str:
    first = cells.iloc[0]
    dispersion = "" if pd.isna(first["dispersion"]) else f", dispersion {first['dispersion']:g}"
    link = "" if pd.isna(first["link"]) else f" ({first['link']})"
    slopes = f", slopes of variance {first['slope_variance']:g}" if first["slope_variance"] else ""
    batches = (
        f", {first['batches']} batches of variance {first['batch_variance']:g}" if first["batches"] else ""
    )
    return (
        f"{first['family'].capitalize()}{link}, {EFFECTS[first['effects']]} effects of variance "
        f"{first['variance']:g}{dispersion}{slopes}{batches}"
    )


def by_table(cells: pd.DataFrame) -> list[tuple[str, pd.DataFrame]]:
    """In the paper's order, then the user's."""
    return sorted(cells.groupby("table"), key=lambda item: (item[0][0] == "D", len(item[0]), item[0]))


def table_rows(cells: pd.DataFrame) -> Iterator[tuple[int, str, pd.DataFrame]]:
    """g, the interval, and its cell for each m_L."""
    for g, block in cells.groupby("g"):
        for interval in ROWS:
            if len(row_cells := block[block["interval"] == interval].sort_values("m_L")):
                yield g, interval, row_cells


def _with_error(value: float, error: float) -> str:
    return number(value, 2) + ("" if pd.isna(error) else rf"{{\tiny\,({error:.3f})}}".replace("(0.", "(."))


def latex(cells: pd.DataFrame) -> str:
    sizes, undefined = sorted(cells["m_L"].unique()), cells["undefined"].sum()
    caption = (
        f"Simulated coverage and mean length of 95\\% intervals from ML fits: {escape(title(cells))}; "
        f"{cells['replicates'].iloc[0]} replicates. Monte Carlo errors are in brackets. "
        f"{undefined} intervals were undefined, and count as misses."
    )
    text = [
        r"\begin{table}",
        r"\centering\footnotesize\setlength{\tabcolsep}{2pt}",
        rf"\caption{{{caption}}}",
    ]
    text += [rf"\begin{{tabular}}{{ll{'cc' * len(sizes)}}}", r"\hline"]
    text.append(
        " & ".join(["$g$", "Estimator", *(rf"\multicolumn{{2}}{{c}}{{$m_L={size}$}}" for size in sizes)])
        + r" \\"
    )
    text.append(" & ".join(["", "", *["Cvge & Len"] * len(sizes)]) + r" \\")
    for g, interval, row_cells in table_rows(cells):
        is_first = interval == "intercept"
        figures = [
            f"{_with_error(cell.coverage, cell.coverage_mcse)} & {_with_error(cell.length, cell.length_mcse)}"
            for cell in row_cells.itertuples()
        ]
        text += [r"\hline"] * is_first + [
            " & ".join([f"${g}$" * is_first, _LABELS[interval], *figures]) + r" \\"
        ]
    return "\n".join([*text, r"\hline", r"\end{tabular}", r"\end{table}", ""])


def write_tables(cells: pd.DataFrame, folder: Path) -> None:
    for name, table in by_table(cells):
        write_csv(folder / f"table_{name}.csv", table, "%.6g")
        write_text(folder / f"table_{name}.tex", latex(table))
