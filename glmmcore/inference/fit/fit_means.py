"""The part of `Fit` that gives marginal means, their differences and the tests of them."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import GLMMError, InferenceWarning, warn
from glmmcore.inference.fit.fit_estimates import Estimates
from glmmcore.inference.hypotheses import TestResult, wald_test
from glmmcore.inference.intervals.wald import COLUMNS
from glmmcore.inference.prediction.reference_grid import MOST_CELLS, Grid
from glmmcore.inference.prediction.rows import on_response_scale
from glmmcore.inference.selection import Names, as_list, check_choice


class Means(Estimates):
    def means(
        self,
        factor: Names,
        scale: str = "link",
        se: str = "calibrated",
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """The mean of each level, for a cluster whose effects are 0, as emmeans gives it.

        The levels of the other factors count equally, and other numbers are at their means.

        Parameters
        ----------
        factor
            A column of the fixed terms, or several for their combinations.
        scale
            "link", or "response" to transform the estimate, its error and its limits.
        se, level
            As in `table`.
        at
            The values to use for some columns, as in ``{"age": 60}`` or ``{"dose": [0, 5, 10]}``.

        Returns
        -------
        pandas.DataFrame
            A row for each level, with `estimate`, `se`, `df`, `lower` and `upper`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.means("group", scale="response").index.tolist()
        ['control', 'treated']
        """
        check_choice("scale", scale, ("link", "response"))
        grid, names = Grid(self._terms, self._frame, at), as_list(factor)
        labels, (matrix, offset) = grid.labels(names), grid.rows(names)
        table = self._estimated(matrix, labels, se, level).drop(columns="p_value")
        table[["estimate", "lower", "upper"]] += offset[:, None]
        return table if scale == "link" else on_response_scale(table, self._fitted.family.link)

    def pairs(
        self,
        factor: Names,
        se: str = "calibrated",
        level: float = 0.95,
        at: Mapping[str, Any] | None = None,
        by: Names = (),
    ) -> pd.DataFrame:
        """The difference of every two `means`, the later level less the earlier, on the scale of the link.

        Parameters
        ----------
        factor, se, level, at
            As in `means`.
        by
            Columns within each of whose levels the pairs are taken.

        Returns
        -------
        pandas.DataFrame
            A row for each pair, with the columns of `table`. `p_adjusted` allows for the number of pairs
            by Tukey's method, within each level of `by`. The intervals do not.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.pairs("group").index.tolist()
        ['treated - control']
        """
        grid, names, outer = Grid(self._terms, self._frame, at), as_list(factor), as_list(by)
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
        cells = np.column_stack(grid.rows([*outer, *names])).reshape(
            -1, len(levels), len(self._terms.names) + 1
        )
        differences = (cells[:, later] - cells[:, earlier]).reshape(len(labels), -1)
        if differences[:, -1].any() or not differences.any(axis=1).all():
            raise GLMMError(
                f"The levels of {', '.join(names)} must differ in the fixed terms, and not in an offset."
            )
        table = self._estimated(differences[:, :-1], labels, se, level)
        return table.assign(p_adjusted=tukey(table, len(levels)))

    def anova(self, se: str = "calibrated") -> pd.DataFrame:
        """A Wald test of each term, averaged over the interactions that hold it (type III).

        As in `means`, the levels of the other factors count equally, and other numbers are at their means.

        Parameters
        ----------
        se
            As in `table`.

        Returns
        -------
        pandas.DataFrame
            A row for each term but the intercept, with `statistic`, `df`, `df_denominator` and `p_value`.
            `statistic` is on the chi-square scale, so F is `statistic` over `df`.

        Examples
        --------
        >>> from glmmcore.examples import simulated_fit
        >>> fit = simulated_fit()
        >>> fit.anova().index.tolist()
        ['group', 'age']
        """
        self._inference.covariance(se)  # a wrong `se` is no fault of any one term
        grid, tests = Grid(self._terms, self._frame), {}
        for term in filter(self._terms.factors_of.get, self._terms.of_term):
            try:
                tests[term] = wald_test(self._inference, grid.own_effect(term), se)
            except GLMMError as error:
                warn(f"{term!r} has no test, so its row is NaN. {error}", InferenceWarning, "no-wald-test")
                tests[term] = TestResult(math.nan, 0, math.nan, math.nan)
        return pd.DataFrame(tests.values(), pd.Index(tests, name="term"), TestResult._fields)

    def _estimated(self, matrix: np.ndarray, labels: pd.Index, se: str, level: float) -> pd.DataFrame:
        rows = self._inference.contrasts(matrix, se, level, self._inference.covariance(se))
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
