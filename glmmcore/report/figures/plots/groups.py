"""The figure that papers print: every cell type by group, or along a number."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from matplotlib import rc_context
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from scipy.special import expit

from glmmcore.abundance.analysis import BY, Analysis
from glmmcore.abundance.composition import grouping
from glmmcore.abundance.study import DONOR, Covariate
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.units import unit_of
from glmmcore.errors import DataError
from glmmcore.reading.text.spelling import counted
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import (
    View,
    comparisons_in,
    group_pages,
    is_linear,
    main_view,
    page_shape,
    q_values,
)
from glmmcore.report.figures.lettering import POINT, fitted, height_of, widest_word, width_of
from glmmcore.report.figures.plots import brackets
from glmmcore.report.figures.plots.brackets import Bracket
from glmmcore.report.figures.plots.common import (
    jitter,
    mark_number,
    proportion_of,
    say_empty,
    title_height,
    title_of,
    trend_labels,
)
from glmmcore.report.figures.plots.level_axis import LevelLabels, fits_flat, level_labels
from glmmcore.report.figures.plots.share_axis import linear_axis, logit_axis

BESIDE = 0.3  # how far the model's share stands to the right of its level
MOST_IN_COLUMN = 16  # levels
TALLEST_REPEATED = 0.37  # inches: taller names of groups stand only under the lowest panels
NAME_SIZES = (6.5, 6, 5.5)  # points
LEGEND_SIZE = 6


def plot_groups(
    analysis: Analysis,
    covariate: str | None = None,
    outcomes: Sequence[str] | None = None,
    page: int = 1,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each cell type: its share in every sample, with the model's share and 95% interval.

    A donor's samples are joined, and each significant comparison of two groups has a bracket with its
    q-value. The types with findings come first, and many types take several pages. The analysis's `names`,
    `figures.scale` and `figures.width` are followed.

    Parameters
    ----------
    analysis
        What `glmmcore.abundance.analyse` or `load` returned. Pass its `nodes` to draw the lineages.
    covariate
        The column to draw them by. By default, the question, which may be an interaction.
    outcomes
        The names of the outcomes to draw, in place of a page.
    page
        Which page to draw, from 1.
    figure
        A figure to draw on, which needs ``layout="constrained"``. By default, a new one is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> from glmmcore.report import plot_groups
    >>> plot_groups(simulated_analysis(), "group").axes[0].get_title("left")
    'B'
    """
    view = main_view(analysis) if covariate is None else View(covariate, analysis.covariate(covariate))
    if view is None:
        raise DataError("The analysis has no covariates, so there are no groups to draw.")
    pages, which = group_pages(analysis, view), ""
    if outcomes is not None:
        names = [
            analysis.outcome(name).name for name in ([outcomes] if isinstance(outcomes, str) else outcomes)
        ]
    elif page in range(1, len(pages) + 1):
        names, which = pages[page - 1], f", page {page} of {len(pages)}" if len(pages) > 1 else ""
    else:
        raise DataError(f"page={page!r} must be from 1 to {len(pages)}.")
    if not names:
        raise DataError("Name at least one outcome.")
    with rc_context(style.STYLE):
        drawing = Groups(analysis, view, names, which, figure.bbox.width / figure.dpi if figure else None)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=drawing.size, dpi=150, layout="constrained")
        drawing.draw(figure)
    return figure


class _Fit(NamedTuple):
    """The model along one line."""

    at: np.ndarray
    shares: np.ndarray  # the percentage and its two limits
    colour: str


class Groups:
    """One page of the figure. `which` ends its title, and `width` is in inches, in place of the config's."""

    def __init__(
        self, analysis: Analysis, view: View, outcomes: list[str], which: str = "", width: float | None = None
    ) -> None:
        self.analysis = analysis
        self.view = view
        self.levels = view.along.shown_levels
        self.colouring = view.by or self._colouring()
        self.comparisons = comparisons_in(analysis, view)
        self.panels = {
            name: analysis.shares(analysis.outcome(name), view.along, view.by) for name in outcomes
        }
        drawn_by = [analysis.names.of_covariate(one) for one in (view.along, view.by) if one]
        self.title = f"By {' and '.join(drawn_by)}{which}"

        # As few across as keep the number of rows, so that the last row is not nearly empty.
        self.down = math.ceil(len(outcomes) / page_shape(analysis, view)[1])
        self.across = math.ceil(len(outcomes) / self.down)
        is_crowded = len(self.levels) > MOST_IN_COLUMN
        self.width = width or (style.WIDE if is_crowded else style.figure_width(analysis.config))
        self.inches = max((self.width - 0.2) / self.across - 0.35, 0.3)  # of a panel
        self.slot = self.inches / max(len(self.levels), 1)  # of a level
        # The panels' titles are rather a little smaller than broken inside a word.
        widest = max(widest_word(analysis.names(name), 1) for name in outcomes)
        self.name_size = next((size for size in NAME_SIZES if size * widest <= self.inches), NAME_SIZES[-1])

        # Against a reference or within a parent, types can have different samples, and so each its own n.
        self.has_one_n = len({tuple(points.index) for points in self.panels.values()}) == 1
        self.labels, self.is_sized = self._level_labels()
        of_outcomes = q_values(analysis, view)
        self.brackets = {
            # A panel with long numbers on its axis is narrower than the usual one.
            name: brackets.stacked(self._brackets(of_outcomes.get(name, {})), self.inches - 0.08)
            for name in outcomes
        }

    def _colouring(self) -> Covariate | None:
        """Along a number, the donors are coloured by their group, if the question has one."""
        covariate = None if self.levels else grouping(self.analysis.study)
        is_useful = covariate and covariate.varies_by == "donor" and covariate in self.analysis.study.asked
        return covariate if covariate and is_useful and len(covariate.levels) <= len(style.GROUPS) else None

    def _sizes(self, points: pd.DataFrame) -> list[list[str]]:
        """Each level's n. Repeated samples are not independent, so their donors are counted too."""
        sizes = points["value"].value_counts()
        donors = points.reset_index().groupby("value", observed=False)[DONOR].nunique()
        if (sizes[self.levels] > donors[self.levels]).any():
            return [[f"n = {sizes[level]}", counted(donors[level], "donor")] for level in self.levels]
        return [[f"n = {sizes[level]}"] for level in self.levels]

    def _level_labels(self) -> tuple[dict[str, LevelLabels], bool]:
        """What stands under each panel, and whether it has the groups' sizes in full."""
        if self.view.along.is_trend:
            labels = trend_labels(self.analysis.names, self.view.along, self.inches)
            return dict.fromkeys(self.panels, labels), False
        if not self.levels:
            return {}, False
        names = [self.analysis.names(level) for level in self.levels]
        bare = level_labels(names, self.slot)
        if self.view.by:
            return dict.fromkeys(self.panels, bare), False
        sizes = {outcome: self._sizes(points) for outcome, points in self.panels.items()}
        lines = {line for of_panel in sizes.values() for of_level in of_panel for line in of_level}
        if not bare.rotation and all(fits_flat(line, self.slot, 1) for line in lines):
            return {outcome: _with_lines(bare, sizes[outcome]) for outcome in sizes}, True
        if self.has_one_n:  # which the legend gives
            return dict.fromkeys(self.panels, bare), False
        found = {}
        for outcome in self.panels:
            counts = self._samples_in_levels(outcome)
            if bare.rotation:
                texts = [f"{name} ({count})" for name, count in zip(names, counts, strict=True)]
                found[outcome] = level_labels(texts, self.slot)
            else:
                found[outcome] = _with_lines(bare, [[count] for count in counts])
        return found, False

    def _samples_in_levels(self, outcome: str) -> list[str]:
        return [str(count) for count in self.panels[outcome]["value"].value_counts()[self.levels]]

    def _labels_under(self, outcome: str) -> LevelLabels | None:
        """A panel's own labels. Tall names stand only in the rows that end a column."""
        labels = self.labels.get(outcome)
        ends_a_column = any(outcome in row and self._is_lowest(row[-1]) for row in self._rows)
        if labels is None or ends_a_column or labels.height <= TALLEST_REPEATED:
            return labels
        if self.has_one_n or self.view.by or not self.levels:
            return LevelLabels([""] * len(labels.texts), 0)
        counts = self._samples_in_levels(outcome)
        texts = [f"n = {count}" for count in counts]
        return level_labels(
            texts if all(fits_flat(text, self.slot, 1) for text in texts) else counts, self.slot
        )

    def _is_lowest(self, outcome: str) -> bool:
        return outcome in list(self.panels)[-self.across :]

    @property
    def _shows_every_q(self) -> bool:
        """Whether a panel has one comparison, of all that it shows, whose q-value then always stands."""
        return len(self.comparisons) == 1 and len(self.levels) <= 2

    def _brackets(self, of_comparisons: dict[Comparison, float]) -> list[Bracket]:
        analysis = self.analysis
        found = []
        for comparison, q_value in of_comparisons.items():
            is_significant = q_value < analysis.fdr
            if is_significant or self._shows_every_q:
                text = self._prefix(comparison) + numbers.stated(analysis.letter, q_value, analysis.fdr)
                text = fitted(text, max(self.inches, 0.6), brackets.SIZE, 6)
                found.append(
                    Bracket(text, self._ends(comparison) if is_significant else None, is_significant)
                )
        return found

    def _prefix(self, comparison: Comparison) -> str:
        """Which two lines an interaction compares, where there are more."""
        for covariate, level, against in comparison.sides:
            if covariate == self.view.by and len(covariate.levels) > 2 and level and against:
                return f"{self.analysis.names(level)} vs {self.analysis.names(against)}: "
        return ""

    def _ends(self, comparison: Comparison) -> tuple[float, float] | None:
        """Where the two groups of a comparison stand, as shares of the panel's width."""
        for covariate, level, against in comparison.sides:
            if covariate == self.view.along and level is not None and against is not None:
                left, right = sorted((self.levels.index(one) + 0.5) for one in (level, against))
                return left / len(self.levels), right / len(self.levels)
        return None

    def _name(self, outcome: str) -> str:
        return fitted(self.analysis.names(outcome), self.inches, self.name_size, 5)

    def _number_label(self) -> str:
        along = self.view.along
        name = self.analysis.names.of_covariate(along)
        unit = "" if unit_of(along) in name.lower() else f" ({unit_of(along)})"
        return fitted(name + unit, self.inches + 0.1, 6, 4)

    @property
    def _rows(self) -> list[list[str]]:
        outcomes = list(self.panels)
        return [outcomes[start : start + self.across] for start in range(0, len(outcomes), self.across)]

    def _brackets_height(self, row: list[str]) -> float:
        return max(brackets.stack_height(self.brackets[outcome]) for outcome in row)

    def _height_under(self, outcome: str) -> float:
        labels = self._labels_under(outcome)
        height = labels.height if labels else 0.1
        if not self.levels and self._is_lowest(outcome):
            height += height_of(self._number_label(), 6)
        return height

    @property
    def size(self) -> tuple[float, float]:
        """In inches, with room for all that stands over and under the panels."""
        panel = 0.62 if self.down > 2 else 1.0 if len(self.panels) > 1 else 1.5
        if self.width > style.COLUMN:
            panel *= 1.3
        height = title_height(self.analysis.study, self.title, self.width - 0.2) + 0.3
        for row in self._rows:
            names = max(height_of(self._name(outcome), self.name_size) for outcome in row)
            height += names + self._brackets_height(row) + panel + max(map(self._height_under, row)) + 0.16
        texts = [text for _, text in self._entries()]
        heights = sorted((height_of(text, LEGEND_SIZE) + 0.02 for text in texts), reverse=True)
        return self.width, height + sum(heights[:: self._columns(texts)])

    def draw(self, figure: Figure) -> None:
        grid = figure.add_gridspec(self.down, self.across)
        for down, row in enumerate(self._rows):
            for across, outcome in enumerate(row):
                ax = figure.add_subplot(grid[down, across])
                ax.set_title(
                    self._name(outcome), size=self.name_size, pad=3 + self._brackets_height(row) / POINT
                )
                self._draw_panel(ax, outcome)
        figure.supylabel(self._axis_name(figure.bbox.height / figure.dpi), size=7)
        figure.suptitle(title_of(self.analysis.study, self.title, self.width - 0.2))
        handles, texts = zip(*self._entries(), strict=True)
        figure.legend(
            handles,
            texts,
            loc="outside lower center",
            ncols=self._columns(texts),
            fontsize=LEGEND_SIZE,
            labelspacing=0.25,
        )

    def _draw_panel(self, ax: Axes, outcome: str) -> None:
        points = self.panels[outcome]
        if points.empty:
            say_empty(ax, "No cells")
            return
        points = points.assign(share=100 * points["events"] / points["cells"])
        fits = self._fits(outcome)
        modelled = np.hstack([fit.shares for fit in fits])
        if is_linear(self.analysis.config):
            ends = linear_axis(ax, points["share"].to_numpy(), modelled)
        else:
            ends = logit_axis(ax, points["share"].to_numpy(), modelled, points["cells"].median())
        if self.levels:
            self._by_level(ax, points, fits, ends)
        else:
            self._along_number(ax, points, fits, ends)
        if labels := self._labels_under(outcome):
            labels.put_on(ax)
            ax.set_xlim(-0.5, len(labels.texts) - 0.5)
        else:
            mark_number(ax, points["value"].to_numpy(), 3)
        if not self.levels and self._is_lowest(outcome):
            ax.set_xlabel(self._number_label(), size=6, labelpad=2)
        brackets.draw_brackets(ax, self.brackets[outcome])

    def _axis_name(self, inches: float) -> str:
        analysis = self.analysis
        unit = "%" if is_linear(analysis.config) else "%, log-odds scale"
        names = {proportion_of(analysis.names, analysis.outcome(name)) for name in self.panels}
        is_of_parents = all(outcome.node for outcome in analysis.outcomes)
        name = (
            names.pop() if len(names) == 1 else "Proportion of its parent" if is_of_parents else "Proportion"
        )
        if width_of(f"{name} ({unit})", 7) > inches - 0.1:
            name = "Proportion"
        return fitted(f"{name} ({unit})", inches, 7)

    def _fits(self, name: str) -> list[_Fit]:
        curve, by = self.analysis.curve(name, self.view.name), self.view.by
        lines = (
            [(curve[curve["level"] == level], colour) for level, colour in style.colours_of(by).items()]
            if by
            else [(curve, "black")]
        )
        fits = []
        for rows, colour in lines:
            at = rows["at"].to_numpy()
            if self.levels:
                at = np.array([self.levels.index(self.view.along.levels[int(each)]) for each in at])
            fits.append(_Fit(at, 100 * expit(rows[["estimate", "lower", "upper"]].to_numpy().T), colour))
        return fits

    def _colours(self, points: pd.DataFrame) -> np.ndarray:
        covariate = self.colouring or self.view.along
        if self.view.by:
            levels = points.index.get_level_values(BY)
        elif self.colouring:
            of_donors = self.analysis.study.cells.groupby(DONOR, observed=True)[covariate.column].first()
            levels = of_donors[points.index.get_level_values(0)]
        elif self.levels:
            levels = points["value"]
        else:
            return np.full(len(points), style.BLUE)
        return np.array([*map(style.colours_of(covariate).get, levels)])

    def _by_level(self, ax: Axes, points: pd.DataFrame, fits: list[_Fit], ends: tuple[float, float]) -> None:
        by, colours, width = self.view.by, self._colours(points), 0.9 / len(fits) if self.view.by else 1.0
        offsets = (np.arange(len(fits)) - (len(fits) - 1) / 2) * width
        x = pd.Index(self.levels).get_indexer(points["value"]).astype(float)
        if by:
            x += offsets[pd.Index(by.shown_levels).get_indexer(points.index.get_level_values(BY))]
        x += width * (0.36 * jitter(pd.factorize(points.index.get_level_values(0))[0]) - 0.08)
        _samples(ax, points, x, colours, colours if by else None)
        for (at, (share, lower, upper), _), offset in zip(fits, offsets, strict=True):
            at = at + offset + BESIDE * width
            ax.vlines(
                at, np.maximum(lower, ends[0]), np.minimum(upper, ends[1]), "black", linewidth=0.7, zorder=3
            )
            ax.plot(at, share, "D", color="black", markersize=2, zorder=4)
            for end, is_cut, marker in (
                (ends[0], lower < ends[0] - 1e-9, "v"),
                (ends[1], upper > ends[1] + 1e-9, "^"),
            ):
                if is_cut.any():
                    ax.plot(
                        at[is_cut], [end] * is_cut.sum(), f"k{marker}", ms=2.2, mfc="white", mew=0.5, zorder=4
                    )

    def _along_number(
        self, ax: Axes, points: pd.DataFrame, fits: list[_Fit], ends: tuple[float, float]
    ) -> None:
        x = points["value"].to_numpy()
        colours = self._colours(points)
        along = self.view.along
        spread = 0.3 * jitter(pd.factorize(points.index.get_level_values(0))[0]) if along.is_trend else 0
        _samples(ax, points.assign(value=x.round(9)), x + spread, colours, colours)
        for at, (share, lower, upper), colour in fits:
            ax.plot(at, share, color=colour, linewidth=1, zorder=4)
            ax.fill_between(
                at, *np.clip([lower, upper], *ends), color=colour, alpha=0.15, linewidth=0, zorder=3
            )

    def _entries(self) -> list[tuple[Artist, str]]:
        """The legend's handles, each with its text."""

        def point(colour: str) -> Line2D:
            return Line2D([], [], marker="o", linestyle="", color=colour, markersize=3)

        _, along, by = self.view
        names = self.analysis.names
        first = next(iter(self.panels.values()))
        blank = Line2D([], [], linestyle="")
        entries: list[tuple[Artist, str]] = []
        if self.levels and self.has_one_n and not self.is_sized:
            for (level, colour), sizes in zip(
                style.colours_of(along).items(), self._sizes(first), strict=True
            ):
                entries.append((blank if by else point(colour), f"{names(level)} ({' from '.join(sizes)})"))
        elif not self.colouring:
            size = f" (n = {len(first.index.unique())})" if self.has_one_n and not self.levels else ""
            if self.levels and not self.is_sized:
                size = " (counted on the axis)"
            entries.append((point(style.GREY if self.levels else style.BLUE), f"A sample{size}"))
        if self.colouring:
            colours = style.colours_of(self.colouring)
            entries += [(point(colour), names(level)) for level, colour in colours.items()]
        if along.varies_by != "donor":
            entries.append((Line2D([], [], color=style.GREY, linewidth=0.5), "A donor"))
        model = Line2D([], [], color="black", marker="D" if self.levels else "", markersize=2, linewidth=0.7)
        entries.append((model, "Model, with 95% CI"))
        entries += [(blank, note) for note in self._notes_on_q()]
        return [(handle, fitted(text, self.width - 0.5, LEGEND_SIZE, 4)) for handle, text in entries]

    def _notes_on_q(self) -> list[str]:
        """What the q-values are of, and which were left off, where the panels do not show it."""
        if not self.comparisons:
            return []
        analysis = self.analysis
        first = self.comparisons[0]
        notes = []
        if self.view.by:
            notes.append(f"{analysis.letter} is of the interaction")
        if first.averaged_over:
            partners = " and ".join(analysis.names.of_covariate(one) for one in first.averaged_over)
            notes.append(f"{analysis.letter} is averaged over {partners}")
        if self._shows_every_q:
            return notes
        among = f"of {len(self.comparisons)} comparisons"
        if len(self.comparisons) == 1 and not self.view.by:
            among = first.worded(analysis.names)
        elif not (self.view.by or self.view.along.pairs) and self.levels:
            among = f"against {analysis.names(self.view.along.levels[0])}"
        return [*notes, f"Only {analysis.letter} < {analysis.fdr:g} is shown ({among})"]

    def _columns(self, texts: Sequence[str]) -> int:
        longest = max(width_of(text, LEGEND_SIZE) for text in texts)
        return max(1, int((self.width - 0.1) / (longest + 0.28)))


def _with_lines(labels: LevelLabels, lines: list[list[str]]) -> LevelLabels:
    """Flat labels, each with these further lines."""
    return LevelLabels(["\n".join([text, *more]) for text, more in zip(labels.texts, lines, strict=True)], 0)


def _samples(
    ax: Axes, points: pd.DataFrame, x: np.ndarray, colours: np.ndarray, of_lines: np.ndarray | None
) -> None:
    """With a line for each donor. Several samples of a donor at one value are joined at their mean."""
    y = points["share"].to_numpy()
    table = pd.DataFrame({"donor": points.index.get_level_values(0), "value": points["value"].to_numpy()})
    table = table.assign(x=x, y=y, row=range(len(x)))
    if BY in points.index.names:
        table["donor"] = table.groupby(["donor", points.index.get_level_values(BY)], observed=True).ngroup()
    means = table.groupby(["donor", "value"], observed=True).agg({"x": "mean", "y": "mean", "row": "first"})
    lines = np.split(means.to_numpy(), np.flatnonzero(np.diff(means.index.codes[0])) + 1)
    lines = [each[each[:, 0].argsort()] for each in lines if len(each) > 1]
    own = style.GREY if of_lines is None else [of_lines[int(each[0, 2])] for each in lines]
    alpha = 0.45 if len(lines) < 25 else 0.22
    joins = LineCollection(
        [each[:, :2] for each in lines], colors=own, linewidths=0.35, alpha=alpha, zorder=1
    )
    ax.add_collection(joins, autolim=False)
    size = 2.6 if len(x) < 40 else 1.7 if len(x) < 300 else 1
    for colour in dict.fromkeys(colours):  # points of one colour are drawn much faster
        rows = colours == colour
        ax.plot(x[rows], y[rows], "o", color=colour, markersize=size, markeredgewidth=0, alpha=0.85, zorder=2)
