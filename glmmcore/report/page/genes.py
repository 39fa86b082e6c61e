"""The values that `templates/genes.html` shows. They are capped, so that the page can be sent by email."""

from pathlib import Path
from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.report.gene_pages import GeneTest, drawn_tests, gene_tests

MOST_ROWS = 4000  # of the table, which come to about 1.5 MB
MOST_BYTES = 7_000_000  # of the figures' files, which take about half as much in the page


def genes_section(analysis: Analysis, figures: Path) -> dict[str, Any] | None:
    """Return the tests, the figures that fit in the page and the rows of its table; or None without genes."""
    if analysis.gene_results is None:
        return None
    all_tests = gene_tests(analysis)
    drawn = drawn_tests(analysis)
    figure_names = _figures_by_priority(drawn)
    shown_figures = _within_budget(figure_names, figures / "genes")
    tested = analysis.genes.dropna(subset="p_value")
    rows = _strongest_rows(tested, analysis.fdr)
    return {
        "all_tests": all_tests,
        "drawn_tests": drawn,
        "has_undrawn_tests": sum(test.summary["tested"].any() for test in all_tests) > len(drawn),
        "titles": {(test.comparison.label, test.subgroup): test.title(analysis) for test in all_tests},
        "shown_figures": shown_figures,
        "hidden_figure_count": len(figure_names) - len(shown_figures),
        "top_figure": _top_figure(drawn[0]) if drawn else None,
        "rows": list(rows.itertuples()),
        "tested_count": len(tested),
        "significant_count": int((tested["q_value"] < analysis.fdr).sum()),
        "significant_row_count": int((rows["q_value"] < analysis.fdr).sum()),
        "summary_has_remarks": bool((analysis.gene_summary["reason"] != "").any()),
        "rows_have_remarks": bool((rows["reason"] != "").any()),
        "notes": analysis.gene_results.notes,
    }


def _figures_by_priority(tests: list[GeneTest]) -> list[str]:
    """Return the figures' names, with every test's first page of each kind before any test's second."""
    figures = []
    for test in tests:
        for kind, names in enumerate(([test.counts_figure], test.volcano_pages, test.top_gene_pages)):
            figures += [(page, kind, name) for page, name in enumerate(names)]
    figures.sort(key=lambda figure: figure[:2])
    return [name for _, _, name in figures]


def _within_budget(names: list[str], folder: Path) -> set[str]:
    """Return the first of these figures, as many as fit in MOST_BYTES."""
    shown = set()
    total_bytes = 0
    for name in names:
        total_bytes += (folder / f"{name}.png").stat().st_size
        if total_bytes <= MOST_BYTES:
            shown.add(name)
    return shown


def _top_figure(test: GeneTest) -> str:
    """Return the figure for the top of a study of genes alone: one type's volcano, or several types' bars."""
    if len(test.summary) == 1 and test.volcano_pages:
        return next(iter(test.volcano_pages))
    return test.counts_figure


def _strongest_rows(tested: pd.DataFrame, fdr: float) -> pd.DataFrame:
    """Return at most MOST_ROWS of the tested genes, sorted by q-value.

    The significant ones are chosen first. Each type, comparison and subgroup gives its next best in turn.
    """
    ranked = tested.assign(
        rank=tested.groupby(["cell_type", "comparison", "subgroup"]).cumcount(),
        is_not_significant=tested["q_value"] >= fdr,
    )
    chosen = ranked.sort_values(["is_not_significant", "rank"]).head(MOST_ROWS)
    return chosen.sort_values(["q_value", "p_value"], kind="stable")
