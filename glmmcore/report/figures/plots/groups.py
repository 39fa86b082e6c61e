"""The figure that papers print: every cell type by group, or along a number, one column of a journal wide."""

import math
import textwrap
from collections.abc import Sequence
from string import ascii_uppercase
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
from glmmcore.abundance.testing.units import unit_of
from glmmcore.errors import DataError
from glmmcore.reading.text.spelling import counted, in_words
from glmmcore.report.figures import style
from glmmcore.report.figures.layout import (
    View,
    comparisons_in,
    group_pages,
    is_against_reference,
    main_view,
    panels_across,
    q_values,
)
from glmmcore.report.figures.plots.common import heading, jitter, mark_number, say_empty
from glmmcore.report.figures.plots.share_axis import share_axis
from glmmcore.report.prose import numbers
from glmmcore.report.prose.comparisons import label_of

BESIDE = 0.3  # how far the model's share stands to the right of its level
LETTER, LINE = 0.048, 0.1  # inches: the width of a letter of 6 points, and the height of a line of them
MOST_IN_COLUMN = 16  # levels


def plot_groups(
    analysis: Analysis,
    covariate: str | None = None,
    outcomes: Sequence[str] | None = None,
    page: int = 1,
    figure: Figure | None = None,
) -> Figure:
    """A panel for each cell type: its share in every sample, with the model's share and 95% interval.

    Shares are on a log-odds scale. A donor's samples are joined. The types with findings come first, and many
    types take several pages.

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
        A figure to draw on. By default, a new one is made.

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
        drawing = Groups(analysis, view, names)
        if figure is None:
            from matplotlib import pyplot

            figure = pyplot.figure(figsize=drawing.size, dpi=150, layout="constrained")
        drawing.draw(figure, which)
    return figure


class _Fit(NamedTuple):
    """The model along one line."""

    at: np.ndarray
    shares: np.ndarray  # the percentage and its two limits
    colour: str


class Groups:
    def __init__(self, analysis: Analysis, view: View, names: list[str]) -> None:
        self.analysis, self.view, self.levels = analysis, view, view.along.shown_levels
        self.panels = {name: analysis.shares(analysis.outcome(name), view.along, view.by) for name in names}
        # As few as keep the number of rows, so that the last row is not nearly empty.
        self.down = math.ceil(len(names) / panels_across(view))
        self.across = math.ceil(len(names) / self.down)
        self.width = style.COLUMN if len(self.levels) <= MOST_IN_COLUMN else style.WIDE
        self.inches = (self.width - 0.2) / self.across - 0.27  # of a panel
        # Against a reference or within a parent, types can have different samples, and so each its own n.
        self.has_one_n = len({tuple(each.index) for each in self.panels.values()}) == 1
        self.letter = analysis.letter
        self.room = int(self.inches / max(len(self.levels), 1) / LETTER)  # letters under a level
        self.is_named = all(map(self._fits_under, self.levels))
        sizes = [self._sizes(each) for each in self.panels.values()] if self.levels and not view.by else []
        self.is_sized = self.is_named and all(
            len(line) <= self.room for each in sizes for own in each for line in own
        )
        self.is_by_level = is_against_reference(analysis, view)
        self.is_starred = len(self.levels) > 2 and self.room < 9 and self.is_by_level
        self.colouring = view.by or self._colouring()

    def _colouring(self) -> Covariate | None:
        """Along a number, the donors are coloured by their group, if the question has one."""
        covariate = None if self.levels else grouping(self.analysis.study)
        is_useful = covariate and covariate.varies_by == "donor" and covariate in self.analysis.study.asked
        return covariate if covariate and is_useful and len(covariate.levels) <= len(style.GROUPS) else None

    def _fits_under(self, level: str) -> bool:
        lines = textwrap.wrap(in_words(level), max(self.room, 1), break_long_words=False)
        return len(lines) <= 3 and max(map(len, lines), default=0) <= self.room

    def _sizes(self, points: pd.DataFrame) -> list[list[str]]:
        """Repeated samples are not independent, so their donors are counted too."""
        sizes = points["value"].value_counts()
        donors = points.reset_index().groupby("value", observed=False)[DONOR].nunique()
        if (sizes[self.levels] > donors[self.levels]).any():
            return [[f"n = {sizes[each]}", counted(donors[each], "donor")] for each in self.levels]
        return [[f"n = {sizes[each]}"] for each in self.levels]

    def _title(self, name: str) -> str:
        return style.wrapped(in_words(name), int(self.inches / (1.15 * LETTER)), 4)

    @property
    def size(self) -> tuple[float, float]:
        titles = [self._title(name).count("\n") + 1 for name in self.panels]
        lines = sum(max(titles[at : at + self.across]) for at in range(0, len(titles), self.across))
        entries = self._entries()
        lines += math.ceil(sum(text.count("\n") + 1.2 for _, text in entries) / self._columns(entries))
        panel = 0.8 if self.down > 2 else 1.2 if len(titles) > 1 else 1.7
        return self.width, panel * self.down + LINE * lines + 0.6

    def draw(self, figure: Figure, which: str = "") -> None:
        analysis, view, q_of = self.analysis, self.view, q_values(self.analysis, self.view)
        grid = figure.add_gridspec(self.down, self.across)
        for at, (name, points) in enumerate(self.panels.items()):
            ax = figure.add_subplot(grid[at])
            ax.set_title(self._title(name), size=6.5, pad=2)
            if points.empty:
                say_empty(ax, "No cells")
                continue
            points, fits = points.assign(share=100 * points["events"] / points["cells"]), self._fits(name)
            every = np.hstack([each.shares for each in fits])
            ends = share_axis(ax, points["share"].to_numpy(), every, points["cells"].median())
            is_lowest = at + self.across >= len(self.panels)
            if self.levels:
                self._by_level(ax, points, fits, ends)
                self._label_levels(ax, points, is_lowest or not self.has_one_n)
            else:
                self._along_number(ax, points, fits, ends, is_lowest)
            self._write_q_values(ax, q_of.get(name, {}))
        bases = {analysis.outcome(name).base for name in self.panels}
        base = "its parent" if all(each.node for each in analysis.outcomes) else ""
        if len(bases) == 1:
            base = in_words(bases.pop())
        label = f"Share of {base}" if 0 < len(base) < 20 else "Share"
        figure.supylabel(style.plain(f"{label} (%, log-odds scale)"), size=7)
        title = f"By {view.along.name}{f' and {view.by.name}' if view.by else ''}{which}"
        figure.suptitle(style.wrapped(heading(analysis.study, title), 56, 3))
        entries = self._entries()
        figure.legend(
            *zip(*entries, strict=True),
            loc="outside lower center",
            ncols=self._columns(entries),
            fontsize=6,
            labelspacing=0.25,
        )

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
        self, ax: Axes, points: pd.DataFrame, fits: list[_Fit], ends: tuple[float, float], is_lowest: bool
    ) -> None:
        x, colours, along = points["value"].to_numpy(), self._colours(points), self.view.along
        spread = 0.3 * jitter(pd.factorize(points.index.get_level_values(0))[0]) if along.is_trend else 0
        _samples(ax, points.assign(value=x.round(9)), x + spread, colours, colours)
        for at, (share, lower, upper), colour in fits:
            ax.plot(at, share, color=colour, linewidth=1, zorder=4)
            ax.fill_between(
                at, *np.clip([lower, upper], *ends), color=colour, alpha=0.15, linewidth=0, zorder=3
            )
        mark_number(ax, along, x, 3)
        ax.tick_params(labelbottom=is_lowest or not along.is_trend)
        if is_lowest:
            unit = "" if unit_of(along) in along.name.lower() else f" ({unit_of(along)})"
            ax.set_xlabel(style.wrapped(along.name + unit, int(self.inches / LETTER), 3), size=6, labelpad=2)

    def _label_levels(self, ax: Axes, points: pd.DataFrame, is_shown: bool) -> None:
        """Names that do not fit stand in the legend, and a letter here."""
        labels = [
            style.wrapped(in_words(level), self.room, 3) if self.is_named else _key(at)
            for at, level in enumerate(self.levels)
        ]
        for at, lines in enumerate([] if self.view.by else self._sizes(points)):
            if self.is_sized:
                labels[at] = "\n".join([labels[at], *lines])
            elif not self.has_one_n and self.room >= 3:
                labels[at] += "\n" + lines[0].removeprefix("n = ")
        ax.set_xticks(range(len(labels)), labels if is_shown or not self.is_named else [""] * len(labels))
        ax.set_xlim(-0.5, len(labels) - 0.45)

    def _write_q_values(self, ax: Axes, q_of: dict[str | None, float]) -> None:
        for level, q_value in q_of.items():
            is_clear = q_value < self.analysis.fdr
            text = numbers.stated(self.letter, q_value, self.analysis.fdr)
            if self.is_starred:
                text = "*" if is_clear else ""
            x = 0.5
            if level is not None and len(self.levels) > 2:
                x = (self.levels.index(level) + 0.5) / (len(self.levels) + 0.05)
            ax.text(
                *(x, 1, text),
                transform=ax.transAxes,
                ha="center",
                va="top",
                size=8 if self.is_starred else 5.5,
                weight="bold" if is_clear else "normal",
                color="black" if is_clear else style.GREY,
            )

    def _entries(self) -> list[tuple[Artist, str]]:
        def point(colour: str) -> Line2D:
            return Line2D([], [], marker="o", linestyle="", color=colour, markersize=3)

        (_, along, by), first = self.view, next(iter(self.panels.values()))
        blank = Line2D([], [], linestyle="")
        entries: list[tuple[Artist, str]] = []
        if self.levels and not self.is_sized:
            for at, ((level, colour), sizes) in enumerate(
                zip(style.colours_of(along).items(), self._sizes(first), strict=True)
            ):
                key = "" if self.is_named else f"{_key(at)}: "
                size = f" ({' from '.join(sizes)})" if self.has_one_n else ""
                entries.append((blank if by else point(colour), f"{key}{in_words(level)}{size}"))
        elif not self.colouring:
            size = f" (n = {len(first.index.unique())})" if self.has_one_n and not self.levels else ""
            entries.append((point(style.GREY if self.levels else style.BLUE), f"A sample{size}"))
        if self.colouring:
            entries += [
                (point(colour), in_words(level)) for level, colour in style.colours_of(self.colouring).items()
            ]
        if along.varies_by != "donor":
            entries.append((Line2D([], [], color=style.GREY, linewidth=0.5), "A donor"))
        model = Line2D([], [], color="black", marker="D" if self.levels else "", markersize=2, linewidth=0.7)
        entries.append((model, "Model, with 95% CI"))
        start = f"* {self.letter} < {self.analysis.fdr:g}" if self.is_starred else f"{self.letter} is"
        comparisons = comparisons_in(self.analysis, self.view)
        if len(comparisons) > 1 and not self.is_by_level:
            kind = "the interaction's " if by else ""
            entries.append((blank, f"{start} the smallest of {kind}{len(comparisons)} comparisons"))
        elif by:
            entries.append((blank, f"{start} of the interaction"))
        elif comparisons and len(self.levels) > 2 and not self.is_by_level:
            entries.append((blank, f"{start} of {label_of(comparisons[0])}"))
        elif comparisons and len(self.levels) > 2:
            reference = (
                in_words(along.levels[0]) if self.is_named else _key(self.levels.index(along.levels[0]))
            )
            entries.append((blank, f"{start} against {reference}"))
        return [(handle, style.wrapped(text, 62, 3)) for handle, text in entries]

    def _columns(self, entries: list[tuple[Artist, str]]) -> int:
        longest = max(len(line) for _, text in entries for line in text.splitlines())
        return max(1, int((self.width - 0.1) / (longest * LETTER + 0.25)))


def _key(place: int) -> str:
    return ascii_uppercase[place] if place < len(ascii_uppercase) else str(place + 1)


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
