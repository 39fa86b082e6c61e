"""The tree of lineages or gates, with each node's effect within its parent."""

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.lines import Line2D

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.errors import DataError, nearest
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import rows_of, tree_terms
from glmmcore.report.figures.lettering import fitted
from glmmcore.report.figures.plots.common import ROW, colour_limit, room_of, title_height, title_of

MOST_ROWS = 300  # beyond which the finest levels are left off, but for their findings
INDENT = 0.16  # inches


def _comparison(analysis: Analysis, term: str) -> Comparison:
    """The question's comparison by that name, or else the term."""
    known = {comparison.term: comparison for comparison in (*analysis.terms, *analysis.question)}
    if term not in known:
        raise DataError(f"There is no term {term!r}. Nearest: {nearest(term, known)}.")
    return known[term]


def _rows(analysis: Analysis, term: str) -> list[tuple[Outcome, int]]:
    """Each node with its depth, every parent before its children."""
    assert analysis.nodes
    nodes = analysis.nodes.outcomes
    names, parents = {each.node for each in nodes}, {each.parent for each in nodes}
    q_values = rows_of(analysis.nodes, _comparison(analysis, term))["q_value"]
    clear = {node.node for node in nodes if q_values[node.name] < analysis.fdr}

    def below(node: Outcome, depth: int) -> list[tuple[Outcome, int]]:
        return [
            (node, depth),
            *(row for each in nodes if each.parent == node.node for row in below(each, depth + 1)),
        ]

    rows = [row for each in nodes if each.parent not in names for row in below(each, 0)]
    if len(rows) > MOST_ROWS:
        rows = [row for row in rows if row[0].node in parents | clear]
    return rows[:MOST_ROWS]


def lineages_size(analysis: Analysis, term: str) -> tuple[float, float]:
    width = style.figure_width(analysis.config)
    title = title_height(analysis.study, _comparison(analysis, term).worded(analysis.names), width - 0.2)
    return width, max(len(_rows(analysis, term)) * ROW, 1.3) + title + 0.96


def plot_lineages(analysis: Analysis, term: str | None = None, ax: Axes | None = None) -> Axes:
    """The tree, with each node coloured by its odds ratio as a share of its parent. A ring marks a finding.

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
    term = term or tree_terms(analysis)[0]
    comparison = _comparison(analysis, term)
    rows = _rows(analysis, term)
    table = rows_of(analysis.nodes, comparison).loc[[node.name for node, _ in rows]]
    estimates = table["estimate"].to_numpy()
    is_clear = (table["q_value"] < analysis.fdr).to_numpy()
    followers = {name for name, own, *_ in analysis.followers if own == term}
    if "made_room_for" in table:  # as the question's comparisons have
        followers = set(table.index[table["made_room_for"] != ""])
    has_followed = np.array([each.name in followers for each, _ in rows])
    # A few huge effects must not leave all the others white.
    sizes = np.abs(estimates[np.isfinite(estimates)])
    limit = colour_limit(np.quantile(sizes, 0.9) if sizes.size else 0)
    scale = ScalarMappable(Normalize(-limit, limit), colormaps["RdBu_r"].with_extremes(bad="#BBBBBB"))
    x, y = INDENT * (1 + np.array([depth for _, depth in rows])), np.arange(len(rows))
    with style.axes(ax, *lineages_size(analysis, term)) as ax:
        place = {each.node: at for at, (each, _) in enumerate(rows)}
        branches = [
            [(x[at] - INDENT, place.get(each.parent, -0.6)), (x[at] - INDENT, at), (x[at], at)]
            for at, (each, _) in enumerate(rows)
        ]
        ax.add_collection(LineCollection(branches, colors="#999999", linewidths=0.5, zorder=1))
        ax.scatter(
            *(x, y, 36, scale.to_rgba(np.clip(estimates, -limit, limit))),
            edgecolors=np.where(is_clear & ~has_followed, "black", "#999999").tolist(),
            linewidths=np.where(is_clear, 1.1, 0.3).tolist(),
            zorder=2,
        )
        for at, (each, _) in enumerate(rows):
            # There is room for an odds ratio, and for bold letters, which are wider.
            text = fitted(analysis.names(each.node), (room_of(ax) - 0.6 - x[at]) / 1.15, 6)
            if is_clear[at] and np.isfinite(estimates[at]):
                text += f"  {numbers.odds_ratio(estimates[at])}"
            weight = "bold" if is_clear[at] and not has_followed[at] else "normal"
            ax.text(x[at] + 0.08, at, text, size=6, va="center", weight=weight, in_layout=False)
        ax.set(xlim=(-0.05, room_of(ax) - 0.1), ylim=(len(rows) - 0.4, -0.7))
        ax.set_axis_off()
        ax.set_title(title_of(analysis.study, comparison.worded(analysis.names), room_of(ax) - 0.2), pad=14)
        rings = {f"q < {analysis.fdr:g}": "black"}
        if followers:
            rings["The same, but it may only have made room"] = "#999999"
        handles = [
            Line2D([], [], ls="", marker="o", ms=5, mfc="white", mec=each, mew=1.1) for each in rings.values()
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
        if not comparison.is_curve:
            height = ax.figure.bbox.height / ax.figure.dpi
            bar = ax.figure.colorbar(
                scale,
                ax=ax,
                location="bottom",
                extend="both",
                shrink=min(2.1 / room_of(ax), 1),
                pad=0.05 / height,
            )
            bar.set_ticks([-limit, 0, limit], labels=[f"{np.exp(each):.3g}" for each in (-limit, 0, limit)])
            bar.set_label("Odds ratio within the parent (grey: none)", size=6)
        return ax
