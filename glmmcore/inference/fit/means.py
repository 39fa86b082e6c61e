"""Marginal means, their differences and the tests of them."""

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


def marginal_means(
    model: FittedModel, factor: Names, scale: str, se: str, level: float, at: Mapping[str, Any] | None
) -> pd.DataFrame:
    check_choice("scale", scale, ("link", "response"))
    grid, names = ReferenceGrid(model.terms, model.frame, at), as_list(factor)
    labels, (matrix, offset) = grid.labels(names), grid.rows(names)
    table = _estimated(model, matrix, labels, se, level).drop(columns="p_value")
    table[["estimate", "lower", "upper"]] += offset[:, None]
    return table if scale == "link" else on_response_scale(table, model.estimate.family.link)


def pairwise_differences(
    model: FittedModel, factor: Names, se: str, level: float, at: Mapping[str, Any] | None, by: Names
) -> pd.DataFrame:
    grid, names, outer = ReferenceGrid(model.terms, model.frame, at), as_list(factor), as_list(by)
    combinations = len(grid.labels([*outer, *names]))
    levels = [" ".join(map(str, each)) if names[1:] else str(each) for each in grid.labels(names)]
    if len(levels) < 2:
        raise GLMMError(f"{', '.join(names)} has one value here, and so no pairs.")
    if (count := combinations * (len(levels) - 1) // 2) > MOST_CELLS:
        raise GLMMError(
            f"That makes {count:,} pairs, and the limit is {MOST_CELLS:,}. Choose some with `at`."
        )
    earlier, later = np.transpose(list(itertools.combinations(range(len(levels)), 2)))
    labels = pd.Index(
        [f"{levels[one]} - {levels[other]}" for one, other in zip(later, earlier, strict=True)],
        name="pair",
    )
    if outer:
        rows = grid.labels(outer).to_frame(index=False).merge(labels.to_frame(index=False), how="cross")
        labels = pd.MultiIndex.from_frame(rows)
    cells = np.column_stack(grid.rows([*outer, *names])).reshape(-1, len(levels), len(model.terms.names) + 1)
    differences = (cells[:, later] - cells[:, earlier]).reshape(len(labels), -1)
    if differences[:, -1].any() or not differences.any(axis=1).all():
        raise GLMMError(
            f"The levels of {', '.join(names)} must differ in the fixed terms, and not in an offset."
        )
    table = _estimated(model, differences[:, :-1], labels, se, level)
    return table.assign(p_adjusted=tukey(table, len(levels)))


def term_tests(model: FittedModel, se: str) -> pd.DataFrame:
    model.inference.covariance(se)  # a wrong `se` is no fault of any one term
    grid, tests = ReferenceGrid(model.terms, model.frame), {}
    for term in filter(model.terms.factors_by_term.get, model.terms.names_by_term):
        try:
            tests[term] = wald_test(model.inference, grid.own_effect(term), se)
        except GLMMError as error:
            warn(f"{term!r} has no test, so its row is NaN. {error}", InferenceWarning, "no-wald-test")
            tests[term] = TestResult(math.nan, 0, math.nan, math.nan)
    return pd.DataFrame(tests.values(), pd.Index(tests, name="term"), TestResult._fields)


def _estimated(
    model: FittedModel, matrix: np.ndarray, labels: pd.Index, se: str, level: float
) -> pd.DataFrame:
    rows = model.inference.contrasts(matrix, se, level, model.inference.covariance(se))
    table = pd.DataFrame(rows, labels, COLUMNS, dtype=float)
    if unknown := labels[table["estimate"].isna()].tolist():
        message = f"The data cannot estimate {', '.join(map(repr, unknown))}, so that is NaN."
        warn(
            f"{message} It rests on a cell with no rows, or with no events.",
            InferenceWarning,
            "not-estimable",
        )
    return table


def tukey(table: pd.DataFrame, levels: int) -> np.ndarray:
    """The chance that any pair of so many equal means differs as much as each row does."""
    adjusted = table["p_value"].to_numpy().copy()
    if levels > 2:
        from scipy.stats import studentized_range  # slow to import

        for index, row in enumerate(table.itertuples()):
            if not math.isnan(row.p_value):
                # Its integral loses the far tail, where Bonferroni's bound is nearly exact.
                bound = min(row.p_value * levels * (levels - 1) / 2, 1.0)
                size = math.sqrt(2) * abs(row.estimate) / row.se
                tail = studentized_range.sf(size, levels, row.df) if bound > 1e-9 else bound
                adjusted[index] = np.clip(tail, row.p_value, bound)
    return adjusted
