"""What each sample is made of, and which samples are unlike the rest of their group."""

import numpy as np
import pandas as pd
from scipy.special import stdtr

from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.study import COUNT, DONOR, LABEL, SAMPLE, Covariate, Study, unit_columns

# An outlier lies more than this many times as far from its group's centre as the median sample does. It is a
# rule of thumb, which keeps a sample that is significantly but only slightly unusual from being named.
OUTLIER_DISTANCE = 3


def grouping_covariate(study: Study) -> Covariate | None:
    """The first covariate that sorts whole samples into groups, looking first in the question."""
    for covariate in [*study.question_covariates, *study.covariates]:
        if covariate.levels and covariate.varies_by != "cell":
            return covariate
    return None


def sample_counts(study: Study) -> pd.DataFrame:
    """The numbers of cells, as sample × cell type."""
    cells = study.cells[study.cells[COUNT] > 0]
    return cells.groupby([*unit_columns(cells), LABEL], observed=True)[COUNT].sum().unstack(fill_value=0)


def sample_groups(study: Study) -> pd.Series | None:
    """Each sample's level of the `grouping_covariate`, in the order of `sample_counts`; or None."""
    covariate = grouping_covariate(study)
    if covariate is None:
        return None
    return study.cells.groupby(unit_columns(study.cells), observed=True)[covariate.column].first()


def describe_samples(study: Study) -> pd.DataFrame:
    """The table `samples`: where each sample lies by its composition, and whether it is an outlier.

    Samples are compared by Hellinger's distance: that between the square roots of their shares, which all
    have about the same sampling variance. `distance` is from the median of the sample's group, as a multiple
    of the usual such distance. `x` and `y` are the first two principal components, and `cell_type` is the
    type in which the sample departs most from its group. An outlier is both far off and significant.
    """
    counts = sample_counts(study)
    groups = sample_groups(study)
    cells = counts.sum(axis=1).to_numpy()
    codes = np.zeros(len(counts), dtype=int) if groups is None else groups.cat.codes.to_numpy()

    root_shares = pd.DataFrame(np.sqrt(counts.to_numpy() / cells[:, None]))
    deviations = (root_shares - root_shares.groupby(codes).transform("median")).to_numpy()
    distances = _relative_distances(deviations, codes, cells)
    is_significant = _is_beyond_chance(counts.to_numpy(), codes, (deviations**2).sum(axis=0))
    x, y = _first_two_components(root_shares)

    samples = np.arange(len(counts))
    most_deviant_types = np.abs(deviations).argmax(axis=1)
    root_share = root_shares.to_numpy()[samples, most_deviant_types]
    group_root_share = root_share - deviations[samples, most_deviant_types]
    ids = counts.index.to_frame(index=False).astype(str)
    table = pd.DataFrame(
        {
            "donor": ids[DONOR],
            "sample": ids.get(SAMPLE, ""),
            "group": "" if groups is None else groups.astype(str).to_numpy(),
            "cells": cells,
            "x": x,
            "y": y,
            "distance": distances,
            "outlier": (distances > OUTLIER_DISTANCE) & is_significant,
            "cell_type": counts.columns.astype(str)[most_deviant_types],
            "share": root_share**2,
            "usual_share": group_root_share**2,
        }
    )
    if study.has_total:
        return table
    # The counts do not add up to a composition, so only the samples' names mean anything.
    return table.assign(outlier=False, cell_type="", **dict.fromkeys(table.select_dtypes("number"), np.nan))


def _relative_distances(deviations: np.ndarray, groups: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each sample's distance from its group's median, in units of the median such distance.

    For a sample of few cells, the unit is the distance that sampling alone would give it, if that is larger.
    """
    distances = np.linalg.norm(deviations, axis=1)
    is_alone = pd.Series(groups).groupby(groups).transform("size").to_numpy() == 1
    median_distance = 0.0 if is_alone.all() else np.median(distances[~is_alone])
    sampling_distances = np.sqrt(max(deviations.shape[1] - 1, 1) / (4 * cells))
    return distances / np.maximum(median_distance, sampling_distances)


def _first_two_components(values: pd.DataFrame) -> np.ndarray:
    """The rows' scores on the first two principal components, as 2 × row. A missing second one is zero."""
    left_vectors, singular_values, loadings = np.linalg.svd(values - values.mean(), full_matrices=False)
    # Each component's largest loading is made positive, so that the signs are the same on every machine.
    signs = np.sign(loadings[range(len(loadings)), np.abs(loadings).argmax(axis=1)])
    scores = left_vectors * singular_values * signs
    return np.pad(scores, [(0, 0), (0, 1)]).T[:2]


def _is_beyond_chance(counts: np.ndarray, groups: np.ndarray, type_weights: np.ndarray) -> np.ndarray:
    """For each sample, whether any type's log odds lie significantly above those of the rest of its group.

    The model takes effects to be normal on that scale, where the shares themselves may be very skewed. The
    test is of externally studentised residuals, with Bonferroni's correction over every sample and type. Each
    type's part of the significance level is in proportion to its `type_weights`. The test is one-sided, as
    one type's rise skews all the others downwards.
    """
    df = len(counts) - np.unique(groups).size - 1
    if df < 1:
        return np.zeros(len(counts), dtype=bool)
    # Half a cell on each side keeps the log odds finite. These arrays are sample × type.
    type_cells = counts + 0.5
    other_cells = counts.sum(axis=1, keepdims=True) - counts + 0.5
    log_odds = pd.DataFrame(np.log(type_cells / other_cells))
    residuals = (log_odds - log_odds.groupby(groups).transform("mean")).to_numpy()

    # A sample is judged by the variance of the others, so what it adds to the sum of squares is taken out.
    group_sizes = np.bincount(groups)[groups, None]
    added_squares = residuals**2 * group_sizes / np.maximum(group_sizes - 1, 1)
    group_squares = pd.DataFrame(residuals**2).groupby(groups).transform("sum").to_numpy()
    pooled_variances = ((residuals**2).sum(axis=0) - added_squares) / df
    group_variances = (group_squares - added_squares) / np.maximum(group_sizes - 2, 1)

    # A group may vary more than the rest, and a sample of few cells more than its group.
    sampling_variances = 1 / type_cells + 1 / other_cells
    median_sampling = np.median(sampling_variances, axis=0)
    variances = np.maximum(np.maximum(pooled_variances, group_variances), median_sampling)
    variances = variances + np.maximum(sampling_variances - median_sampling, 0)

    p_values = stdtr(df, -np.sign(residuals) * np.sqrt(added_squares / variances))
    thresholds = SIGNIFICANCE / len(counts) * type_weights / max(type_weights.sum(), 1e-300)
    return (p_values < thresholds).any(axis=1)
