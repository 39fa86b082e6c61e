"""The tree of lineages or gates, with each node's effect within its parent."""

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.errors import DataError, closest_names
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import question_terms, results_of
from glmmcore.report.figures.lettering import fit_text
from glmmcore.report.figures.plots.common import (
    ROW_HEIGHT,
    available_width,
    colour_limit,
    title_height,
    wrapped_title,
)

MOST_ROWS = 300  # a rule of thumb: a larger tree loses its non-significant leaves, and is then cut short
INDENT = 0.16  # inches, for each level of the tree
BRANCH_GREY = "#999999"


def _comparison(analysis: Analysis, term: str) -> Comparison:
    """Return the question's comparison with this `term`, or else the model's own term of that name."""
    known = {comparison.term: comparison for comparison in (*analysis.terms, *analysis.question)}
    if term not in known:
        raise DataError(f"There is no term {term!r}. Nearest: {closest_names(term, known)}.")
    return known[term]


def _rows(analysis: Analysis, term: str) -> list[tuple[Outcome, int]]:
    """Return at most MOST_ROWS nodes, each with its depth in the tree, every parent before its children."""
    assert analysis.nodes
    nodes = analysis.nodes.outcomes

    def subtree(root: Outcome, depth: int) -> list[tuple[Outcome, int]]:
        rows = [(root, depth)]
        for node in nodes:
            if node.parent == root.node:
                rows += subtree(node, depth + 1)
        return rows

    names = {node.node for node in nodes}
    rows = [row for node in nodes if node.parent not in names for row in subtree(node, 0)]
    if len(rows) > MOST_ROWS:
        q_values = results_of(analysis.nodes, _comparison(analysis, term))["q_value"]
        significant = {node.node for node in nodes if q_values[node.name] < analysis.fdr}
        kept = significant | {node.parent for node in nodes}
        rows = [(node, depth) for node, depth in rows if node.node in kept]
    return rows[:MOST_ROWS]


def lineages_size(analysis: Analysis, term: str) -> tuple[float, float]:
    width = style.figure_width(analysis.config)
    title = title_height(analysis.study, _comparison(analysis, term).label_with(analysis.names), width - 0.2)
    return width, max(len(_rows(analysis, term)) * ROW_HEIGHT, 1.3) + title + 0.96


def plot_lineages(analysis: Analysis, term: str | None = None, ax: Axes | None = None) -> Axes:
    """The tree, with each node coloured by the odds ratio of its share of its parent.

    A black ring marks a significant node. The ring is grey if a sibling's opposite change may explain it.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` or `load` returned, for a study with `lineages` or `parents`.
    term
        As the table `lineages` spells it. By default, the first of the question.
    ax
        Axes to draw on. By default, a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> from glmmcore.abundance import analyse
    >>> from glmmcore.examples import simulated_counts
    >>> from glmmcore.report import plot_lineages
    >>> counts = simulated_counts().melt(["donor", "group", "age"], var_name="type", value_name="n")
    >>> counts["lineage"] = counts["type"].map({"B": "B", "NK": "T/NK", "T": "T/NK"})
    >>> roles = {"donor": "donor", "cell_type": "type", "count": "n"}
    >>> ax = plot_lineages(analyse(counts, **roles, covariates="group", lineages="lineage"))
    """
    if analysis.lineages.empty or not analysis.nodes:
        raise DataError(
            "The analysis has no tree to draw. It needs a covariate, and `lineages` or `parents`."
        )
    term = term or question_terms(analysis)[0]
    comparison = _comparison(analysis, term)
    rows = _rows(analysis, term)
    nodes = [node for node, _ in rows]
    table = results_of(analysis.nodes, comparison).loc[[node.name for node in nodes]]
    estimates = table["estimate"].to_numpy()
    is_significant = (table["q_value"] < analysis.fdr).to_numpy()
    explained = _explained_by_siblings(analysis, term, table)
    is_emphasised = is_significant & ~np.array([node.name in explained for node in nodes])

    # A few huge effects must not leave all the others white.
    magnitudes = np.abs(estimates[np.isfinite(estimates)])
    limit = colour_limit(np.quantile(magnitudes, 0.9) if magnitudes.size else 0)
    scale = ScalarMappable(Normalize(-limit, limit), colormaps["RdBu_r"].with_extremes(bad=style.LIGHT_GREY))
    x = INDENT * (1 + np.array([depth for _, depth in rows]))

    with style.axes(ax, *lineages_size(analysis, term)) as ax:
        _draw_branches(ax, nodes, x)
        ax.scatter(
            x,
            np.arange(len(nodes)),
            36,
            scale.to_rgba(np.clip(estimates, -limit, limit)),
            edgecolors=np.where(is_emphasised, "black", BRANCH_GREY).tolist(),
            linewidths=np.where(is_significant, 1.1, 0.3).tolist(),
            zorder=2,
        )
        for row, node in enumerate(nodes):
            # There is room for an odds ratio, and for bold letters, which are wider.
            text = fit_text(analysis.names(node.node), (available_width(ax) - 0.6 - x[row]) / 1.15, 6)
            if is_significant[row] and np.isfinite(estimates[row]):
                text += f"  {numbers.odds_ratio(estimates[row])}"
            weight = "bold" if is_emphasised[row] else "normal"
            ax.text(x[row] + 0.08, row, text, size=6, va="center", weight=weight, in_layout=False)
        ax.set(xlim=(-0.05, available_width(ax) - 0.1), ylim=(len(nodes) - 0.4, -0.7))
        ax.set_axis_off()
        ax.set_title(
            wrapped_title(analysis.study, comparison.label_with(analysis.names), available_width(ax) - 0.2),
            pad=14,
        )
        _draw_legend(ax, analysis.fdr, has_explained=bool(explained))
        if not comparison.is_curve:
            _draw_colour_bar(ax, scale, limit)
        return ax


def _explained_by_siblings(analysis: Analysis, term: str, table: pd.DataFrame) -> set[str]:
    """Return the nodes whose change may only reflect a sibling's opposite one."""
    if "made_room_for" in table:  # as the rows of the question's comparisons have
        return set(table.index[table["made_room_for"] != ""])
    return {name for name, its_term, *_ in analysis.followers if its_term == term}


def _draw_branches(ax: Axes, nodes: list[Outcome], x: np.ndarray) -> None:
    """Draw an elbow from each node's parent to the node. Those of the top level start above the first row."""
    row_of = {node.node: row for row, node in enumerate(nodes)}
    branches = [
        [(x[row] - INDENT, row_of.get(node.parent, -0.6)), (x[row] - INDENT, row), (x[row], row)]
        for row, node in enumerate(nodes)
    ]
    ax.add_collection(LineCollection(branches, colors=BRANCH_GREY, linewidths=0.5, zorder=1))


def _draw_legend(ax: Axes, fdr: float, has_explained: bool) -> None:
    """Draw the key to the black rings, and to the grey ones if there are any."""
    rings = {f"q < {fdr:g}": "black"}
    if has_explained:
        rings["The same, but it may only have made room"] = BRANCH_GREY
    handles = [
        Line2D([], [], ls="", marker="o", ms=5, mfc="white", mec=colour, mew=1.1) for colour in rings.values()
    ]
    ax.legend(
        handles,
        list(rings),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=2,
        fontsize=6,
        borderpad=0,
        borderaxespad=0.1,
    )


def _draw_colour_bar(ax: Axes, scale: ScalarMappable, limit: float) -> None:
    height = ax.figure.bbox.height / ax.figure.dpi
    shrink = min(2.1 / available_width(ax), 1)
    bar = ax.figure.colorbar(scale, ax=ax, location="bottom", extend="both", shrink=shrink, pad=0.05 / height)
    ticks = [-limit, 0, limit]
    bar.set_ticks(ticks, labels=[f"{np.exp(tick):.3g}" for tick in ticks])
    bar.set_label("Odds ratio within the parent (grey: none)", size=6)
