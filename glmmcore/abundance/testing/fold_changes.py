"""Fold changes: each type's effect on its log share, less the effect that the unchanged types have in common.

Shares add up to one, so when one type grows the shares of all the others fall by a common factor. That
common effect is called the centre here. It is estimated on the assumption that most types do not change.
docs/method.md gives the reasoning.
"""

from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.study import COUNT, LABEL
from glmmcore.abundance.testing.compare import CONFIDENCE, Columns, q_values, t_test
from glmmcore.abundance.testing.contrasts import Contrast, ContrastMatrix
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.log_shares import LogShareEffects
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.moderation import FEWEST_OUTCOMES, moderate
from glmmcore.abundance.testing.outcomes import Outcome

# A composition of fewer types gets no fold changes. A rule of thumb: so few hardly have a majority.
FEWEST_PARTS = 5
# The fraction of the types that do not change. "Most do not" is taken as an even prior on these values.
UNCHANGED_FRACTIONS = np.linspace(0.55, 0.95, 5)
# If a smaller fraction of the types agree on the centre, users are warned. A rule of thumb: a narrower
# majority cannot be told from a tie.
LEAST_AGREEMENT = 0.6
# The points at which the centre's posterior is evaluated. A rule of thumb, which trades accuracy for time.
GRID_SIZE = 400


def find_partitions(outcomes: Sequence[Outcome], cells: pd.DataFrame) -> list[np.ndarray]:
    """The sets of five or more outcomes that share a denominator and hold each of its cells exactly once.

    Outcomes are given by their positions. Only those of a partition get fold changes.
    """
    indices_by_base = defaultdict(list)
    for index, outcome in enumerate(outcomes):
        if not outcome.overlaps:
            indices_by_base[outcome.base_column, frozenset(outcome.base_values)].append(index)

    partitions = []
    for indices in indices_by_base.values():
        members = []
        covered_labels: set[str] = set()
        finest_first = sorted(indices, key=lambda index: len(outcomes[index].labels))
        for index in finest_first:
            if covered_labels.isdisjoint(outcomes[index].labels):
                members.append(index)
                covered_labels.update(outcomes[index].labels)
        in_base = outcomes[indices[0]].in_base(cells) & (cells[COUNT] > 0)
        if len(members) >= FEWEST_PARTS and covered_labels.issuperset(cells.loc[in_base, LABEL].unique()):
            partitions.append(np.array(members))
    return partitions


def prior_effect_scale(model: Model, contrast: Contrast) -> float:
    """The scale of the Cauchy prior for a changed type's effect, in the contrast's units.

    It is 1 for the difference between two groups of equal size. For a number, it is the slope that gives a
    change of 1 over two standard deviations.
    """
    matrix = ContrastMatrix(model.regressors, [contrast]).averaged_over()
    return float(np.sqrt(model.design.least_squares_variances(matrix)).item() / 2)


def fold_changes(effects: LogShareEffects, partitions: Sequence[np.ndarray], effect_scale: float) -> Columns:
    """One comparison's log fold changes and their tests, by outcome.

    `effect_scale` is from `prior_effect_scale`. Beside the columns of a t test and `q_value`, there are
    `centre`, and `agreement`: the fraction of a partition's types that move together. An outcome gets NaN if
    it is in no partition, or if fewer than FEWEST_OUTCOMES of its partition have an effect.
    """
    estimates, variances, df, agreement = np.full((4, effects.values.size), np.nan)
    for partition in partitions:
        known = partition[~np.isnan(effects.values[partition])]
        if known.size >= FEWEST_OUTCOMES:
            centred = _subtract_centre(select_outcomes(effects, known), effect_scale)
            estimates[known] = centred.estimates
            variances[known] = centred.variances
            df[known] = centred.df
            agreement[known] = centred.agreement

    columns = t_test(estimates, variances, df, np.isinf(effects.limits), effects.limits)
    adjusted = q_values(columns["p_value"])
    for partition in partitions:
        tested = partition[~np.isnan(adjusted[partition])]
        if tested.size:
            # The types that differ significantly from the centre are no part of its majority.
            unchanged_fraction = np.mean(adjusted[tested] >= SIGNIFICANCE)
            agreement[partition] = np.minimum(agreement[partition], unchanged_fraction)
    return columns | {"q_value": adjusted, "agreement": agreement, "centre": effects.values - estimates}


class _CentredEffects(NamedTuple):
    """The log fold changes of one partition's types."""

    estimates: np.ndarray
    variances: np.ndarray
    df: np.ndarray
    agreement: float  # the largest fraction of the types whose intervals hold any one value


def _subtract_centre(effects: LogShareEffects, effect_scale: float) -> _CentredEffects:
    """Each effect less the centre that the other types give.

    The centre needs standard errors, which in turn depend on each type's weight in the centre. So a first
    pass gives the other types equal weights.
    """
    type_count = effects.values.size
    equal_weights = (1 - np.eye(type_count)) / (type_count - 1)
    variances, df = _variances_of_differences(effects, equal_weights)
    centres = _estimate_centres(effects.values, np.sqrt(variances), df, effect_scale)

    variances, df = _variances_of_differences(effects, centres.weights)
    margins = -special.stdtrit(df, (1 - CONFIDENCE) / 2) * np.sqrt(variances)
    return _CentredEffects(
        estimates=effects.values - centres.means,
        variances=variances + centres.membership_variances,
        df=df,
        agreement=_largest_overlap(effects.values - margins, effects.values + margins),
    )


def _variances_of_differences(effects: LogShareEffects, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The moderated variance and df of each effect less a weighted mean of the others.

    `weights` is type × other type. What a donor does to all types alike cancels in the difference.
    """
    contributions = effects.contributions - weights @ effects.contributions
    unattributed = effects.unattributed_variance
    variances = (contributions**2).sum(axis=1) + unattributed + weights**2 @ unattributed
    sampling_variances = effects.sampling_variance + weights**2 @ effects.sampling_variance
    return moderate(variances, effects.df, sampling_variances)


class _Centres(NamedTuple):
    """For each type, the centre estimated from the other types alone, so that its effect cannot bias it."""

    means: np.ndarray  # of the posterior
    weights: np.ndarray  # type × other type: the centre's derivative in the other type's effect
    membership_variances: np.ndarray  # the centre's variance from not knowing which types are unchanged


def _estimate_centres(
    estimates: np.ndarray, standard_errors: np.ndarray, df: np.ndarray, effect_scale: float
) -> _Centres:
    """The posterior of the centre under a mixture of unchanged and changed types, leaving out each in turn.

    An unchanged type lies a t-distributed distance from the centre, scaled by its standard error. A changed
    one lies a Cauchy-distributed distance from it. The centre's prior is flat.
    """
    grid = _centre_grid(estimates, standard_errors)
    # Arrays from here on broadcast to unchanged fraction × type × grid point.
    distances = estimates[:, None] - grid
    se = standard_errors[:, None]
    df = df[:, None]
    fractions = UNCHANGED_FRACTIONS[:, None, None]
    unchanged_density = fractions * _t_density(distances, se, df)
    cauchy_density = _t_density(distances, effect_scale + se, np.array(1.0))
    mixture_density = unchanged_density + (1 - fractions) * cauchy_density

    log_densities = np.log(mixture_density)
    log_likelihoods_of_others = log_densities.sum(axis=1, keepdims=True) - log_densities
    posteriors = special.softmax(log_likelihoods_of_others + np.log(np.gradient(grid)), (0, 2))
    centre_posteriors = posteriors.sum(axis=0)
    means = centre_posteriors @ grid
    posterior_variances = (centre_posteriors * (grid - means[:, None]) ** 2).sum(axis=1)

    # A type weighs in the centre by its chance of being unchanged, times its weight in a t regression.
    precisions = (unchanged_density / mixture_density + 1e-9) * (df + 1) / (df * se**2 + distances**2)
    precision_of_others = precisions.sum(axis=1, keepdims=True) - precisions
    weights = np.tensordot(posteriors / np.maximum(precision_of_others, 1e-300), precisions, ((0, 2), (0, 2)))
    np.fill_diagonal(weights, 0)
    weights /= weights.sum(axis=1, keepdims=True)

    membership_variances = np.maximum(posterior_variances - weights**2 @ standard_errors**2, 0)
    return _Centres(means, weights, membership_variances)


def _centre_grid(estimates: np.ndarray, standard_errors: np.ndarray) -> np.ndarray:
    """Candidate centres, densest where estimates crowd, and reaching three standard errors beyond them."""
    knots = np.unique(estimates + np.multiply.outer([-3, 0, 3], standard_errors))
    return np.interp(np.linspace(0, knots.size - 1, GRID_SIZE), np.arange(knots.size), knots)


def _t_density(values: np.ndarray, scales: np.ndarray, df: np.ndarray) -> np.ndarray:
    """The density of Student's t, centred on zero. With one degree of freedom it is Cauchy's."""
    log_densities = -(df + 1) / 2 * np.log1p((values / scales) ** 2 / df) - special.betaln(0.5, df / 2)
    return np.exp(log_densities) / (scales * np.sqrt(df))


def _largest_overlap(lower: np.ndarray, upper: np.ndarray) -> float:
    """The largest fraction of the intervals that hold any one value. Only lower limits need be tried."""
    candidates = lower[:, None]
    return float(((lower <= candidates) & (candidates <= upper)).mean(axis=1).max())
