"""Which donors could change a verdict if left out, judged without a refit. docs/method.md has the reasoning.

The sandwich variance is a sum of squares with one term for each donor, called that donor's contribution here.
Leaving out a donor moves an estimate by about their contribution. Each test is made again with that move
exaggerated and its standard error widened, and the q-values are worked out afresh from those worst cases.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import special

from glmmcore.abundance.limits import FEWEST_HIDDEN
from glmmcore.abundance.study import group_codes
from glmmcore.abundance.testing.compare import ONE_CELL_FACTOR, Columns, q_values, with_one_more_cell
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.fits import testable_counts
from glmmcore.abundance.testing.fold_changes import LEAST_AGREEMENT
from glmmcore.abundance.testing.log_shares import LogShareEffects
from glmmcore.abundance.testing.model import CellCounts, Model
from glmmcore.abundance.testing.results import Results
from glmmcore.abundance.testing.variance import choose_variance, nan_to_identity, scalar_variances

# The safety margins have no proof. They were chosen on simulated studies and one real one.
# docs/calibration.md says on which, and measures whether they are wide enough.
# The estimate is moved by the donor's contribution, and then by this many times its size again.
CONTRIBUTION_MARGIN = 1.0
# This times the donor's leverage is taken off the z-score, and the standard error grows by that fraction.
LEVERAGE_MARGIN = 2.0
# The move of the fold changes' centre is multiplied by this where no clear majority of the types fixes it.
NO_MAJORITY_MARGIN = 3
# Without a donor who has more leverage, a group may lack the type, or there may be no test. So p is set to 1.
MOST_LEVERAGE = 0.5
# A q-value up to this many times `fdr` counts as a finding, as these fits are rougher than the tables' own.
FDR_MARGIN = 1.05
# Stands in for infinite degrees of freedom, which the F and beta functions do not take.
LARGEST_DF = 1e6


class Influence(NamedTuple):
    """One comparison's tests, and what each donor does to them."""

    contrast_count: int
    # By outcome: the tests of the whole study.
    p_values: np.ndarray
    q_values: np.ndarray
    df: np.ndarray
    has_one_cell: np.ndarray
    # By outcome and donor.
    support: np.ndarray  # the contribution along the estimate, in standard errors: positive if away from zero
    magnitude: np.ndarray  # of the contribution, in standard errors, whatever its direction
    variance_fraction: np.ndarray  # the donor's fraction of the robust variance
    leverage: np.ndarray  # an upper estimate of the donor's fraction of the information

    def worst_q_values(self) -> np.ndarray:
        """For each outcome and donor, a q-value that the refit is unlikely to exceed."""
        leverage_margin = LEVERAGE_MARGIN * self.leverage
        z_lost = self.support + CONTRIBUTION_MARGIN * self.magnitude + leverage_margin
        p_values = self._p_values_of(np.maximum(self._z_scores() - z_lost, 0) / (1 + leverage_margin))
        return self._q_values_of(np.where(self.leverage > MOST_LEVERAGE, 1.0, p_values))

    def best_q_values(self) -> np.ndarray:
        """For each outcome and donor, a q-value that the refit is unlikely to fall below."""
        z_gained = CONTRIBUTION_MARGIN * self.magnitude - self.support
        # An outlying donor widens one type's standard error, and through the moderation those of all others.
        fractions = np.maximum(self.variance_fraction, np.nan_to_num(self.variance_fraction).mean(axis=0))
        variance_left = np.maximum(1 - (1 + CONTRIBUTION_MARGIN / 2) * fractions, 0.01)
        return self._q_values_of(self._p_values_of((self._z_scores() + z_gained) / np.sqrt(variance_left)))

    def _z_scores(self) -> np.ndarray:
        """Each estimate's distance from zero in standard errors, recovered from its p-value, as a column."""
        p_values = self.p_values / np.where(self.has_one_cell, ONE_CELL_FACTOR, 1)
        beta_quantiles = special.betaincinv(
            self.df / 2, self.contrast_count / 2, np.maximum(p_values, 1e-100)
        )
        return np.sqrt(self.df * (1 / beta_quantiles - 1))[:, None]

    def _p_values_of(self, z_scores: np.ndarray) -> np.ndarray:
        """The inverse of `_z_scores`, for outcome × donor."""
        p_values = special.fdtrc(self.contrast_count, self.df[:, None], z_scores**2 / self.contrast_count)
        return np.minimum(p_values * np.where(self.has_one_cell, ONE_CELL_FACTOR, 1)[:, None], 1.0)

    def _q_values_of(self, p_values: np.ndarray) -> np.ndarray:
        """Each donor's column of p-values, adjusted over the outcomes that the whole study tests."""
        is_untested = np.isnan(self.p_values)[:, None]
        p_values = np.where(is_untested, np.nan, np.nan_to_num(p_values, nan=1.0))
        return np.column_stack([q_values(donor_p_values) for donor_p_values in p_values.T])


def could_lose_a_finding(influence: Influence, fdr: float) -> np.ndarray:
    """For each donor, whether some finding of the comparison may not hold without them."""
    is_finding = influence.q_values < FDR_MARGIN * fdr
    if not is_finding.any():
        return np.zeros(influence.magnitude.shape[1], dtype=bool)
    return np.asarray((influence.worst_q_values()[is_finding] >= fdr).any(axis=0))


def could_hide_findings(influences: list[Influence], fdr: float) -> np.ndarray:
    """For each donor, whether so many more findings may appear without them that the report would say so.

    `influences` are those on the question's comparisons. The report says so where the findings double, and
    grow by at least FEWEST_HIDDEN. A growth by half is enough here, since the types and the lineages are
    screened apart, and the report may count them together.
    """
    finding_count = sum((influence.q_values < fdr).sum() for influence in influences)
    gained_counts = sum(
        (influence.best_q_values()[influence.q_values >= fdr] < fdr).sum(axis=0) for influence in influences
    )
    return np.asarray(gained_counts >= max(finding_count / 2, FEWEST_HIDDEN))


def influence_on_shares(
    model: Model, results: Results, comparison: Comparison, leverage: np.ndarray
) -> Influence:
    """The donors' influence on one comparison of the shares. The fits must have requested `by_cluster`."""
    estimate = results.estimate(comparison)
    variance = choose_variance(estimate, comparison.se_type or model.se_type, model.donor_count)
    contrast_count = estimate.values.shape[1]

    # Whiten: in these coordinates the contrasts are independent by the model, with standard errors of 1.
    covariance = estimate.covariance * (variance.chosen / variance.model)[:, None, None]
    cholesky = np.linalg.cholesky(nan_to_identity(covariance))
    values = np.linalg.solve(cholesky, estimate.values[..., None])
    contributions = np.linalg.solve(cholesky, estimate.by_cluster[..., np.unique(model.donors)])
    magnitudes = np.linalg.norm(contributions, axis=1)
    directions = values / np.maximum(np.linalg.norm(values, axis=1, keepdims=True), 1e-300)
    total_variance = np.maximum(contrast_count * variance.robust / variance.chosen, 1e-300)

    # Contributions say nothing where the test uses the model's variance, or the sandwich has no donors in it.
    cannot_be_screened = variance.is_tiny | variance.has_no_spread | ~magnitudes.any(axis=1)
    return Influence(
        contrast_count=contrast_count,
        p_values=results.column(comparison, "p_value"),
        q_values=results.column(comparison, "q_value"),
        df=np.minimum(variance.df, LARGEST_DF),
        has_one_cell=results.column(comparison, "has_one_cell"),
        support=(directions * contributions).sum(axis=1),
        magnitude=magnitudes,
        variance_fraction=magnitudes**2 / total_variance[:, None],
        leverage=_with_floor(leverage, estimate.robust_df, cannot_be_screened),
    )


def influence_on_fold_changes(
    model: Model, effects: LogShareEffects, tests: Columns, partitions: list[np.ndarray], leverage: np.ndarray
) -> Influence:
    """The donors' influence on one term's fold changes. `tests` is what `fold_changes` returned."""
    contributions = effects.contributions[:, np.unique(model.donors)]
    cannot_be_screened = effects.is_lone | ~contributions.any(axis=1)
    contributions = less_partition_medians(contributions, partitions) / tests["se"][:, None]

    # The centre moves too, and not smoothly: any type may join or leave the majority.
    largest_contributions = np.nan_to_num(np.abs(contributions)).max(axis=0)
    centre_moves = np.maximum(largest_contributions, 1 / np.sqrt(effects.df[:, None]))
    centre_moves *= np.where(tests["agreement"] < LEAST_AGREEMENT, NO_MAJORITY_MARGIN, 1)[:, None]
    return Influence(
        contrast_count=1,
        p_values=tests["p_value"],
        q_values=tests["q_value"],
        df=np.minimum(tests["df"], LARGEST_DF),
        has_one_cell=np.isinf(effects.limits),
        support=np.sign(tests["estimate"])[:, None] * contributions,
        magnitude=np.abs(contributions) + centre_moves,
        variance_fraction=contributions**2,
        leverage=_with_floor(leverage, effects.df, cannot_be_screened),
    )


def less_partition_medians(contributions: np.ndarray, partitions: Sequence[np.ndarray]) -> np.ndarray:
    """Contributions as outcome × donor, less what each donor does to all the types of a partition alike."""
    centred = contributions.copy()
    for partition in partitions:
        centred[partition] -= np.median(centred[partition], axis=0)
    return centred


def _with_floor(leverage: np.ndarray, df: np.ndarray, cannot_be_screened: np.ndarray) -> np.ndarray:
    """The leverages, but at least 1/df. An outcome that cannot be screened gets 1, which clears no donor."""
    return np.maximum(leverage, np.where(cannot_be_screened, 1.0, 1 / df)[:, None])


def leverages(
    counts: CellCounts, results: Results, comparisons: list[Comparison]
) -> dict[tuple[str, str], np.ndarray]:
    """An upper estimate of each donor's fraction of the information, as outcome × donor, by comparison's key.

    Where donors vary much, all count alike, as in least squares. Where they vary little, a donor counts by
    their fraction of a group's cells. A mixed model lies between the two. So where the fraction of cells is
    the larger, the leverage moves towards it by √(sampling variance / model's variance) of the way, or the
    whole way if it exceeds MOST_LEVERAGE.
    """
    model = counts.model
    groupings = {comparison.key: _grouping_columns(model, comparison) for comparison in comparisons}
    cell_fractions = _largest_cell_fractions(counts, set(groupings.values()))
    pseudoinverse = np.linalg.pinv(model.regressors.matrix())
    by_key = {}
    for comparison in comparisons:
        by_cells = cell_fractions[groupings[comparison.key]]
        by_design = _least_squares_leverage(model, pseudoinverse, comparison)
        model_variance, _, sampling_variance = scalar_variances(results.estimate(comparison))
        weights = np.where(
            by_cells > MOST_LEVERAGE, 1.0, np.sqrt(sampling_variance / model_variance)[:, None]
        )
        by_key[comparison.key] = by_design + weights * np.maximum(by_cells - by_design, 0)
    return by_key


def _least_squares_leverage(model: Model, pseudoinverse: np.ndarray, comparison: Comparison) -> np.ndarray:
    """Each donor's fraction of a contrast's variance by least squares. Of several contrasts, the largest."""
    contrasts = ContrastMatrix(model.regressors, comparison.contrasts).averaged_over()
    variances = model.sum_by_donor((contrasts @ pseudoinverse) ** 2)
    return (variances / np.maximum(variances.sum(axis=1, keepdims=True), 1e-300)).max(axis=0)


def _largest_cell_fractions(
    counts: CellCounts, groupings: set[tuple[str, ...]]
) -> dict[tuple[str, ...], np.ndarray]:
    """Each donor's largest fraction of any group's cells, as outcome × donor, by the grouping columns.

    The outcome's cells and the other cells are counted apart, and the larger fraction is taken. The cell that
    is added to a group with none is included, since it goes to another donor when its own is left out.
    """
    model = counts.model
    rows = model.regressors.rows
    fractions = {columns: np.zeros((counts.size, model.donor_count)) for columns in groupings}
    for block in model.blocks(np.arange(counts.size)):
        block_counts, _ = testable_counts(model, counts.of(block))
        events, trials = with_one_more_cell(model, "binomial", block_counts)
        for columns, largest in fractions.items():
            groups = group_codes(rows, list(columns)) if columns else np.zeros(len(rows), dtype=int)
            for cells, group in itertools.product((events, trials - events), np.unique(groups)):
                donor_cells = model.sum_by_donor(cells * (groups == group))
                group_cells = np.maximum(donor_cells.sum(axis=1, keepdims=True), 1)
                largest[block] = np.maximum(largest[block], donor_cells / group_cells)
    return fractions


def _grouping_columns(model: Model, comparison: Comparison) -> tuple[str, ...]:
    """The factors and two-valued numbers that define a comparison's groups. A user's contrast may use any."""
    covariates = [side.covariate for side in comparison.sides] or model.regressors.covariates
    columns = {
        covariate.column
        for covariate in (*covariates, *comparison.averaged_over, *comparison.held_at)
        if covariate.levels or model.regressors.rows[covariate.column].nunique() == 2
    }
    return tuple(sorted(columns))
