"""The tests that look at a whole composition: fold changes, the overall test, and side effects in a tree.

A composition is a population divided into parts: all cells into types, or a parent into its children.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.columns import COLUMNS, as_table
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import Contrast
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.fold_changes import (
    LEAST_AGREEMENT,
    find_partitions,
    fold_changes,
    prior_effect_scale,
)
from glmmcore.abundance.testing.followers import find_followers
from glmmcore.abundance.testing.levels import pairwise_contrasts, slope_of_curve
from glmmcore.abundance.testing.log_shares import LogShareEffects, fit_log_shares
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import TOP_LINEAGES, Outcome, compositions
from glmmcore.abundance.testing.overall import overall_test
from glmmcore.abundance.testing.regressors import Regressors

FOLD_COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value", "q_value", "agreement", "centre")

Key = tuple[str, str]  # of a set of contrasts: a comparison's key, ("overall", factor) or ("curve", factor)


class CompositionTests:
    """Fits the log share of every part of every composition once, and makes each test from those fits."""

    def __init__(
        self,
        study: Study,
        model: Model,
        outcomes: Sequence[Outcome],
        nodes: list[Outcome],
        comparisons: Sequence[Comparison],
        processes: int = 1,
    ) -> None:
        """`nodes` are the shares of the study's tree, and `comparisons` all that will later be asked for."""
        self._model = model
        self._has_total = study.has_total
        self._outcomes = outcomes
        self._partitions = find_partitions(outcomes, study.cells)
        self._compositions = compositions(study, nodes)

        # A share that is in several compositions is fitted once.
        parts = [outcome for composition in self._compositions.values() for outcome in composition]
        parts += [outcomes[index] for partition in self._partitions for index in partition]
        part_by_definition = {outcome.definition: outcome for outcome in parts}
        self._fit_index = {definition: index for index, definition in enumerate(part_by_definition)}

        contrast_sets = _contrast_sets(model.regressors, comparisons, has_tree=bool(nodes))
        all_contrasts = [contrast for contrasts in contrast_sets.values() for contrast in contrasts]
        counts = CellCounts(model, list(part_by_definition.values()))
        fits = fit_log_shares(model, counts, all_contrasts, processes)
        effects = iter(fits.effects)
        self._effects = {key: [next(effects) for _ in contrasts] for key, contrasts in contrast_sets.items()}
        self._fit_reasons = fits.reasons
        self._fold_change_cache: dict[Key, pd.DataFrame] = {}

    def _effects_on(self, parts: Sequence[Outcome], key: Key) -> list[LogShareEffects]:
        """The effects on these parts' log shares, for each contrast of one set."""
        indices = np.array([self._fit_index[outcome.definition] for outcome in parts], dtype=int)
        return [select_outcomes(effects, indices) for effects in self._effects[key]]

    def overall(self) -> pd.DataFrame:
        """The table `overall`: a test of each factor of the question, among all cells and in each parent."""
        rows = []
        for parent, parts in self._compositions.items():
            if parent != TOP_LINEAGES:  # all cells are tested by their types
                for factor in self._model.regressors.question_factors:
                    rows.append((factor, parent, *self._test_overall(factor, parts)))
        return as_table(pd.DataFrame(rows, columns=COLUMNS["overall"]), "overall")

    def _test_overall(self, factor: str, parts: Sequence[Outcome]) -> tuple[float, float, str]:
        """The statistic, the p-value and the reason of one overall test."""
        effects = self._effects_on(parts, ("overall", factor))
        statistic, p_value = overall_test(effects)
        if np.isnan(p_value):
            reason = reasons.NO_COMPOSITION if parts or self._has_total else reasons.NO_TOTAL
            return statistic, p_value, reason.text

        cautions = []
        fitted_count = np.any([~np.isnan(effect.values) for effect in effects], axis=0).sum()
        if fitted_count < len(parts):
            cautions.append(reasons.of_some_parts(fitted_count, len(parts)))
        rests_on_one_donor = np.any([effect.is_lone for effect in effects], axis=0)
        if rests_on_one_donor.mean() > 0.5:
            cautions.append(reasons.TINY_GROUP)
        return statistic, p_value, "; ".join(caution.text for caution in cautions)

    def fold_changes(self, comparisons: Sequence[Comparison]) -> pd.DataFrame:
        """A row for each outcome of a partition and each of these comparisons, both given by position.

        A curve has no fold change, and so no rows. Nor has a user's contrast with the intercept in it.
        """
        tables = [
            self._fold_change_rows(comparison).assign(comparison=position)
            for position, comparison in enumerate(comparisons)
            if self._partitions and comparison.key in self._effects
        ]
        if not tables:
            return pd.DataFrame(columns=["outcome", "comparison", *FOLD_COLUMNS, "reason", "codes"])
        rows = pd.concat(tables).sort_values("outcome", kind="stable", ignore_index=True)

        fit_indices = [self._fit_index.get(outcome.definition) for outcome in self._outcomes]
        fit_reasons = [[] if index is None else self._fit_reasons[index] for index in fit_indices]
        is_fitted = ~reasons.have_failed(fit_reasons)[rows["outcome"]]
        remarks = Remarks(rows)
        remarks.add(rows["limit"].isna() & is_fitted, reasons.UNDETERMINED)
        remarks.add(np.isinf(rows["limit"]), reasons.ONE_CELL_ADDED)
        remarks.add_cautions(fit_reasons)
        remarks.add(rows["is_known"] & rows["estimate"].isna(), reasons.TOO_FEW_TYPES)
        remarks.add(rows["is_lone"] & rows["estimate"].notna(), reasons.TINY_GROUP)
        remarks.add(rows["agreement"] < LEAST_AGREEMENT, reasons.NO_MAJORITY)
        remarks.add_conditions(comparisons)
        return rows.assign(reason=remarks.texts, codes=remarks.codes)

    def _fold_change_rows(self, comparison: Comparison) -> pd.DataFrame:
        """One comparison's fold changes. They are cached, since a term is often in the question too."""
        if comparison.key not in self._fold_change_cache:
            indices = np.sort(np.concatenate(self._partitions))
            [effects] = self._effects_on([self._outcomes[index] for index in indices], comparison.key)
            partitions = [np.searchsorted(indices, partition) for partition in self._partitions]
            columns = fold_changes(
                effects, partitions, prior_effect_scale(self._model, comparison.contrasts[0])
            )
            self._fold_change_cache[comparison.key] = pd.DataFrame(columns).assign(
                outcome=indices,
                limit=effects.limits,
                is_known=~np.isnan(effects.values),
                is_lone=effects.is_lone,
            )
        return self._fold_change_cache[comparison.key]

    def followers(self, comparison: Comparison, significant_nodes: set[str]) -> dict[str, list[str]]:
        """For each node whose significant change its siblings can account for, their names in the tree.

        `significant_nodes` names the nodes that change in this comparison. testing/followers.py has the rule.
        """
        key = ("curve", comparison.factor) if comparison.is_curve else comparison.key
        if key not in self._effects:
            return {}
        span = self._span(comparison)
        leaders_by_name = {}
        for parts in self._compositions.values():
            is_significant = np.array(
                [bool(outcome.node) and outcome.name in significant_nodes for outcome in parts]
            )
            if is_significant.sum() < 2:
                continue
            cells = CellCounts(self._model, parts).of(np.arange(len(parts))).events.sum(axis=1)
            followers = find_followers(
                self._effects_on(parts, key), span, cells / cells.sum(), is_significant
            )
            for follower, leaders in followers.items():
                leaders_by_name[parts[follower].name] = [parts[leader].node for leader in leaders]
        return leaders_by_name

    def _span(self, comparison: Comparison) -> float:
        """The factor from a slope to the change over two standard deviations of each numeric covariate."""
        if comparison.is_curve:  # its contrasts are such changes already
            return 1.0
        numbers = [side.covariate for side in comparison.sides if not side.covariate.levels]
        rows = self._model.regressors.rows
        return float(np.prod([2 * rows[number.column].std() for number in numbers]))


def _contrast_sets(
    regressors: Regressors, comparisons: Sequence[Comparison], has_tree: bool
) -> dict[Key, list[Contrast]]:
    """The contrasts that the overall tests need, those of a tree's curves, and the comparisons' own."""
    sets = {
        ("overall", factor): pairwise_contrasts(covariates)
        for factor, covariates in regressors.question_factors.items()
    }
    if has_tree:
        for factor, covariates in regressors.curves.items():
            slope = [slope_of_curve(regressors, covariates[0])] if len(covariates) == 1 else []
            sets["curve", factor] = [*slope, *pairwise_contrasts(covariates)]
    for comparison in comparisons:
        if comparison.is_change and not comparison.is_curve:
            sets[comparison.key] = list(comparison.contrasts)
    return sets
