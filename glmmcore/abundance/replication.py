"""Spotting a covariate that belongs to samples which the config has not named.

The model takes a covariate that varies within a sample for a property of single cells, and tests it
against cell-level noise. If it really marks whole samples, nearly every such test is a false finding.
"""

import numpy as np

from glmmcore.abundance.study import COUNT, LABEL, SAMPLE, Study, group_codes, unit_columns

# A covariate of samples splits a donor into a few large groups of cells.
MOST_GROUPS, LEAST_CELLS = 50, 20
# How far beyond chance a table must be: Pearson's statistic over its degrees of freedom, and its tail area.
EXCESS, TAIL = 3, 1e-3
COMMONEST_LABELS = 5


def check_replication(study: Study) -> Study:
    """The study with a warning for each covariate that looks like a property of samples."""
    notes, warnings = [], []
    unit = "sample" if SAMPLE in study.cells else "donor"
    for covariate in study.covariates:
        if covariate.varies_by != "cell":
            continue
        name = covariate.column
        remedy = (
            f"set `sample` to the column that names each sample, or to {name!r} itself if there is none"
            if unit == "donor"
            else f"set `sample` to a column fine enough that each sample has one value of {name!r}"
        )
        if looks_like_samples(study, name):
            warnings.append(
                f"{name!r} varies within {unit}s, but looks like a property of samples rather than of "
                "single cells. It is tested against cell-level noise, so its p-values are likely to be far "
                f"too small and its intervals too narrow. To mend this, {remedy}."
            )
        else:
            notes.append(
                f"{name!r} varies within {unit}s, and is taken as a property of single cells. "
                f"If it describes whole samples, {remedy}."
            )
    return study.noting(notes, warnings)


def looks_like_samples(study: Study, name: str) -> bool:
    cells, keys = study.cells, unit_columns(study.cells)
    groups = group_codes(cells, [*keys, name])
    sizes = np.bincount(groups, cells[COUNT])
    first = np.unique(groups, return_index=True)[1]
    units, values = group_codes(cells, keys)[first], group_codes(cells, [name])[first]
    if np.median(np.bincount(units)) > MOST_GROUPS or sizes.mean() < LEAST_CELLS:
        return False
    if not _spread_by_chance(sizes, units, values):
        return True
    labels = cells[LABEL].cat.codes.to_numpy()
    commonest = np.argsort(-np.bincount(labels, cells[COUNT]))[:COMMONEST_LABELS]
    table = np.column_stack([np.bincount(groups, cells[COUNT] * (labels == each)) for each in commonest])
    return _has_sample_effects(table[:, table.any(axis=0)], units, values)


def _spread_by_chance(sizes: np.ndarray, units: np.ndarray, values: np.ndarray) -> bool:
    """Do cells fall on the values as by lot? Samples' sizes are far more uneven, or by design more even."""
    expected = np.bincount(units, sizes)[units] * np.bincount(values, sizes)[values] / sizes.sum()
    pearson = max(np.sum(sizes**2 / expected) - sizes.sum(), 0)
    df = units.max() * values.max()
    return not _excessive(pearson, df) and not (pearson < df / EXCESS and 1 - _upper_tail(pearson, df) < TAIL)


def _has_sample_effects(table: np.ndarray, units: np.ndarray, values: np.ndarray) -> bool:
    """Do the groups' compositions differ by more than a donor effect, a common effect and chance?"""
    expected = np.ones_like(table)
    for _ in range(50):  # Iterative proportional fitting of every two-way margin.
        expected *= _ratio(table.sum(axis=1, keepdims=True), expected.sum(axis=1, keepdims=True))
        for codes in (units, values):
            expected *= _ratio(_sum_by(codes, table), _sum_by(codes, expected))[codes]
    df = (len(table) - units.max() - values.max() - 1) * (table.shape[1] - 1)
    return _excessive(_ratio((table - expected) ** 2, expected).sum(), df)


def _excessive(pearson: float, df: int) -> bool:
    return bool(df > 0 and pearson > EXCESS * df and _upper_tail(pearson, df) < TAIL)


def _upper_tail(pearson: float, df: int) -> float:
    from scipy.special import chdtrc  # Most studies never get here.

    return float(chdtrc(df, pearson))


def _sum_by(codes: np.ndarray, table: np.ndarray) -> np.ndarray:
    return np.column_stack([np.bincount(codes, column) for column in table.T])


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 0)
