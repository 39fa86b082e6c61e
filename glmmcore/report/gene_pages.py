"""Which figures of genes there are, and which cell types each holds.

Both the figures and the HTML page need this, and the page does without matplotlib.
"""

from typing import NamedTuple

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.report.figures.layout import file_stems

# Rules of thumb, which keep a figure to about a printed page and the figures few. The tables have everything.
VOLCANOES_PER_PAGE = 12
TOP_GENE_ROWS_PER_PAGE = 6  # each is a cell type
MOST_DRAWN_TESTS = 12


class GeneTest(NamedTuple):
    """The test of all genes in one comparison of the question, in the whole study or in one subgroup."""

    comparison: Comparison
    subgroup: str  # empty for the whole study
    stem: str  # the part of its files' names that tells it from the other tests
    summary: pd.DataFrame  # its rows of `gene_summary`, the type with most significant genes first

    def title(self, analysis: Analysis) -> str:
        label = self.comparison.label_with(analysis.names)
        if not self.subgroup:
            return label
        by_name = analysis.names.of_covariate(analysis.covariate(analysis.study.by))
        return f"{label}, where {by_name} is {analysis.names(self.subgroup)}"

    def tested_genes(self, analysis: Analysis) -> pd.DataFrame:
        """Return its rows of `genes` that have a p-value. Each type's strongest evidence comes first."""
        genes = analysis.genes
        is_its_row = (genes["comparison"] == self.comparison.label) & (genes["subgroup"] == self.subgroup)
        return genes[is_its_row & genes["p_value"].notna()]

    @property
    def counts_figure(self) -> str:
        """The file name of the bars that count each type's significant genes."""
        return f"counts_{self.stem}"

    @property
    def volcano_pages(self) -> dict[str, list[str]]:
        """The cell types on each page of volcano plots, by file name."""
        if self.comparison.is_curve:  # which has no single fold change
            return {}
        cell_types = self.summary.loc[self.summary["tested"] > 0, "cell_type"]
        return _paginate(f"volcano_{self.stem}", list(cell_types), VOLCANOES_PER_PAGE)

    @property
    def top_gene_pages(self) -> dict[str, list[str]]:
        """The cell types on each page that shows the most significant genes by sample, by file name."""
        if self.subgroup or not self.comparison.sides:  # a user's contrast has no covariate to draw along
            return {}
        cell_types = self.summary.loc[self.summary["significant"] > 0, "cell_type"]
        return _paginate(f"leading_{self.stem}", list(cell_types), TOP_GENE_ROWS_PER_PAGE)


def gene_tests(analysis: Analysis) -> list[GeneTest]:
    """Return every comparison in the whole study, and then each within the subgroups."""
    summary = analysis.gene_summary
    keys = [
        (comparison, subgroup)
        for subgroup in summary["subgroup"].unique()
        for comparison in analysis.question
    ]
    stems = file_stems([f"{comparison.term} {subgroup}" for comparison, subgroup in keys])
    tests = []
    for comparison, subgroup in keys:
        rows = summary[(summary["comparison"] == comparison.label) & (summary["subgroup"] == subgroup)]
        rows = rows.sort_values("significant", ascending=False, kind="stable")
        if len(rows):
            tests.append(GeneTest(comparison, subgroup, stems[f"{comparison.term} {subgroup}"], rows))
    return tests


def drawn_tests(analysis: Analysis) -> list[GeneTest]:
    """Return the tests that get figures: the first few in which any gene was tested."""
    return [test for test in gene_tests(analysis) if test.summary["tested"].any()][:MOST_DRAWN_TESTS]


def _paginate(stem: str, cell_types: list[str], per_page: int) -> dict[str, list[str]]:
    """Return the cell types in pages, by the file names STEM_1, STEM_2 and so on."""
    starts = range(0, len(cell_types), per_page)
    return {
        f"{stem}_{page}": cell_types[start : start + per_page] for page, start in enumerate(starts, start=1)
    }
