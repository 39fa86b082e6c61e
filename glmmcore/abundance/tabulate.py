"""From the results of `compare` to the tables of a study, whose columns docs/outputs.md describes.

No test is made here, though the pairs of levels get their q-values. Until a table is finished, its columns
`outcome` and `comparison` hold positions, as `Results.rows` gives them.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from glmmcore.abundance.columns import as_table
from glmmcore.abundance.remarks import Remarks, distinct_codes, remarks_on
from glmmcore.abundance.study import DONOR, Covariate, group_codes, unit_columns
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import compare, q_values
from glmmcore.abundance.testing.comparisons import (
    Comparison,
    UserContrasts,
    compared_means,
    joint_test,
    question,
    terms,
)
from glmmcore.abundance.testing.contrasts import Contrast
from glmmcore.abundance.testing.levels import curve_points, level_means, level_pairs
from glmmcore.abundance.testing.model import CellCounts, Model, ModelCounts
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.testing.results import COLUMNS, Results
from glmmcore.many.interface import PAPER_SE_TYPES, Counts

INFLUENTIAL_DONORS = 3  # that the table `influence` lists for each coefficient
SPREAD_COLUMNS = [
    "estimate",
    "se",
    "df",
    "lower",
    "upper",
]  # the last axis of the library's `variance_components`, for each variance or correlation


def pair_rows(results: Results, pairs: Sequence[Comparison]) -> pd.DataFrame:
    """The rows of these pairs of levels, with q-values over all of a factor's pairs and outcomes together."""
    rows = results.rows(pairs)
    factors = np.array([pair.factor for pair in pairs], dtype=object)[rows["comparison"]]
    adjusted = rows.groupby(factors)["p_value"].transform(lambda p_values: q_values(p_values.to_numpy()))
    return rows.assign(q_value=adjusted)


def comparison_rows(results: Results, comparisons: Sequence[Comparison], counts: ModelCounts) -> pd.DataFrame:
    """The rows of some comparisons, with their reasons and with the two shares that give each odds ratio.

    The results must include each comparison's `compared_means`.
    """
    rows = results.rows(comparisons)
    shares = np.full((2, counts.size, len(comparisons)), np.nan)
    for position, comparison in enumerate(comparisons):
        for side, mean in enumerate(compared_means(counts.model.regressors, comparison)):
            shares[side, :, position] = expit(results.column(mean, "estimate"))
    reference_shares, level_shares = np.where(rows["estimate"].isna(), np.nan, shares.reshape(2, -1))
    is_joint_test = rows["statistic"].notna()
    remarks = remarks_on(results, comparisons, counts)
    return rows.assign(
        share_reference=reference_shares,
        share=level_shares,
        df=rows["df"].mask(is_joint_test),
        reason=remarks.texts,
        codes=remarks.codes,
    )


class Tables:
    """Tests all that a study's tables show in one call of `compare`, and has a method for each table.

    `details` is what the library reports of each fit beyond its coefficients.
    """

    def __init__(
        self, model: Model, outcomes: Sequence[Outcome], contrasts: UserContrasts, processes: int = 1
    ) -> None:
        regressors = model.regressors
        self._model = model
        self._counts = CellCounts(model, outcomes)
        self._outcome_names = np.array([outcome.name for outcome in outcomes], dtype=object)
        self._donor_names = np.array(regressors.rows[DONOR].cat.categories, dtype=object)

        self._question = question(regressors, contrasts)
        self._terms = _coefficients_and_contrasts(regressors, contrasts)
        self._joint_tests = _joint_tests(regressors)
        self._linearity_tests = _linearity_tests(regressors)
        self._pairs = level_pairs(regressors.covariates)
        self._level_means = level_means(regressors)
        self._curve_points = curve_points(regressors)
        tested = [
            *self._question,
            *self._terms,
            *self._joint_tests,
            *self._linearity_tests.values(),
            *self._pairs,
            *(mean.comparison for mean in (*self._level_means, *self._curve_points)),
            *(mean for comparison in self._question for mean in compared_means(regressors, comparison)),
        ]
        self._results = compare(model.with_request(details=True), self._counts, tested, processes=processes)
        assert self._results.fitted.details
        self.details = self._results.fitted.details

    def _finish(self, name: str, rows: pd.DataFrame, **labels: Sequence[Any]) -> pd.DataFrame:
        """The rows as the table of that name. Each of `labels` is a further column, listed by comparison."""
        columns = {key: np.array(values, dtype=object)[rows["comparison"]] for key, values in labels.items()}
        return as_table(rows.assign(outcome=self._outcome_names[rows["outcome"]], **columns), name)

    def comparisons(self) -> pd.DataFrame:
        """The question's rows, with each outcome still given by its position."""
        return comparison_rows(self._results, self._question, self._counts)

    def estimates(self) -> tuple[pd.DataFrame, set[str]]:
        """The table `estimates`, and the codes of the reasons in it.

        Each outcome has its coefficients, its variances and correlations, and then the user's contrasts.
        """
        model = self._model
        coefficient_count = len(model.regressors.terms)
        rows = self._parameter_rows()
        outcomes = rows["outcome"].to_numpy()
        parameters = rows["parameter"].to_numpy()

        remarks = Remarks(rows)
        remarks.add_tests(self._results, self._terms, self._counts)
        for index, key in enumerate(model.spreads):
            self._explain_spread(rows, remarks, key, parameters == coefficient_count + index)
        self._add_paper_standard_errors(rows, remarks)
        is_of_curve = np.isin(
            parameters, np.flatnonzero([term.is_of_curve for term in model.regressors.terms])
        )
        remarks.add(is_of_curve & self._results.is_fitted[outcomes], reasons.PART_OF_CURVE)
        rows.loc[is_of_curve, "q_value"] = np.nan
        is_intercept = parameters == 0
        remarks.add(self.details.has_small_paper_errors[outcomes] & is_intercept, reasons.SMALL_PAPER_ERRORS)
        remarks.add_cautions(self._results.fitted.reasons)
        remarks.add_flags()
        remarks.add_conditions(self._terms)

        names = [*model.names.values(), *(contrast.term for contrast in self._terms[coefficient_count:])]
        # `_finish` looks each row's name up by `comparison`, and here the names are those of the parameters.
        rows = rows.assign(comparison=parameters, reason=remarks.texts)
        return self._finish("estimates", rows, term=names), distinct_codes(remarks.codes)

    def _parameter_rows(self) -> pd.DataFrame:
        """The rows of `estimates` in order, with `parameter` numbering those of each outcome.

        A variance or correlation is no comparison, so its `comparison` is −1.
        """
        coefficient_count = len(self._model.regressors.terms)
        spread_count = len(self._model.spreads)
        term_rows = self._results.rows(self._terms)
        is_user_contrast = term_rows["comparison"] >= coefficient_count
        term_rows["parameter"] = term_rows["comparison"] + spread_count * is_user_contrast

        spread_rows = pd.DataFrame(
            self.details.variance_components.reshape(-1, len(SPREAD_COLUMNS)), columns=SPREAD_COLUMNS
        )
        outcomes, spreads = np.divmod(np.arange(len(spread_rows)), spread_count)
        flags = {name: False for name, dtype in COLUMNS.items() if dtype is bool}
        spread_rows = spread_rows.assign(
            outcome=outcomes, parameter=coefficient_count + spreads, comparison=-1, **flags
        )
        return pd.concat([term_rows, spread_rows]).sort_values(["outcome", "parameter"], ignore_index=True)

    def _explain_spread(
        self, rows: pd.DataFrame, remarks: Remarks, key: str, is_selected: np.ndarray
    ) -> None:
        """Give the rows of one variance or correlation their reasons, and blank any that is not identified.

        `key` is one of the model's `spreads`, and `is_selected` marks its rows. `rows` is changed in place.
        """
        group = key[len("var(") : -1]  # "cor(" has the same length
        is_fitted = is_selected & self._results.is_fitted[rows["outcome"]]
        is_dropped = is_fitted & rows["df"].isna()  # the outcome's model does without this random effect
        is_undefined = is_fitted & ~is_dropped & rows["estimate"].isna()
        is_perfect_correlation = is_fitted & (rows["estimate"].abs() >= 1) & key.startswith("cor")
        is_unidentified = is_fitted & np.isinf(rows["se"]) & ~is_undefined & ~is_perfect_correlation
        is_zero_variance = is_fitted & (rows["estimate"] == 0) & ~is_unidentified & key.startswith("var")

        if group == "sample":
            why_dropped = reasons.SLOPES_ARE_SAMPLES if self._model.slopes else reasons.ONE_SAMPLE_EACH
        else:
            why_dropped = reasons.BATCH_REPEATS
        remarks.add(is_dropped, why_dropped)
        remarks.add(is_undefined, reasons.NO_CORRELATION)
        remarks.add(is_perfect_correlation, reasons.PERFECT_CORRELATION)
        remarks.add(is_unidentified, reasons.no_variance(group))
        remarks.add(is_zero_variance, reasons.zero_variance(group))
        remarks.add(
            is_zero_variance & self.details.has_paper_errors[rows["outcome"]], reasons.NO_PAPER_ERRORS
        )
        rows.loc[is_undefined | is_unidentified, SPREAD_COLUMNS] = np.nan

    def _add_paper_standard_errors(self, rows: pd.DataFrame, remarks: Remarks) -> None:
        """Add a column for each of the three standard errors of Gao, Mo and Lyu (docs/estimation.md).

        They exist for a model with one random intercept: for its coefficients, and then for that variance.
        """
        paper_variances = self.details.paper_variances  # outcome × kind of standard error × parameter
        outcomes = rows["outcome"].to_numpy()
        parameters = rows["parameter"].to_numpy()
        variance_position = len(self._model.regressors.terms)
        is_blank = rows["se"].isna() | (parameters > variance_position)
        # A variance that came out negative is NaN. The "normal" kind never does, so its NaN means that the
        # outcome has none of these standard errors.
        normal_variances = paper_variances[outcomes, PAPER_SE_TYPES.index("normal"), variance_position]
        has_paper_errors = ~np.isnan(normal_variances)
        for se_type in ("empirical", "corrected", "normal"):
            variances = paper_variances[
                outcomes, PAPER_SE_TYPES.index(se_type), np.minimum(parameters, variance_position)
            ]
            rows[f"se_{se_type}"] = np.where(is_blank, np.nan, np.sqrt(variances))
            is_negative = has_paper_errors & np.isnan(variances) & (parameters == variance_position)
            remarks.add(is_negative, reasons.negative_variance(se_type))

    def tests(self) -> pd.DataFrame:
        """The table `tests`: the joint test of each covariate or interaction that has several terms."""
        rows = self._results.rows(self._joint_tests)
        remarks = Remarks(rows)
        remarks.add_tests(self._results, self._joint_tests, self._counts)
        rows["p_straight"] = np.nan
        for position, test in enumerate(self._joint_tests):
            in_test = rows["comparison"] == position
            if test.held_at_in_words:
                remarks.add(in_test & rows["is_tested"], reasons.AT_REFERENCE)
            if test.term in self._linearity_tests:
                rows.loc[in_test, "p_straight"] = self._results.column(
                    self._linearity_tests[test.term], "p_value"
                )
        remarks.add_cautions(self._results.fitted.reasons)
        remarks.add_flags()
        rows = rows.assign(test=np.where(rows["is_tested"], "wald", ""), reason=remarks.texts)
        return self._finish("tests", rows, term=[test.term for test in self._joint_tests])

    def pairs(self) -> pd.DataFrame:
        """The table `pairs`: each level of each factor against each earlier one."""
        rows = pair_rows(self._results, self._pairs)
        rows["reason"] = remarks_on(self._results, self._pairs, self._counts).texts
        sides = [pair.sides[0] for pair in self._pairs]
        return self._finish(
            "pairs",
            rows,
            covariate=[side.covariate.column for side in sides],
            level=[side.level for side in sides],
            against=[side.against for side in sides],
        )

    def groups(self) -> pd.DataFrame:
        """The table `groups`: the observed and the fitted share at each level of each factor."""
        means = self._level_means
        rows = self._results.rows([mean.comparison for mean in means])
        blocks = self._model.blocks(np.arange(self._counts.size))
        observed = np.concatenate([self._observed_by_level(block) for block in blocks])
        rows[["donors", "samples", "observed"]] = observed.reshape(-1, 3)
        rows[["share", "lower", "upper"]] = expit(rows[["estimate", "lower", "upper"]].to_numpy())
        return self._finish(
            "groups", rows, covariate=[mean.covariate for mean in means], level=[mean.level for mean in means]
        )

    def _observed_by_level(self, outcomes: np.ndarray) -> np.ndarray:
        """Outcome × level × (its donors, its samples, their mean share), over the levels of all factors."""
        counts = self._counts.of(outcomes)
        summaries = []
        for covariate in self._model.regressors.covariates:
            if covariate.levels:
                summaries += _summarise_levels(self._model, covariate, counts)
        return np.reshape(summaries, (len(summaries), 3, outcomes.size)).transpose(2, 0, 1)

    def curves(self) -> pd.DataFrame:
        """The table `curves`: the fitted log odds along each numeric covariate, then at each factor's levels.

        `at` is the covariate's value, or the level's position. `level` names one line of an interaction, and
        so is empty for a factor alone.
        """
        points = [*self._curve_points, *(mean._replace(level="") for mean in self._level_means)]
        rows = self._results.rows([point.comparison for point in points])
        # A point on a line is shown only if it has a confidence band of its own, or is infinite.
        has_no_band = (rows["comparison"] < len(self._curve_points)) & rows["se"].isna()
        rows.loc[has_no_band, ["lower", "upper"]] = np.nan
        rows.loc[has_no_band & np.isfinite(rows["estimate"]), "estimate"] = np.nan
        return self._finish(
            "curves",
            rows[self._results.is_fitted[rows["outcome"]]],
            covariate=[point.covariate for point in points],
            at=[point.at for point in points],
            level=[point.level for point in points],
        )

    def effects(self) -> pd.DataFrame:
        """The table `effects`: each donor's random intercept (its conditional mode) and standard error."""
        effects = self.details.effects
        outcomes, donors = np.nonzero(~np.isnan(effects[..., 0]))
        modes, variances = effects[outcomes, donors].T
        columns = {
            "outcome": self._outcome_names[outcomes],
            "donor": self._donor_names[donors],
            "effect": modes,
            "se": np.sqrt(variances),
        }
        return as_table(columns, "effects")

    def influence(self) -> pd.DataFrame:
        """The table `influence`: the few donors whose removal would move each coefficient most."""
        coefficients = self._terms[1 : len(self._model.regressors.terms)]  # all but the intercept
        changes = self.details.dfbeta.mT[:, 1:]  # outcome × coefficient × donor
        has_cells = np.broadcast_to(~np.isnan(self.details.effects[:, None, :, 0]), changes.shape)
        # Donors whose change is unknown rank after the rest, and those without cells last of all.
        priorities = np.where(has_cells, np.nan_to_num(np.abs(changes), nan=-1.0), -2.0)
        top_donors = np.argsort(-priorities, axis=-1, kind="stable")[..., :INFLUENTIAL_DONORS]

        rows = self._results.rows(coefficients)
        rows = rows.loc[rows.index.repeat(top_donors.shape[-1])]
        rows["donor"] = self._donor_names[top_donors.ravel()]
        rows["change"] = np.take_along_axis(changes, top_donors, -1).ravel()
        rows["without"] = rows["estimate"] + rows["change"]
        rows = rows[np.isfinite(rows["estimate"]) & np.take_along_axis(has_cells, top_donors, -1).ravel()]
        return self._finish("influence", rows, term=[coefficient.term for coefficient in coefficients])


def _coefficients_and_contrasts(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    """A comparison for every coefficient, and then for each of the user's contrasts.

    `terms` has none for the intercept or for the coefficients of a curve, so those get bare ones.
    """
    comparison_by_key = {comparison.key: comparison for comparison in terms(regressors, contrasts)}
    comparisons = []
    for name in [*(term.name for term in regressors.terms), *contrasts]:
        bare = Comparison("estimates", name, (Contrast(coefficients={name: 1}),))
        comparisons.append(comparison_by_key.get(bare.key, bare))
    return comparisons


def _joint_tests(regressors: Regressors) -> list[Comparison]:
    """The joint test of each covariate or interaction that has several terms."""
    term_counts = Counter(term.factor for term in regressors.terms)
    return [joint_test(regressors, factor) for factor, count in term_counts.items() if count > 1]


def _linearity_tests(regressors: Regressors) -> dict[str, Comparison]:
    """For each curve, the test that it is straight: that all its coefficients but the first are zero."""
    return {
        name: Comparison("bends", name, joint_test(regressors, name).contrasts[1:])
        for name, covariates in regressors.curves.items()
        if len(covariates) == 1
    }


def _summarise_levels(model: Model, factor: Covariate, counts: Counts) -> list[list[np.ndarray]]:
    """For each level, three arrays by outcome: the donors and the samples with cells, and the mean share."""
    rows = model.regressors.rows
    row_levels = rows[factor.column].cat.codes.to_numpy()
    # A sample whose cells have several levels counts as one sample in each.
    row_samples = group_codes(rows, [*unit_columns(rows), factor.column])
    order = np.argsort(row_samples, kind="stable")
    sample_starts = np.flatnonzero(np.diff(row_samples[order], prepend=-1))
    events = np.add.reduceat(counts.events[:, order], sample_starts, axis=1)
    trials = np.add.reduceat(counts.trials[:, order], sample_starts, axis=1)
    sample_levels = row_levels[order[sample_starts]]

    summaries = []
    for level in range(len(factor.levels)):
        in_level = sample_levels == level
        donor_counts = np.count_nonzero(model.sum_by_donor(counts.trials * (row_levels == level)), axis=1)
        sample_counts = np.count_nonzero(trials[:, in_level], axis=1)
        share_sums = (events[:, in_level] / np.maximum(trials[:, in_level], 1)).sum(axis=1)
        mean_shares = np.where(sample_counts > 0, share_sums / np.maximum(sample_counts, 1), np.nan)
        summaries.append([donor_counts, sample_counts, mean_shares])
    return summaries
