"""Writes the folder of the genes' figures, which `report/gene_pages.py` lists. Lengths are in inches."""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.gene_tables import LEADING_GENES
from glmmcore.parallel import in_processes
from glmmcore.report.figures import style
from glmmcore.report.figures.fonts import small_fonts
from glmmcore.report.figures.plots import genes, top_genes
from glmmcore.report.figures.plots.common import rows_height, title_height, wrapped_title
from glmmcore.report.gene_pages import GeneTest, drawn_tests

PANEL_WIDTH = 1.8  # so that four fill two columns of a journal


def write_gene_figures(analysis: Analysis, folder: Path, processes: int = 1) -> None:
    """Write each test's counts of significant genes, its volcano plots, and its top genes by sample."""
    folder.mkdir(parents=True, exist_ok=True)
    tasks: list[Callable[[], None]] = []
    for test in drawn_tests(analysis):
        tasks.append(partial(_write_counts, analysis, test, folder / test.counts_figure))
        for name, cell_types in test.volcano_pages.items():
            tasks.append(partial(_write_volcanoes, analysis, test, cell_types, folder / name))
        for name, cell_types in test.top_gene_pages.items():
            tasks.append(partial(_write_top_genes, analysis, test, cell_types, folder / name))
    with small_fonts():
        in_processes(lambda task: task(), tasks, processes)


def _write_counts(analysis: Analysis, test: GeneTest, stem: Path) -> None:
    width = style.figure_width(analysis.config)
    title = test.title(analysis)
    height = rows_height(len(test.summary)) + title_height(analysis.study, title, width - 0.2) + 0.75
    with style.figure(stem, width, height, svg=True) as figure:
        genes.draw_counts(analysis, test, figure.subplots())
        figure.suptitle(wrapped_title(analysis.study, title, width - 0.2))


def _write_volcanoes(analysis: Analysis, test: GeneTest, cell_types: list[str], stem: Path) -> None:
    """Write a page with a volcano plot for each of these types."""
    across = min(len(cell_types), 3)
    down = math.ceil(len(cell_types) / across)
    width = style.COLUMN if across == 1 else style.WIDE
    panel_height = 2.3 if across == 3 else 2.8
    title = test.title(analysis)
    height = down * panel_height + title_height(analysis.study, title, width - 0.2)
    tested = test.tested_genes(analysis)
    with style.figure(stem, width, height, svg=True) as figure:
        for number, cell_type in enumerate(cell_types, start=1):
            ax = figure.add_subplot(down, across, number)
            genes.draw_volcano(analysis, tested[tested["cell_type"] == cell_type], ax)
        figure.suptitle(wrapped_title(analysis.study, title, width - 0.2))


def _write_top_genes(analysis: Analysis, test: GeneTest, cell_types: list[str], stem: Path) -> None:
    """Write a page with a row for each of these types, and a panel for each of its most significant genes."""
    tested = test.tested_genes(analysis)
    significant = tested[tested["cell_type"].isin(cell_types) & (tested["q_value"] < analysis.fdr)]
    top = significant.groupby("cell_type").head(LEADING_GENES)
    across = max(top.groupby("cell_type").size().max(), 2)
    width = across * PANEL_WIDTH
    panels = top_genes.GenePanels(analysis, test.comparison, PANEL_WIDTH - 0.5)
    title = test.title(analysis)
    height = len(cell_types) * panels.height + title_height(analysis.study, title, width - 0.2) + 0.3
    with style.figure(stem, width, height, svg=True) as figure:
        grid = figure.add_gridspec(len(cell_types), across)
        for row, cell_type in enumerate(cell_types):
            for column, gene in enumerate(top[top["cell_type"] == cell_type].itertuples()):
                panels.draw(gene, figure.add_subplot(grid[row, column]), has_y_label=column == 0)
        panels.add_legend(figure)
        figure.suptitle(wrapped_title(analysis.study, title, width - 0.2))
