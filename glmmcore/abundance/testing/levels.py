"""What the tables show of each covariate beyond its coefficients: marginal means, and pairwise differences.

The means are the log odds at each level of a factor, and at points along a number. All are for a donor whose
random effect is zero, averaged over the other covariates.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.limits import MAX_LEVELS_IN_PAIRS, MAX_TERMS
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import ComparedCovariate, Comparison
from glmmcore.abundance.testing.contrasts import Coding, Contrast, coding, difference
from glmmcore.abundance.testing.regressors import Regressors, column_keys, spline_column

# The points at which a fit is drawn. These are rules of thumb: enough to look smooth, and each is a contrast.
POINTS_OF_LINE = 13
POINTS_OF_CURVE = 49
# An interaction that would need more lines is not drawn. A rule of thumb for what a reader can tell apart.
MOST_LINES = 10


class MarginalMean(NamedTuple):
    """One point of a figure. The first three fields are columns of the tables `groups` and `curves`."""

    covariate: str  # or the name of an interaction
    at: float  # on the horizontal axis: a number in the user's units, or a level's position
    level: str  # of the factor; or of an interaction's second covariate, which gets a line for each
    comparison: Comparison  # whose estimate is the log odds there


class _Line(NamedTuple):
    """One line of a figure."""

    name: str  # of the covariate or interaction
    axis: Covariate
    by: Covariate | None = None  # an interaction's second covariate
    level: str = ""  # of `by`


def level_means(regressors: Regressors) -> list[MarginalMean]:
    """The log odds at each level of each factor."""
    means = []
    for covariate in regressors.covariates:
        for position, level in enumerate(covariate.levels):
            contrast = Contrast(at={covariate.column: coding(covariate, level)})
            comparison = Comparison("groups", f"{covariate.column}[{position}]", (contrast,))
            means.append(MarginalMean(covariate.column, position, level, comparison))
    return means


def level_pairs(covariates: Sequence[Covariate]) -> list[Comparison]:
    """Each later level of these factors against each earlier one. Numbers are skipped.

    A factor with more than MAX_LEVELS_IN_PAIRS levels has only each level against the reference.
    """
    factors = [covariate for covariate in covariates if covariate.levels]
    pairs = []
    for factor in factors:
        for against, level in _value_pairs(factor):
            contrast = Contrast({factor.column: difference(factor, level, against)})
            term = f"{factor.column}[{level} vs {against}]"
            side = ComparedCovariate(factor, str(level), str(against))
            pairs.append(Comparison("pairs", term, (contrast,), factor=factor.column, sides=(side,)))
    return pairs


def curve_points(regressors: Regressors) -> list[MarginalMean]:
    """The log odds along each number, and along each line of the question's interactions.

    Their confidence band is the model's own, since a robust one would be too ragged to draw.
    """
    means: list[MarginalMean] = []
    for name, axis, by, level in _lines(regressors):
        rows = regressors.rows
        held = {}
        if by:
            rows = rows[rows[by.column] == level]
            held = {by.column: coding(by, level)}
        for position, value in _axis_points(axis, rows[axis.column].to_numpy()):
            contrast = Contrast(at={axis.column: coding(axis, value)} | held)
            comparison = Comparison("curves", str(len(means)), (contrast,), se_type="calibrated")
            means.append(MarginalMean(name, position, level, comparison))
    return means


def _lines(regressors: Regressors) -> list[_Line]:
    """A line for each number, and then those of each interaction of the question that can be drawn."""
    lines = [
        _Line(covariate.column, covariate) for covariate in regressors.covariates if not covariate.levels
    ]
    for name, covariates in regressors.question_factors.items():
        if layout := axis_and_line_covariates(covariates):
            axis, by = layout
            lines += [_Line(name, axis, by, level) for level in by.levels]
    return lines


def _axis_points(covariate: Covariate, coded: np.ndarray) -> list[tuple[float, str | float]]:
    """Each point's position on the axis, with the value that the model sees. A number runs over its range."""
    if covariate.levels:
        return list(enumerate(covariate.levels))
    point_count = POINTS_OF_CURVE if covariate.knots else POINTS_OF_LINE
    values = np.linspace(coded.min(), coded.max(), point_count).tolist()
    return [(covariate.centre + covariate.scale * value, value) for value in values]


def axis_and_line_covariates(covariates: Sequence[Covariate]) -> tuple[Covariate, Covariate] | None:
    """How an interaction of two is drawn: the covariate on the axis, and the factor with a line per level.

    The axis is a number if there is one, or else a factor that varies within donors. None: it is not drawn.
    """
    if len(covariates) != 2:
        return None
    axis, by = sorted(
        covariates, key=lambda covariate: (bool(covariate.levels), covariate.varies_by == "donor")
    )
    return (axis, by) if 0 < len(by.levels) <= MOST_LINES else None


def pairwise_contrasts(covariates: Sequence[Covariate]) -> list[Contrast]:
    """The differences between every two levels or knots. As a set, they do not depend on the reference.

    Those of an interaction are differences of differences. If there would be more than MAX_TERMS of these,
    there is one contrast for each of the interaction's columns instead.
    """
    codings = [
        [difference(covariate, value, against) for against, value in _value_pairs(covariate)]
        for covariate in covariates
    ]
    if len(covariates) > 1 and math.prod(map(len, codings)) > MAX_TERMS:
        codings = [[{key: 1.0} for key in column_keys(covariate)] for covariate in covariates]
    columns = [covariate.column for covariate in covariates]
    return [Contrast(dict(zip(columns, choice, strict=True))) for choice in itertools.product(*codings)]


def slope_of_curve(regressors: Regressors, curve: Covariate) -> Contrast:
    """The rise of the least-squares line through a curve, over two standard deviations of its covariate."""
    values = regressors.rows[curve.column].to_numpy()
    columns = {index: spline_column(values, curve.knots, index) for index in range(len(curve.knots) - 1)}
    rises: Coding = {
        index: np.polyfit(values, column, 1)[0] * 2 * values.std() for index, column in columns.items()
    }
    return Contrast({curve.column: rises})


def _value_pairs(covariate: Covariate) -> list[tuple[str | float, str | float]]:
    """Every earlier level or knot with every later one; of very many levels, only the first with the rest.

    A plain number has the one pair (0, 1).
    """
    values: Sequence[str | float] = covariate.levels or covariate.knots or [0.0, 1.0]
    if len(values) > MAX_LEVELS_IN_PAIRS:
        return [(values[0], value) for value in values[1:]]
    return list(itertools.combinations(values, 2))
