"""Which donors could change a verdict, judged without a refit. docs/method.md gives the reasoning.

Leaving out a donor moves an estimate by about that donor's part in its error. Each test is made again with
that move exaggerated and its error widened, and the q-values are worked out afresh from those worst cases.
"""

import itertools
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.abundance.limits import FEWEST_HIDDEN
from glmmcore.abundance.study import group_codes
from glmmcore.abundance.testing.compare import (
    ONE_CELL_FACTOR,
    Columns,
    q_values,
    with_one_more_cell,
)
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.fits import testable_counts
from glmmcore.abundance.testing.fold_changes import LEAST_AGREEMENT
from glmmcore.abundance.testing.log_shares import LogShareEffects
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.results import Results
from glmmcore.abundance.testing.variance import choose_variance, scalar_variances

# The margins. benchmarks/leave_one_out.py measures whether they are wide enough.
OF_PART = 1.0  # times the donor's own part in the error, beside that part itself
OF_LEVERAGE = 2.0  # times the donor's leverage: off the estimate in standard errors, and onto the error
WITHOUT_MAJORITY = 3  # times the typical type's move, where two sets of types vie to be typical
MOST_LEVERAGE = 0.5  # without a donor who has more, a group may lack the type, or there may be no test


class Influence(NamedTuple):
    """One comparison's tests, and what each donor does to them. Shapes are by outcome, and then by donor."""

    p_values: np.ndarray
    q_values: np.ndarray
    contrasts: int
    df: np.ndarray  # of the test
    has_one_cell: np.ndarray
    along: np.ndarray  # the donor's part in the estimate, in standard errors: positive where it supports it
    size: np.ndarray  # of that part, whatever its direction
    share: np.ndarray  # of the robust variance, that is the donor's
    leverage: np.ndarray  # an upper estimate of the donor's share of the information

    def worst_q_values(self) -> np.ndarray:
        """For each outcome and donor, a q-value that the refit is unlikely to exceed."""
        missed = OF_LEVERAGE * self.leverage
        lost = self.along + OF_PART * self.size + missed
        p_values = self._p_values(np.maximum(self._z() - lost, 0) / (1 + missed))
        return self._adjusted(np.where(self.leverage > MOST_LEVERAGE, 1.0, p_values))

    def best_q_values(self) -> np.ndarray:
        """For each outcome and donor, a q-value that the refit is unlikely to fall below."""
        gained = OF_PART * self.size - self.along
        # An outlying donor widens a type's own error, and through the moderation those of all the others.
        shares = np.maximum(self.share, np.nan_to_num(self.share).mean(axis=0))
        left = np.maximum(1 - (1 + OF_PART / 2) * shares, 0.01)
        return self._adjusted(self._p_values((self._z() + gained) / np.sqrt(left)))

    def _z(self) -> np.ndarray:
        """Each estimate's distance from zero in standard errors, from its p-value."""
        p_values = self.p_values / np.where(self.has_one_cell, ONE_CELL_FACTOR, 1)
        quantiles = special.betaincinv(self.df / 2, self.contrasts / 2, np.maximum(p_values, 1e-100))
        return np.sqrt(self.df * (1 / quantiles - 1))[:, None]

    def _p_values(self, z: np.ndarray) -> np.ndarray:
        p_values = special.fdtrc(self.contrasts, self.df[:, None], z**2 / self.contrasts)
        return np.minimum(p_values * np.where(self.has_one_cell, ONE_CELL_FACTOR, 1)[:, None], 1.0)

    def _adjusted(self, p_values: np.ndarray) -> np.ndarray:
        p_values = np.where(np.isnan(self.p_values)[:, None], np.nan, np.nan_to_num(p_values, nan=1.0))
        return np.column_stack([q_values(of_donor) for of_donor in p_values.T])


def influence_on_shares(
    model: Model, results: Results, comparison: Comparison, leverage: np.ndarray
) -> Influence:
    """The donors' influence on one comparison of the shares. The results must have `by_cluster`."""
    estimate = results.estimate(comparison)
    variance = choose_variance(estimate, comparison.se_type or model.se_type, model.donor_count)
    contrasts = estimate.values.shape[1]
    # In these coordinates the contrasts are independent by the model, and have standard errors of 1.
    covariance = estimate.covariance * (variance.chosen / variance.model)[:, None, None]
    roots = np.linalg.cholesky(np.where(np.isnan(covariance), np.eye(contrasts), covariance))
    values = np.linalg.solve(roots, estimate.values[..., None])
    parts = np.linalg.solve(roots, estimate.by_cluster[..., np.unique(model.donors)])
    sizes = np.linalg.norm(parts, axis=1)
    directions = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    # The donors' parts say nothing where the error is borrowed, or the sandwich has no donors in it.
    is_unusual = variance.is_tiny | variance.has_no_spread | ~sizes.any(axis=1)
    return Influence(
        results.column(comparison, "p_value"),
        results.column(comparison, "q_value"),
        contrasts,
        np.minimum(variance.df, 1e6),
        results.column(comparison, "has_one_cell"),
        along=(directions * parts).sum(axis=1),
        size=sizes,
        share=sizes**2 / np.maximum(contrasts * variance.robust / variance.chosen, 1e-300)[:, None],
        leverage=np.maximum(leverage, np.where(is_unusual, 1.0, 1 / estimate.robust_df)[:, None]),
    )


def influence_on_folds(
    model: Model, effects: LogShareEffects, columns: Columns, wholes: list[np.ndarray], leverage: np.ndarray
) -> Influence:
    """The donors' influence on one term's fold changes, whose tests are `columns`."""
    parts = effects.contributions[:, np.unique(model.donors)]
    is_unusual = effects.is_lone | ~parts.any(axis=1)
    for whole in wholes:  # less what each donor does to all types alike
        parts[whole] -= np.median(parts[whole], axis=0)
    parts = parts / columns["se"][:, None]
    # The typical type moves too, and not smoothly: any type may join or leave the majority.
    of_centre = np.maximum(np.nan_to_num(np.abs(parts)).max(axis=0), 1 / np.sqrt(effects.df[:, None]))
    of_centre *= np.where(columns["agreement"] < LEAST_AGREEMENT, WITHOUT_MAJORITY, 1)[:, None]
    return Influence(
        columns["p_value"],
        columns["q_value"],
        1,
        np.minimum(columns["df"], 1e6),
        np.isinf(effects.limits),
        along=np.sign(columns["estimate"])[:, None] * parts,
        size=np.abs(parts) + of_centre,
        share=parts**2,
        leverage=np.maximum(leverage, np.where(is_unusual, 1.0, 1 / effects.df)[:, None]),
    )


def leverages(
    counts: CellCounts, results: Results, comparisons: list[Comparison]
) -> dict[tuple[str, str], np.ndarray]:
    """By each comparison's key, outcome and donor: about the most of the information that the donor can have.

    Where donors vary much, all count alike, as in least squares. Where they vary little, a donor counts by
    their part of a group's cells. A mixed model lies between the two, and this leans to the larger.
    """
    factors = {comparison.key: _factors(counts.model, comparison) for comparison in comparisons}
    of_cells = _parts_of_groups(counts, set(factors.values()))
    least_squares = np.linalg.pinv(counts.model.regressors.matrix())
    found = {}
    for comparison in comparisons:
        by_cells = of_cells[factors[comparison.key]]
        alike = _by_least_squares(counts.model, least_squares, comparison)
        whole, _, sampling = scalar_variances(results.estimate(comparison))
        weights = np.where(by_cells > MOST_LEVERAGE, 1.0, np.sqrt(sampling / whole)[:, None])
        found[comparison.key] = alike + weights * np.maximum(by_cells - alike, 0)
    return found


def _by_least_squares(model: Model, least_squares: np.ndarray, comparison: Comparison) -> np.ndarray:
    """Each donor's share of a contrast's variance by least squares. Of several contrasts, the largest."""
    contrasts = ContrastMatrix(model.regressors, comparison.contrasts).averaged_over()
    variances = model.sum_by_donor((contrasts @ least_squares) ** 2)
    return (variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)


def _parts_of_groups(counts: CellCounts, factors: set[tuple[str, ...]]) -> dict[tuple[str, ...], np.ndarray]:
    """By each set of factors, outcome and donor: the donor's largest part of any group's cells.

    Those are the cells of the type, or the others. The cell that is added to a group with none counts, since
    it moves when its donor is left out.
    """
    model = counts.model
    rows = model.regressors.rows
    parts = {columns: np.zeros((counts.size, model.donor_count)) for columns in factors}
    for block in model.blocks(np.arange(counts.size)):
        events, trials = with_one_more_cell(model, "binomial", testable_counts(model, counts.of(block))[0])
        for columns, largest in parts.items():
            groups = group_codes(rows, list(columns)) if columns else np.zeros(len(rows), dtype=int)
            for cells, group in itertools.product((events, trials - events), np.unique(groups)):
                of_donors = model.sum_by_donor(cells * (groups == group))
                totals = np.maximum(of_donors.sum(axis=1, keepdims=True), 1)
                largest[block] = np.maximum(largest[block], of_donors / totals)
    return parts


def _factors(model: Model, comparison: Comparison) -> tuple[str, ...]:
    """The columns whose values make a comparison's groups. A user's contrast may be of any."""
    covariates = [side.covariate for side in comparison.sides] or model.regressors.covariates
    columns = {
        covariate.column
        for covariate in (*covariates, *comparison.averaged_over, *comparison.held_at)
        if covariate.levels or model.regressors.rows[covariate.column].nunique() == 2
    }
    return tuple(sorted(columns))


def could_lose_a_finding(influence: Influence, fdr: float) -> np.ndarray:
    """For each donor, whether some finding of the comparison may not hold without them."""
    is_finding = influence.q_values < 1.05 * fdr  # these fits are a little rougher than the tables' own
    if not is_finding.any():
        return np.zeros(influence.size.shape[1], dtype=bool)
    return np.asarray((influence.worst_q_values()[is_finding] >= fdr).any(axis=0))


def could_hide_findings(question: list[Influence], fdr: float) -> np.ndarray:
    """For each donor, whether so many more findings may appear without them that the report would say so.

    It does where they double. Half of that is enough here, since a tree's findings are counted with others.
    """
    findings = sum((influence.q_values < fdr).sum() for influence in question)
    gained = sum(
        (influence.best_q_values()[influence.q_values >= fdr] < fdr).sum(axis=0) for influence in question
    )
    return np.asarray(gained >= max(findings / 2, FEWEST_HIDDEN))
