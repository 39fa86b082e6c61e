"""The check for pseudoreplication: a covariate that belongs to samples which the config has not named.

The model takes a covariate that varies within a sample for a property of single cells, and tests it
against cell-level noise. If it really marks whole samples, nearly every such test is a false finding.

A group here is the cells of one of the config's samples that share a value of the covariate. Groups that are
really samples differ by more than chance in their sizes, or in their compositions. The thresholds are rules
of thumb, which trade missed samples against warnings about true properties of cells.
"""

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import COUNT, LABEL, SAMPLE, Doubt, Study, first_rows, group_codes, unit_columns

FEWEST_CELLS_FOR_SIZES = 20  # in the mean group
FEWEST_CELLS_FOR_COMPOSITION = 4  # in a group
# A numeric covariate with more values than this, which recur between samples, is taken for a rounded
# measurement such as a cell's depth, and not for doses.
MOST_DOSES = 50
# How far beyond chance a table must be: Pearson's statistic over its degrees of freedom, and its p-value.
SIZE_DISPERSION = 3
COMPOSITION_DISPERSION = 1.5
ALPHA = 1e-3
MOST_TYPES = 5  # the commonest ones stand for the composition
LEAST_TYPE_SHARE = 0.02  # of all cells
VALUES_PER_BIN = 5  # of a number with too many values to have an effect each
FITTING_ROUNDS = 50  # of iterative proportional fitting


def check_replication(study: Study) -> list[Doubt]:
    """A doubt for each covariate that varies within the config's samples.

    Its kind is PSEUDOREPLICATION if the covariate seems to mark finer samples, and else CELL_LEVEL_COVARIATE.
    """
    unit = "sample" if SAMPLE in study.cells else "donor"
    doubts = []
    for covariate in study.covariates:
        if covariate.varies_by != "cell":
            continue
        name = covariate.column
        if unit == "donor":
            remedy = (
                f"set `sample` to the column that names each sample, or to {name!r} itself if there is none"
            )
        else:
            remedy = f"set `sample` to a column fine enough that each sample has one value of {name!r}"
        if looks_like_samples(study.cells, name, is_numeric=not covariate.levels):
            evidence = (
                f"{name!r} varies within {unit}s, but looks like a property of samples rather than of "
                "single cells."
            )
            advice = (
                "It is tested against cell-level noise, so its p-values are likely to be far too small and "
                f"its intervals too narrow. To fix this, {remedy}."
            )
            doubts.append(Doubt(kinds.PSEUDOREPLICATION, name, evidence, advice))
        else:
            evidence = f"{name!r} varies within {unit}s, and is taken as a property of single cells."
            advice = f"If it describes whole samples, {remedy}."
            doubts.append(Doubt(kinds.CELL_LEVEL_COVARIATE, name, evidence, advice))
    return doubts


def looks_like_samples(cells: pd.DataFrame, name: str, is_numeric: bool) -> bool:
    """Whether the groups that a column makes within the samples are themselves like samples."""
    sample_columns = unit_columns(cells)
    groups = group_codes(cells, [*sample_columns, name])
    first = first_rows(groups)
    # Each group's number of cells, its sample and its value.
    sizes = np.bincount(groups, cells[COUNT])
    samples = group_codes(cells, sample_columns)[first]
    values = group_codes(cells, [name])[first]
    n_values = values.max() + 1
    values_recur = len(sizes) >= 2 * n_values

    if sizes.mean() >= FEWEST_CELLS_FOR_SIZES:
        is_measurement = is_numeric and values_recur and n_values > MOST_DOSES
        pearson, df = _pearson_of_sizes(sizes, samples, values)
        # The sizes of samples are far less even than chance would make them, or by design more even.
        if _is_overdispersed(pearson, df, SIZE_DISPERSION) and not is_measurement:
            return True
        if pearson < df / SIZE_DISPERSION and 1 - _chi_squared_tail(pearson, df) < ALPHA:
            return True

    if is_numeric and (n_values > MOST_DOSES or not values_recur):
        # An effect for each value would explain every sample, so neighbours share one.
        values = values // VALUES_PER_BIN
    table = _counts_of_common_types(cells, groups)
    is_large = table.sum(axis=1) >= FEWEST_CELLS_FOR_COMPOSITION
    if not is_large.any():
        return False
    return _compositions_differ(
        table[is_large], _renumbered(samples[is_large]), _renumbered(values[is_large])
    )


def _counts_of_common_types(cells: pd.DataFrame, groups: np.ndarray) -> np.ndarray:
    """A table of groups by the commonest cell types, of which there are at least two if the study has two."""
    labels = cells[LABEL].cat.codes.to_numpy()
    totals = np.bincount(labels, cells[COUNT])
    commonest_first = np.argsort(-totals)
    common = [
        label for label in commonest_first[:MOST_TYPES] if totals[label] > LEAST_TYPE_SHARE * totals.sum()
    ]
    if len(common) < 2:
        common = list(commonest_first[:2])
    return np.column_stack([np.bincount(groups, cells[COUNT] * (labels == label)) for label in common])


def _pearson_of_sizes(sizes: np.ndarray, samples: np.ndarray, values: np.ndarray) -> tuple[float, int]:
    """Pearson's statistic for the independence of a cell's sample and value, and its degrees of freedom."""
    expected = np.bincount(samples, sizes)[samples] * np.bincount(values, sizes)[values] / sizes.sum()
    pearson = max(np.sum(sizes**2 / expected) - sizes.sum(), 0)
    return pearson, samples.max() * values.max()


def _compositions_differ(table: np.ndarray, samples: np.ndarray, values: np.ndarray) -> bool:
    """Whether the groups' compositions are overdispersed, once sample and value each have an effect."""
    expected = np.ones_like(table)
    for _ in range(FITTING_ROUNDS):  # the log-linear model with every two-way margin
        expected *= _ratio_or_zero(table.sum(axis=1, keepdims=True), expected.sum(axis=1, keepdims=True))
        for codes in (samples, values):
            expected *= _ratio_or_zero(_sum_by(codes, table), _sum_by(codes, expected))[codes]
    pearson = _ratio_or_zero((table - expected) ** 2, expected).sum()
    df = (len(table) - samples.max() - values.max() - 1) * (table.shape[1] - 1)
    return _is_overdispersed(pearson, df, COMPOSITION_DISPERSION)


def _is_overdispersed(pearson: float, df: int, least_dispersion: float) -> bool:
    return bool(df > 0 and pearson > least_dispersion * df and _chi_squared_tail(pearson, df) < ALPHA)


def _chi_squared_tail(pearson: float, df: int) -> float:
    from scipy.special import chdtrc  # slow to import, and most studies never get here

    return float(chdtrc(df, pearson))


def _renumbered(codes: np.ndarray) -> np.ndarray:
    """The codes from 0 without gaps, in the same order."""
    return np.unique(codes, return_inverse=True)[1]


def _sum_by(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in table.T])


def _ratio_or_zero(numerator: np.ndarray, denominator: np.ndarray) -> np.ndarray:
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)
