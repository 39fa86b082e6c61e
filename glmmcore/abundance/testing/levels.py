"""What else the tables show of each covariate: its levels, every pair of them, and the fit along a number.

All are for a donor with no effect of its own, averaged over the other covariates.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.limits import MAX_LEVELS_IN_PAIRS, MAX_TERMS
from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.comparisons import Comparison, Side
from glmmcore.abundance.testing.contrasts import Coding, Contrast, coding, difference
from glmmcore.abundance.testing.regressors import Regressors, Term, spline

POINTS, POINTS_OF_CURVE = 13, 49
MOST_LINES = 10  # of an interaction that is drawn


class Point(NamedTuple):
    """The log odds at one place of a figure."""

    covariate: str  # or interaction
    at: float  # a number in the user's units, or a level's position
    level: str  # of the factor; or of an interaction's second covariate, which gets a line for each
    mean: Comparison


def level_means(regressors: Regressors) -> list[Point]:
    """The log odds at each level of each factor."""
    points = []
    for covariate in regressors.covariates:
        for at, level in enumerate(covariate.levels):
            contrast = Contrast(at={covariate.column: coding(covariate, level)})
            mean = Comparison("groups", f"{covariate.column}[{at}]", (contrast,))
            points.append(Point(covariate.column, at, level, mean))
    return points


def level_pairs(covariates: Sequence[Covariate]) -> list[Comparison]:
    """Each later level of these factors against each earlier one."""
    return [
        Comparison(
            "pairs",
            f"{covariate.column}[{level} vs {against}]",
            (Contrast({covariate.column: difference(covariate, level, against)}),),
            factor=covariate.column,
            sides=(Side(covariate, str(level), str(against)),),
        )
        for covariate in covariates
        if covariate.levels
        for against, level in _pairs(covariate)
    ]


def curve_points(regressors: Regressors) -> list[Point]:
    """The log odds along each number, and along each line of the question's interactions.

    Their band is the model's own, since a robust one would be too ragged to draw.
    """
    lines: list[tuple[str, Covariate, Covariate | None, str]] = [
        (covariate.column, covariate, None, "") for covariate in regressors.covariates if not covariate.levels
    ]
    for name, covariates in regressors.asked.items():
        if drawn := along_and_by(covariates):
            lines += [(name, *drawn, level) for level in drawn[1].levels]
    points: list[Point] = []
    for name, along, by, level in lines:
        rows = regressors.rows[regressors.rows[by.column] == level] if by else regressors.rows
        for at, value in _places(along, rows[along.column].to_numpy()):
            fixed = {along.column: coding(along, value)} | ({by.column: coding(by, level)} if by else {})
            mean = Comparison("curves", str(len(points)), (Contrast(at=fixed),), errors="calibrated")
            points.append(Point(name, at, level, mean))
    return points


def _places(covariate: Covariate, coded: np.ndarray) -> list[tuple[float, str | float]]:
    """Each point's place on the axis, with the covariate's value there. A number runs over its range."""
    if covariate.levels:
        return list(enumerate(covariate.levels))
    values = np.linspace(coded.min(), coded.max(), POINTS_OF_CURVE if covariate.knots else POINTS).tolist()
    return [(covariate.centre + covariate.scale * value, value) for value in values]


def along_and_by(covariates: Sequence[Covariate]) -> tuple[Covariate, Covariate] | None:
    """An interaction of two is shown along a number, or else along what varies in a donor, a line a level."""
    if len(covariates) != 2:
        return None
    along, by = sorted(
        covariates, key=lambda covariate: (bool(covariate.levels), covariate.varies_by == "donor")
    )
    return (along, by) if 0 < len(by.levels) <= MOST_LINES else None


def every_difference(covariates: Sequence[Covariate]) -> list[Contrast]:
    """The differences between every two levels or knots, in which the reference has no say.

    Those of an interaction are differences of differences.
    """
    choices = [
        [difference(covariate, value, against) for against, value in _pairs(covariate)]
        for covariate in covariates
    ]
    if len(covariates) > 1 and math.prod(map(len, choices)) > MAX_TERMS:
        choices = [[{level: 1.0} for level in Term.levels_of(covariate)] for covariate in covariates]
    columns = [covariate.column for covariate in covariates]
    return [Contrast(dict(zip(columns, row, strict=True))) for row in itertools.product(*choices)]


def slope_of_curve(regressors: Regressors, curve: Covariate) -> Contrast:
    """The rise of the least-squares line through a curve, over two standard deviations of its covariate."""
    values = regressors.rows[curve.column].to_numpy()
    columns = {place: spline(values, curve.knots, place) for place in range(len(curve.knots) - 1)}
    slopes: Coding = {
        place: np.polyfit(values, column, 1)[0] * 2 * values.std() for place, column in columns.items()
    }
    return Contrast({curve.column: slopes})


def _pairs(covariate: Covariate) -> list[tuple[str | float, str | float]]:
    """Every earlier level or knot with every later one; of very many levels, only the first with the rest."""
    values: Sequence[str | float] = covariate.levels or covariate.knots or [0.0, 1.0]
    pairs = itertools.combinations(values, 2)
    return [pair for pair in pairs if pair[0] == values[0] or len(values) <= MAX_LEVELS_IN_PAIRS]
