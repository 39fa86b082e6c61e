"""From the test's results to the tables of a study. No number is tested or adjusted here but the pairs'."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from glmmcore.abundance.columns import as_table
from glmmcore.abundance.remarks import Remarks, distinct_codes, remarks_on
from glmmcore.abundance.study import DONOR, group_codes, unit_columns
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import compare, q_values
from glmmcore.abundance.testing.comparisons import (
    Comparison,
    UserContrasts,
    joint_test,
    question,
    terms,
    two_means,
)
from glmmcore.abundance.testing.contrasts import Contrast
from glmmcore.abundance.testing.levels import MarginalMean, curve_points, level_means, level_pairs
from glmmcore.abundance.testing.model import CellCounts, Model, ModelCounts
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.testing.results import COLUMNS, Results
from glmmcore.many.interface import KINDS

INFLUENTIAL_DONORS = 3


def pair_rows(results: Results, pairs: Sequence[Comparison]) -> pd.DataFrame:
    """The rows of these pairs of levels, with q-values over all of a factor's pairs and outcomes together."""
    rows = results.rows(pairs)
    factors = np.array([pair.factor for pair in pairs], dtype=object)[rows["comparison"]]
    adjusted = rows.groupby(factors)["p_value"].transform(lambda p_values: q_values(p_values.to_numpy()))
    return rows.assign(q_value=adjusted)


def comparison_rows(results: Results, comparisons: Sequence[Comparison], counts: ModelCounts) -> pd.DataFrame:
    """The rows of some comparisons, with their reasons and with the two shares that give each odds ratio."""
    rows = results.rows(comparisons)
    shares = np.full((2, counts.size, len(comparisons)), np.nan)
    for position, comparison in enumerate(comparisons):
        for side, mean in enumerate(two_means(counts.model.regressors, comparison)):
            shares[side, :, position] = expit(results.column(mean, "estimate"))
    shares = np.where(rows["estimate"].isna(), np.nan, shares.reshape(2, -1))
    remarks = remarks_on(results, comparisons, counts)
    return rows.assign(
        share_reference=shares[0],
        share=shares[1],
        df=rows["df"].where(rows["statistic"].isna()),
        reason=remarks.texts,
        codes=remarks.codes,
    )


class Tables:
    """One test of some outcomes, and the tables that show it."""

    def __init__(
        self, model: Model, outcomes: Sequence[Outcome], contrasts: UserContrasts, processes: int = 1
    ) -> None:
        regressors = model.regressors
        self._model = model
        self._counts = CellCounts(model, outcomes)
        self._names = np.array([outcome.name for outcome in outcomes], dtype=object)
        self._donors = np.array(regressors.rows[DONOR].cat.categories, dtype=object)
        self.codes: set[str] = set()  # of the reasons in `estimates`

        described = {comparison.key: comparison for comparison in terms(regressors, contrasts)}
        self._terms = [
            described.get(
                ("estimates", name), Comparison("estimates", name, (Contrast(coefficients={name: 1}),))
            )
            for name in [*(term.name for term in regressors.terms), *contrasts]
        ]
        sizes = pd.Series([term.factor for term in regressors.terms]).value_counts(sort=False)
        self._factors = [joint_test(regressors, factor) for factor in sizes.index[sizes > 1]]
        self._bends = _bends(regressors)
        self._levels = level_means(regressors)
        self._pairs = level_pairs(regressors.covariates)
        self._points = curve_points(regressors)
        self._question = question(regressors, contrasts)

        tested = [*self._question, *self._terms, *self._factors, *self._bends.values(), *self._pairs]
        tested += [point.comparison for point in (*self._levels, *self._points)]
        tested += [mean for comparison in self._question for mean in two_means(regressors, comparison)]
        self.results = compare(model.asking(details=True), self._counts, tested, processes=processes)
        assert self.results.fitted.details
        self.details = self.results.fitted.details

    def _table(self, name: str, rows: pd.DataFrame, **labels: Sequence[Any]) -> pd.DataFrame:
        """The rows under their outcomes' names. `labels` has further columns, by `comparison`."""
        columns = {key: np.array(values, dtype=object)[rows["comparison"]] for key, values in labels.items()}
        return as_table(rows.assign(outcome=self._names[rows["outcome"]], **columns), name)

    def comparisons(self) -> pd.DataFrame:
        """The question's rows, with each outcome still given by its position."""
        return comparison_rows(self.results, self._question, self._counts)

    def estimates(self) -> pd.DataFrame:
        """The coefficients, the variances, and the user's contrasts."""
        model = self._model
        details = self.details
        count = len(model.regressors.terms)
        effects = self.results.rows(self._terms)
        effects["place"] = effects["comparison"] + len(model.spreads) * (effects["comparison"] >= count)
        rows = pd.concat([effects, self._spreads(count)]).sort_values(["outcome", "place"], ignore_index=True)
        outcomes = rows["outcome"].to_numpy()
        places = rows["place"].to_numpy()

        remarks = Remarks(rows)
        remarks.add_tests(self.results, self._terms, self._counts)
        for index, key in enumerate(model.spreads):
            self._explain_spread(rows, remarks, key, places == count + index)
        has_paper_errors = ~np.isnan(details.paper_variances[outcomes, 0, -1])
        for kind in ("empirical", "corrected", "normal"):
            variances = details.paper_variances[outcomes, KINDS.index(kind), np.minimum(places, count)]
            rows[f"se_{kind}"] = np.where(rows["se"].isna() | (places > count), np.nan, np.sqrt(variances))
            remarks.add(
                has_paper_errors & np.isnan(variances) & (places == count), reasons.negative_variance(kind)
            )
        is_of_curve = np.isin(places, np.flatnonzero([term.is_of_curve for term in model.regressors.terms]))
        remarks.add(is_of_curve & self.results.is_fitted[outcomes], reasons.PART_OF_CURVE)
        rows.loc[is_of_curve, "q_value"] = np.nan
        remarks.add(details.has_small_paper_errors[outcomes] & (places == 0), reasons.SMALL_PAPER_ERRORS)
        remarks.add_cautions(self.results.fitted.reasons)
        remarks.add_flags()
        remarks.add_conditions(self._terms)
        self.codes |= distinct_codes(remarks.codes)
        names = [*model.names.values(), *(comparison.term for comparison in self._terms[count:])]
        return self._table("estimates", rows.assign(comparison=places, reason=remarks.texts), term=names)

    def _spreads(self, first: int) -> pd.DataFrame:
        """A row for each outcome and each variance or correlation, numbered on from the coefficients."""
        spreads = self.details.spreads
        rows = pd.DataFrame(spreads.reshape(-1, 5), columns=["estimate", "se", "df", "lower", "upper"])
        outcomes, places = np.divmod(np.arange(len(rows)), spreads.shape[1])
        flags = {name: False for name, kind in COLUMNS.items() if kind is bool}
        return rows.assign(outcome=outcomes, place=first + places, comparison=-1, **flags)

    def _explain_spread(self, rows: pd.DataFrame, remarks: Remarks, key: str, is_its_row: np.ndarray) -> None:
        """Give the rows of one variance or correlation their reasons, and blank those that mean nothing."""
        group = key[4:-1]
        is_fitted = is_its_row & self.results.is_fitted[rows["outcome"]]
        is_lacking = is_fitted & rows["df"].isna()
        is_open = is_fitted & ~is_lacking & rows["estimate"].isna()
        is_perfect = is_fitted & (rows["estimate"].abs() >= 1) & key.startswith("cor")
        is_unknown = is_fitted & np.isinf(rows["se"]) & ~is_open & ~is_perfect
        is_zero = is_fitted & (rows["estimate"] == 0) & ~is_unknown & key.startswith("var")
        of_samples = reasons.SLOPES_ARE_SAMPLES if self._model.slopes else reasons.ONE_SAMPLE_EACH
        remarks.add(is_lacking, of_samples if group == "sample" else reasons.BATCH_REPEATS)
        remarks.add(is_open, reasons.NO_CORRELATION)
        remarks.add(is_perfect, reasons.PERFECT_CORRELATION)
        remarks.add(is_unknown, reasons.no_variance(group))
        remarks.add(is_zero, reasons.zero_variance(group))
        remarks.add(is_zero & self.details.has_paper_errors[rows["outcome"]], reasons.NO_PAPER_ERRORS)
        rows.loc[is_open | is_unknown, ["estimate", "se", "df", "lower", "upper"]] = np.nan

    def tests(self) -> pd.DataFrame:
        rows = self.results.rows(self._factors)
        remarks = Remarks(rows)
        remarks.add_tests(self.results, self._factors, self._counts)
        rows["p_straight"] = np.nan
        for position, factor in enumerate(self._factors):
            is_its_row = rows["comparison"] == position
            if factor.held:
                remarks.add(is_its_row & rows["is_tested"], reasons.AT_REFERENCE)
            if factor.term in self._bends:
                rows.loc[is_its_row, "p_straight"] = self.results.column(self._bends[factor.term], "p_value")
        remarks.add_cautions(self.results.fitted.reasons)
        remarks.add_flags()
        rows = rows.assign(test=np.where(rows["is_tested"], "wald", ""), reason=remarks.texts)
        return self._table("tests", rows, term=[factor.term for factor in self._factors])

    def pairs(self) -> pd.DataFrame:
        rows = pair_rows(self.results, self._pairs)
        rows["reason"] = remarks_on(self.results, self._pairs, self._counts).texts
        sides = [pair.sides[0] for pair in self._pairs]
        return self._table(
            "pairs",
            rows,
            covariate=[side.covariate.column for side in sides],
            level=[side.level for side in sides],
            against=[side.against for side in sides],
        )

    def groups(self) -> pd.DataFrame:
        rows = self.results.rows([point.comparison for point in self._levels])
        blocks = self._model.blocks(np.arange(self._counts.size))
        observed = np.concatenate([self._observed(block) for block in blocks])
        rows[["donors", "samples", "observed"]] = observed.reshape(-1, 3)
        rows[["share", "lower", "upper"]] = expit(rows[["estimate", "lower", "upper"]].to_numpy())
        return self._table("groups", rows, **_labels(self._levels, "covariate", "level"))

    def _observed(self, outcomes: np.ndarray) -> np.ndarray:
        """Outcome × level × (its donors, its samples, their mean share). These need no fit."""
        counts = self._counts.of(outcomes)
        rows = self._model.regressors.rows
        found = []
        for covariate in (covariate for covariate in self._model.regressors.covariates if covariate.levels):
            samples = group_codes(rows, [*unit_columns(rows), covariate.column])
            order = np.argsort(samples, kind="stable")
            starts = np.flatnonzero(np.diff(samples[order], prepend=-1))
            events, cells = (np.add.reduceat(values[:, order], starts, axis=1) for values in counts)
            codes = rows[covariate.column].cat.codes.to_numpy()
            for code in range(len(covariate.levels)):
                in_level = codes[order[starts]] == code
                donors = np.count_nonzero(self._model.sum_by_donor(counts.trials * (codes == code)), axis=1)
                sizes = np.count_nonzero(cells[:, in_level], axis=1)
                shares = (events[:, in_level] / np.maximum(cells[:, in_level], 1)).sum(axis=1)
                found.append([donors, sizes, np.where(sizes > 0, shares / np.maximum(sizes, 1), np.nan)])
        return np.reshape(found, (len(found), 3, outcomes.size)).transpose(2, 0, 1)

    def curves(self) -> pd.DataFrame:
        """The points along each number, where they have a band of their own, and then the levels."""
        points = [*self._points, *(point._replace(level="") for point in self._levels)]
        rows = self.results.rows([point.comparison for point in points])
        has_no_band = (rows["comparison"] < len(self._points)) & rows["se"].isna()
        rows.loc[has_no_band, ["lower", "upper"]] = np.nan
        rows.loc[has_no_band & np.isfinite(rows["estimate"]), "estimate"] = np.nan
        rows = rows[self.results.is_fitted[rows["outcome"]]]
        return self._table("curves", rows, **_labels(points, "covariate", "at", "level"))

    def effects(self) -> pd.DataFrame:
        effects = self.details.effects
        outcomes, donors = np.nonzero(~np.isnan(effects[..., 0]))
        modes, variances = effects[outcomes, donors].T
        columns = {"donor": self._donors[donors], "effect": modes, "se": np.sqrt(variances)}
        return as_table({"outcome": self._names[outcomes], **columns}, "effects")

    def influence(self) -> pd.DataFrame:
        """The few donors who move each coefficient most."""
        coefficients = self._terms[1 : len(self._model.regressors.terms)]
        changes = self.details.deletions.mT[:, 1:]  # outcome × coefficient × donor
        has_cells = ~np.isnan(self.details.effects[:, None, :, 0])
        sizes = np.where(has_cells, np.nan_to_num(np.abs(changes), nan=-1.0), -2.0)
        donors = np.argsort(-sizes, axis=-1, kind="stable")[..., :INFLUENTIAL_DONORS]
        rows = self.results.rows(coefficients)
        rows = rows.loc[rows.index.repeat(donors.shape[-1])]
        rows["donor"] = self._donors[donors.ravel()]
        rows["change"] = np.take_along_axis(changes, donors, -1).ravel()
        rows["without"] = rows["estimate"] + rows["change"]
        rows = rows[np.isfinite(rows["estimate"]) & (np.take_along_axis(sizes, donors, -1).ravel() > -2)]
        return self._table("influence", rows, term=[coefficient.term for coefficient in coefficients])


def _bends(regressors: Regressors) -> dict[str, Comparison]:
    """For each curve, the test that it is straight."""
    found = {}
    for name, covariates in regressors.curves.items():
        if len(covariates) == 1:
            found[name] = Comparison("bends", name, joint_test(regressors, name).contrasts[1:])
    return found


def _labels(points: Sequence[MarginalMean], *names: str) -> dict[str, list[Any]]:
    return {name: [getattr(point, name) for point in points] for name in names}
