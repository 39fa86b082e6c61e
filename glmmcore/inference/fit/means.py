"""The tables behind `Fit.means`, `Fit.pairs` and `Fit.anova`, which all average over the reference grid."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.inference.fit.model import FittedModel
from glmmcore.inference.hypotheses import TestResult, wald_test
from glmmcore.inference.intervals.wald import COLUMNS
from glmmcore.inference.prediction.reference_grid import MOST_CELLS, ReferenceGrid
from glmmcore.inference.prediction.rows import on_response_scale
from glmmcore.inference.selection import Names, as_list, check_choice

# scipy's studentised range distribution is inaccurate in the far tail, where Bonferroni's bound is nearly
# exact. So a Bonferroni p-value below this round value is used in place of Tukey's.
FAR_TAIL = 1e-9


def marginal_means(
    model: FittedModel, factor: Names, scale: str, se: str, level: float, at: Mapping[str, Any] | None
) -> pd.DataFrame:
    """The estimated marginal mean of each level, or of each combination of levels, with its interval."""
    check_choice("scale", scale, ("link", "response"))
    grid = ReferenceGrid(model.terms, model.frame, at)
    names = as_list(factor)
    labels = grid.labels(names)
    contrasts, offset = grid.mean_rows(names)
    table = _contrast_table(model, contrasts, labels, se, level).drop(columns="p_value")
    table[["estimate", "lower", "upper"]] += offset[:, None]
    return table if scale == "link" else on_response_scale(table, model.estimate.family.link)


def pairwise_differences(
    model: FittedModel, factor: Names, se: str, level: float, at: Mapping[str, Any] | None, by: Names
) -> pd.DataFrame:
    """The difference of every two marginal means, within each level of `by`, with Tukey's p-values."""
    grid = ReferenceGrid(model.terms, model.frame, at)
    names = as_list(factor)
    by_names = as_list(by)
    cell_count = len(grid.labels([*by_names, *names]))
    levels = [" ".join(map(str, label)) if len(names) > 1 else str(label) for label in grid.labels(names)]
    if len(levels) < 2:
        raise GLMMError(f"{', '.join(names)} has one value here, and so no pairs.")
    pair_count = cell_count * (len(levels) - 1) // 2
    if pair_count > MOST_CELLS:
        raise GLMMError(
            f"That makes {pair_count:,} pairs, and the limit is {MOST_CELLS:,}. Choose some with `at`."
        )

    pairs = list(itertools.combinations(range(len(levels)), 2))
    labels = pd.Index([f"{levels[second]} - {levels[first]}" for first, second in pairs], name="pair")
    if by_names:
        by_levels = grid.labels(by_names).to_frame(index=False)
        labels = pd.MultiIndex.from_frame(by_levels.merge(labels.to_frame(index=False), how="cross"))

    # The axes are the level of `by`, the level of the factor, and the coefficients followed by the offset.
    means = np.column_stack(grid.mean_rows([*by_names, *names]))
    means = means.reshape(-1, len(levels), len(model.terms.names) + 1)
    earlier, later = np.transpose(pairs)
    differences = (means[:, later] - means[:, earlier]).reshape(len(labels), -1)
    contrasts = differences[:, :-1]
    offset_differences = differences[:, -1]
    if offset_differences.any() or not contrasts.any(axis=1).all():
        raise GLMMError(
            f"The levels of {', '.join(names)} must differ in the fixed terms, and not in an offset."
        )
    table = _contrast_table(model, contrasts, labels, se, level)
    return table.assign(p_adjusted=_tukey_p_values(table, len(levels)))


def anova_table(model: FittedModel, se: str) -> pd.DataFrame:
    """The type III Wald test of each term but the intercept.

    A term that cannot be tested gets a statistic and a p-value of NaN, with a warning.
    """
    model.inference.covariance(se)  # an invalid `se` is raised here, and not blamed on each term
    grid = ReferenceGrid(model.terms, model.frame)
    factors_by_term = model.terms.factors_by_term
    tests = {}
    for term in model.terms.names_by_term:
        if not factors_by_term.get(term):  # the intercept
            continue
        try:
            tests[term] = wald_test(model.inference, grid.type_iii_contrasts(term), se)
        except GLMMError as error:
            warn(f"{term!r} has no test, so its row is NaN. {error}", InferenceWarning, "no-wald-test")
            tests[term] = TestResult(math.nan, 0, math.nan, math.nan)
    return pd.DataFrame(tests.values(), index=pd.Index(tests, name="term"), columns=TestResult._fields)


def _contrast_table(
    model: FittedModel, contrasts: np.ndarray, labels: pd.Index, se: str, level: float
) -> pd.DataFrame:
    """A labelled row of `COLUMNS` for each contrast, with a warning for any that has no estimate."""
    rows = model.inference.contrast_rows(contrasts, se, level, model.inference.covariance(se))
    table = pd.DataFrame(rows, index=labels, columns=COLUMNS, dtype=float)
    inestimable = labels[table["estimate"].isna()].tolist()
    if inestimable:
        warn(
            f"The data cannot estimate {', '.join(map(repr, inestimable))}, so that is NaN. It rests on a "
            "cell with no rows, or with no events.",
            InferenceWarning,
            "not-estimable",
        )
    return table


def _tukey_p_values(table: pd.DataFrame, level_count: int) -> np.ndarray:
    """Tukey's adjusted p-value for each row of a table of pairwise differences among `level_count` means.

    Each is kept between the unadjusted p-value and Bonferroni's.
    """
    adjusted = table["p_value"].to_numpy().copy()
    if level_count <= 2:
        return adjusted
    from scipy.stats import studentized_range  # slow to import

    for index, row in enumerate(table.itertuples()):
        if math.isnan(row.p_value):
            continue
        bonferroni = min(row.p_value * level_count * (level_count - 1) / 2, 1.0)
        statistic = math.sqrt(2) * abs(row.estimate) / row.se
        tail = studentized_range.sf(statistic, level_count, row.df) if bonferroni > FAR_TAIL else bonferroni
        adjusted[index] = np.clip(tail, row.p_value, bonferroni)
    return adjusted
