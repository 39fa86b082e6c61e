"""The question within each level of `by`, and the test of whether the levels differ.

One model has the question's interaction with `by`. A subgroup's comparison is the whole study's, held at that
level, and the test of heterogeneity is of their differences.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import Covariate, Study
from glmmcore.abundance.tabulate import comparison_rows
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import compare
from glmmcore.abundance.testing.comparisons import Comparison, two_means
from glmmcore.abundance.testing.contrasts import coding, difference
from glmmcore.abundance.testing.model import Model, ModelCounts
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.testing.testability import why_not_estimable
from glmmcore.errors import Reason


class Subgroups:
    def __init__(self, study: Study, whole: Model, comparisons: Sequence[Comparison], keys: Config) -> None:
        """`whole` is the model of the whole study, and `comparisons` its question."""
        [self._by] = [covariate for covariate in study.covariates if covariate.column == study.by]
        interactions = _with_interactions(whole.regressors, study.by)
        self._model = Model(
            study, interactions, keys["slopes"], keys["errors"], whole.request.threads, whole.kind
        )
        # By the position of each comparison. A user's contrast is of coefficients, and has no subgroups.
        self._within: dict[int, dict[str, Comparison]] = {}
        self.left_out: dict[int, list[Reason]] = {}
        for position, comparison in enumerate(comparisons):
            if comparison.sides and all(side.covariate.column != study.by for side in comparison.sides):
                within = {level: _at_level(comparison, self._by, level) for level in self._by.shown_levels}
                causes = {level: why_not_estimable(self._model, held) for level, held in within.items()}
                self._within[position] = {level: within[level] for level in within if not causes[level]}
                self.left_out[position] = [
                    Reason("left-out", f"{study.by} {level} is left out of the subgroups, as it has {cause}")
                    for level, cause in causes.items()
                    if cause
                ]

    def add_to(self, whole: pd.DataFrame, counts: ModelCounts, processes: int) -> pd.DataFrame:
        """The rows of the whole study and then those of the subgroups, all with `p_heterogeneity`."""
        held = [(at, level, one) for at, levels in self._within.items() for level, one in levels.items()]
        comparisons = [comparison for _, _, comparison in held]
        tests = {
            at: _heterogeneity(levels, self._by) for at, levels in self._within.items() if len(levels) > 1
        }
        means = [mean for comparison in comparisons for mean in two_means(self._model.regressors, comparison)]
        counts = counts._replace(model=self._model)  # whose rows are the same
        results = compare(self._model, counts, [*comparisons, *tests.values(), *means], processes=processes)

        rows = comparison_rows(results, comparisons, counts)
        rows["subgroup"] = np.array([level for _, level, _ in held], dtype=object)[rows["comparison"]]
        rows["comparison"] = np.array([at for at, _, _ in held], dtype=int)[rows["comparison"]]
        table = pd.concat([whole, rows], ignore_index=True)
        remarks = Remarks.of_table(table)
        is_whole = table["subgroup"] == ""
        for position, levels in self._within.items():
            is_its_row = table["comparison"] == position
            for reason in self.left_out[position]:
                remarks.add(is_its_row & is_whole, reason)
            if position in tests:
                # Cells that were added to both groups of a subgroup must not count as a difference.
                limits = np.hstack([results.estimate(comparison).limits for comparison in levels.values()])
                has_test = ~np.isnan(limits).any(axis=1)
                p_values = np.where(has_test, results.column(tests[position], "p_value"), np.nan)
                table.loc[is_its_row, "p_heterogeneity"] = p_values[table.loc[is_its_row, "outcome"]]
                is_lost = is_whole & table["p_value"].notna() & ~has_test[table["outcome"]]
                remarks.add(is_its_row & is_lost, reasons.NO_HETEROGENEITY)
        return table.assign(reason=remarks.texts, codes=remarks.codes)


def _with_interactions(regressors: Regressors, by: str) -> list[list[str]]:
    """The user's interactions, and that of `by` with every part of the question."""
    interactions = {frozenset(columns): columns for columns in regressors.interactions}
    for covariates in regressors.asked.values():
        columns = [covariate.column for covariate in covariates if covariate.column != by]
        for size in range(1, len(columns) + 1):
            for chosen in itertools.combinations(columns, size):
                interactions.setdefault(frozenset([*chosen, by]), [*chosen, by])
    return sorted(interactions.values(), key=len)


def _at_level(comparison: Comparison, by: Covariate, level: str) -> Comparison:
    at = {by.column: coding(by, level)}
    contrasts = tuple(replace(contrast, at=at) for contrast in comparison.contrasts)
    return replace(comparison, table=f"subgroup {level}", contrasts=contrasts)


def _heterogeneity(within: dict[str, Comparison], by: Covariate) -> Comparison:
    """That a comparison is the same in each of these subgroups as in the first."""
    first, *others = within
    contrasts = tuple(
        replace(
            contrast, differences={**contrast.differences, by.column: difference(by, level, first)}, at={}
        )
        for level in others
        for contrast in within[first].contrasts
    )
    return Comparison("heterogeneity", within[first].term, contrasts)
