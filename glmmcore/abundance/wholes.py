"""What is said of whole compositions: fold changes, overall tests, and where in a tree a change happens."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from glmmcore.abundance.columns import as_table
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.fits import of_outcomes
from glmmcore.abundance.testing.fold_changes import (
    LEAST_AGREEMENT,
    find_partitions,
    fold_changes,
    prior_effect_scale,
)
from glmmcore.abundance.testing.followers import find_followers
from glmmcore.abundance.testing.levels import every_difference, slope_of_curve
from glmmcore.abundance.testing.log_shares import LogShareEffects, fit_log_shares
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.outcomes import TOP_LINEAGES, Outcome, compositions
from glmmcore.abundance.testing.overall import overall_test

FOLD_COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value", "q_value", "agreement", "centre")


class Wholes:
    """The effects on the log share of every part of a composition, and what follows from them."""

    def __init__(
        self,
        study: Study,
        model: Model,
        outcomes: Sequence[Outcome],
        nodes: list[Outcome],
        comparisons: Sequence[Comparison],
        processes: int = 1,
    ) -> None:
        self._model = model
        self._has_total = study.has_total
        self._outcomes = outcomes
        self._partitions = find_partitions(outcomes, study.cells)
        self._compositions = compositions(study, nodes)
        parts = [part for composition in self._compositions.values() for part in composition]
        parts += [outcomes[index] for partition in self._partitions for index in partition]
        parts = list({part.definition: part for part in parts}.values())
        self._place = {part.definition: index for index, part in enumerate(parts)}

        regressors = model.regressors
        keyed = {
            ("overall", factor): every_difference(covariates)
            for factor, covariates in regressors.asked.items()
        }
        for factor, covariates in regressors.curves.items() if nodes else ():
            slope = [slope_of_curve(regressors, covariates[0])] if len(covariates) == 1 else []
            keyed["curve", factor] = [*slope, *every_difference(covariates)]
        keyed |= {one.key: list(one.contrasts) for one in comparisons if one.is_change and not one.is_curve}
        flat = [contrast for found in keyed.values() for contrast in found]
        fitted = fit_log_shares(model, CellCounts(model, parts), flat, processes)
        effects = iter(fitted.effects)
        self._effects = {key: [next(effects) for _ in found] for key, found in keyed.items()}
        self._cautions = fitted.reasons
        self._folds: dict[tuple[str, str], pd.DataFrame] = {}

    def _of_parts(self, key: tuple[str, str], parts: Sequence[Outcome]) -> list[LogShareEffects]:
        places = np.array([self._place[part.definition] for part in parts], dtype=int)
        return [of_outcomes(effects, places) for effects in self._effects[key]]

    def overall(self) -> pd.DataFrame:
        """A test for each factor of the question, among all cells and then within each parent."""
        rows = []
        for within, parts in self._compositions.items():
            for factor in self._model.regressors.asked if within != TOP_LINEAGES else ():
                effects = self._of_parts(("overall", factor), parts)
                statistic, p_value = overall_test(effects)
                used = np.any([~np.isnan(effect.values) for effect in effects], axis=0).sum()
                remarks = []
                if np.isnan(p_value):
                    remarks.append(reasons.NO_COMPOSITION if parts or self._has_total else reasons.NO_TOTAL)
                elif used < len(parts):
                    remarks.append(reasons.of_some_parts(used, len(parts)))
                if (
                    not np.isnan(p_value)
                    and np.any([effect.is_lone for effect in effects], axis=0).mean() > 0.5
                ):
                    remarks.append(reasons.TINY_GROUP)
                rows.append(
                    (factor, within, statistic, p_value, "; ".join(remark.text for remark in remarks))
                )
        return as_table(pd.DataFrame(rows, columns=as_table({}, "overall").columns), "overall")

    def fold_changes(self, comparisons: Sequence[Comparison]) -> pd.DataFrame:
        """A row for each outcome of a partition and each of these comparisons, both given by position."""
        tables = [
            self._fold_changes(comparison).assign(comparison=position)
            for position, comparison in enumerate(comparisons)
            if self._partitions and comparison.key in self._effects
        ]
        if not tables:
            return pd.DataFrame(columns=["outcome", "comparison", *FOLD_COLUMNS, "reason", "codes"])
        rows = pd.concat(tables).sort_values("outcome", kind="stable", ignore_index=True)
        cautions = [
            self._cautions[self._place[outcome.definition]] if outcome.definition in self._place else []
            for outcome in self._outcomes
        ]
        remarks = Remarks(rows)
        is_fitted = ~reasons.have_failed(cautions)[rows["outcome"]]
        remarks.add(rows["limit"].isna() & is_fitted, reasons.UNDETERMINED)
        remarks.add(np.isinf(rows["limit"]), reasons.ONE_CELL_ADDED)
        remarks.add_cautions(cautions)
        remarks.add(rows["is_known"] & rows["estimate"].isna(), reasons.TOO_FEW_TYPES)
        remarks.add(rows["is_lone"] & rows["estimate"].notna(), reasons.TINY_GROUP)
        remarks.add(rows["agreement"] < LEAST_AGREEMENT, reasons.NO_MAJORITY)
        remarks.add_conditions(comparisons)
        return rows.assign(reason=remarks.texts, codes=remarks.codes)

    def _fold_changes(self, comparison: Comparison) -> pd.DataFrame:
        if comparison.key not in self._folds:
            shown = np.sort(np.concatenate(self._partitions))
            [effects] = self._of_parts(comparison.key, [self._outcomes[index] for index in shown])
            wholes = [np.searchsorted(shown, partition) for partition in self._partitions]
            columns = fold_changes(effects, wholes, prior_effect_scale(self._model, comparison.contrasts[0]))
            self._folds[comparison.key] = pd.DataFrame(columns).assign(
                outcome=shown,
                limit=effects.limits,
                is_known=~np.isnan(effects.values),
                is_lone=effects.is_lone,
            )
        return self._folds[comparison.key]

    def making_room(self, comparison: Comparison, clear: set[str]) -> dict[str, list[str]]:
        """For each node whose clear change its siblings can account for, their names in the tree.

        `clear` names the nodes that have a clear change in this comparison.
        """
        key = ("curve", comparison.factor) if comparison.is_curve else comparison.key
        numbers = [
            side.covariate for side in comparison.sides if not (side.covariate.levels or comparison.is_curve)
        ]
        rows = self._model.regressors.rows
        span = float(np.prod([2 * rows[number.column].std() for number in numbers]))
        found: dict[str, list[str]] = {}
        for parts in self._compositions.values():
            is_clear = np.array([bool(part.node) and part.name in clear for part in parts])
            if key in self._effects and is_clear.sum() > 1:
                cells = CellCounts(self._model, parts).of(np.arange(len(parts))).events.sum(axis=1)
                explained = find_followers(self._of_parts(key, parts), span, cells / cells.sum(), is_clear)
                found |= {parts[part].name: [parts[at].node for at in by] for part, by in explained.items()}
        return found
