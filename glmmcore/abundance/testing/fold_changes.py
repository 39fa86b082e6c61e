"""Each type's change against the typical type. docs/calibration.md gives the reasoning."""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.study import COUNT, LABEL
from glmmcore.abundance.testing.compare import CONFIDENCE, Columns, q_values, t_test
from glmmcore.abundance.testing.contrasts import Contrast, ContrastMatrix
from glmmcore.abundance.testing.fits import of_outcomes
from glmmcore.abundance.testing.log_shares import LogEffects
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.moderation import FEWEST_TYPES, moderate
from glmmcore.abundance.testing.outcomes import Outcome

FEWEST_PARTS = 5
UNCHANGED_SHARES = np.linspace(0.55, 0.95, 5)  # "most types do not change", as an even prior
LEAST_AGREEMENT = 0.6  # a narrower majority cannot be told from a tie


def partitions(outcomes: Sequence[Outcome], cells: pd.DataFrame) -> list[np.ndarray]:
    """The sets of five or more outcomes, by their places, that hold each cell of their base once."""
    of_base = defaultdict(list)
    for index, outcome in enumerate(outcomes):
        if not outcome.overlaps:
            of_base[outcome.base_column, frozenset(outcome.base_values)].append(index)
    found = []
    for candidates in of_base.values():
        in_base = outcomes[candidates[0]].in_base(cells) & (cells[COUNT] > 0)
        parts, taken = [], set[str]()
        for index in sorted(candidates, key=lambda each: len(outcomes[each].labels)):  # the finest first
            if taken.isdisjoint(outcomes[index].labels):
                parts.append(index)
                taken.update(outcomes[index].labels)
        if len(parts) >= FEWEST_PARTS and taken.issuperset(cells.loc[in_base, LABEL].unique()):
            found.append(np.array(parts))
    return found


def sizeable_effect(model: Model, contrast: Contrast) -> float:
    """A large but likely value of a contrast: 1 between two equal groups, or over two standard deviations."""
    matrix = ContrastMatrix(model.regressors, [contrast]).averaged_over()
    return float(np.sqrt(model.design.least_squares_variances(matrix)).item() / 2)


def fold_changes(effects: LogEffects, wholes: Sequence[np.ndarray], scale: float) -> Columns:
    """One comparison's fold changes and their tests, by outcome.

    `wholes` has the outcomes of each partition, and `scale` is a sizeable effect. The column `agreement` is
    the share of a partition's types that move together, and `centre` is the typical type's own effect.
    """
    estimates, variances, df, agreement = np.full((4, effects.values.size), np.nan)
    for whole in wholes:
        if (known := whole[~np.isnan(effects.values[whole])]).size >= FEWEST_TYPES:
            found = _against_centre(of_outcomes(effects, known), scale)
            estimates[known], variances[known], df[known], agreement[known] = found
    columns = t_test(estimates, variances, df, np.isinf(effects.limits), effects.limits)
    adjusted = q_values(columns["p_value"])
    for whole in wholes:
        # The types that are clearly unlike the typical one are no part of its majority.
        if (tested := whole[~np.isnan(adjusted[whole])]).size:
            agreement[whole] = np.minimum(agreement[whole], np.mean(adjusted[tested] >= SIGNIFICANCE))
    return columns | {"q_value": adjusted, "agreement": agreement, "centre": effects.values - estimates}


def _against_centre(effects: LogEffects, scale: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    count = effects.values.size
    variances, df = _variances(effects, (1 - np.eye(count)) / (count - 1))
    centres = _centres(effects.values, np.sqrt(variances), df, scale)
    variances, df = _variances(effects, centres.weights)
    agreement = _agreement(effects.values, -special.stdtrit(df, (1 - CONFIDENCE) / 2) * np.sqrt(variances))
    return effects.values - centres.means, variances + centres.membership_variances, df, agreement


def _variances(effects: LogEffects, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Of each effect less a weighted mean of the others. What a donor does to all types alike cancels."""
    by_donor = effects.by_donor
    unseen = np.maximum(effects.robust - (by_donor**2).sum(axis=1), 0)  # as of a group of one
    variances = ((by_donor - weights @ by_donor) ** 2).sum(axis=1) + unseen + weights**2 @ unseen
    return moderate(variances, effects.df, effects.sampling + weights**2 @ effects.sampling)


class _Centres(NamedTuple):
    """The typical effect as each type's fellows give it, so that no type pulls its own centre."""

    means: np.ndarray
    weights: np.ndarray  # type × fellow: the centre's derivative in the fellow's effect
    membership_variances: np.ndarray  # from not knowing which of them are unchanged


def _centres(estimates: np.ndarray, errors: np.ndarray, df: np.ndarray, scale: float) -> _Centres:
    """An unchanged type lies within its error of the centre, and a changed one a Cauchy's step from it."""
    knots = np.unique(estimates + np.multiply.outer([-3, 0, 3], errors))
    grid = np.interp(np.linspace(0, knots.size - 1, 400), np.arange(knots.size), knots)
    gaps, errors, df = estimates[:, None] - grid, errors[:, None], df[:, None]  # type × centre
    shares = UNCHANGED_SHARES[:, None, None]
    unchanged = shares * _student(gaps, errors, df)
    mixture = unchanged + (1 - shares) * _student(gaps, scale + errors, np.array(1.0))
    logs = np.log(mixture)
    posteriors = special.softmax(logs.sum(axis=1, keepdims=True) - logs + np.log(np.gradient(grid)), (0, 2))

    of_centre = posteriors.sum(axis=0)
    means = of_centre @ grid
    spreads = (of_centre * (grid - means[:, None]) ** 2).sum(axis=1)
    precisions = (unchanged / mixture + 1e-9) * (df + 1) / (df * errors**2 + gaps**2)
    of_fellows = precisions.sum(axis=1, keepdims=True) - precisions
    weights = np.tensordot(posteriors / np.maximum(of_fellows, 1e-300), precisions, ((0, 2), (0, 2)))
    np.fill_diagonal(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)
    return _Centres(means, weights, np.maximum(spreads - weights**2 @ errors[:, 0] ** 2, 0))


def _student(values: np.ndarray, scales: np.ndarray, df: np.ndarray) -> np.ndarray:
    logs = -(df + 1) / 2 * np.log1p((values / scales) ** 2 / df) - special.betaln(0.5, df / 2)
    return np.exp(logs) / (scales * np.sqrt(df))


def _agreement(estimates: np.ndarray, reaches: np.ndarray) -> float:
    """The largest share of the intervals that hold any one value."""
    lower, upper = estimates - reaches, estimates + reaches
    return float(((lower <= lower[:, None]) & (lower[:, None] <= upper)).mean(axis=1).max())
