"""Checks that a batch column can have an effect of its own, and is not confounded with a covariate."""

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.limits import MAX_CROSSED_BATCHES
from glmmcore.abundance.study import (
    DONOR,
    SAMPLE,
    Covariate,
    Doubt,
    Study,
    batch_column,
    first_rows,
    group_codes,
    unit_columns,
)
from glmmcore.reading.text.values import listed

# Rules of thumb for a confounded covariate. Looser ones would warn of the imbalance that chance gives.
LEAST_R_SQUARED = 0.25  # the adjusted share of the covariate's variance that lies between batches
ALPHA = 0.01  # the significance level of the F test of that share
FEW_BATCHES = 5  # with fewer, the variance between batches is poorly known; also a rule of thumb


def check_batch_is_usable(study: Study, name: str, earlier_batches: list[str]) -> list[Doubt]:
    """A doubt if the model cannot have a random effect of this column, beside the `earlier_batches`."""
    batches = group_codes(study.cells, [batch_column(name)])
    return (
        _check_number(study.cells, name, batches)
        or _check_redundant(study.cells, name, batches, earlier_batches)
        or _check_aliased(study, name, batches)
    )


def _check_number(cells: pd.DataFrame, name: str, batches: np.ndarray) -> list[Doubt]:
    """A doubt if the batches are crossed with the donors, and number more than MAX_CROSSED_BATCHES.

    There is no limit if the batches are nested in the donors, or the donors in the batches.
    """
    donors = group_codes(cells, [DONOR])
    n_batches = batches.max() + 1
    n_pairs = np.unique(donors * n_batches + batches).size
    are_crossed = n_pairs > max(n_batches, donors.max() + 1)
    if n_batches <= MAX_CROSSED_BATCHES or not are_crossed:
        return []
    evidence = (
        f"The batch column {name!r} has {n_batches:,} values that cross the donors, and the limit is "
        f"{MAX_CROSSED_BATCHES:,}."
    )
    advice = (
        "Is it a column of cell barcodes, or of a measurement? Remove it from `batch`, or name the column of "
        "the pools or runs there."
    )
    return [Doubt(kinds.TOO_MANY_BATCHES, name, evidence, advice)]


def _check_redundant(
    cells: pd.DataFrame, name: str, batches: np.ndarray, earlier_batches: list[str]
) -> list[Doubt]:
    """A doubt if the column has one value, or makes the same groups as another random effect does."""
    factors = {"donor": [DONOR]}
    if SAMPLE in cells:
        factors["sample"] = [DONOR, SAMPLE]
    factors |= {repr(earlier): [batch_column(earlier)] for earlier in earlier_batches}
    repeated = [
        factor
        for factor, columns in factors.items()
        if _are_same_groups(batches, group_codes(cells, columns))
    ]
    if batches.max() > 0 and not repeated:
        return []
    why = f"has one value for each {repeated[0]}" if repeated else "has one value"
    evidence = f"The batch column {name!r} {why}, so it adds nothing to the model."
    return [Doubt(kinds.REDUNDANT_BATCH, name, evidence, "")]


def _are_same_groups(first: np.ndarray, second: np.ndarray) -> bool:
    n_pairs = np.unique(first * (second.max() + 1) + second).size
    return first.max() + 1 == second.max() + 1 == n_pairs


def _check_aliased(study: Study, name: str, batches: np.ndarray) -> list[Doubt]:
    """A doubt if the batches are aliased with covariates that are constant in each batch.

    That is so if those covariates and the intercept have a rank equal to the number of batches.
    """
    one_row_a_batch = first_rows(batches)
    constant = {
        covariate.column: _design_columns(study.cells.iloc[one_row_a_batch], covariate)
        for covariate in study.covariates
        if study.cells[covariate.column].groupby(batches).nunique().max() == 1
    }
    centred = [columns - columns.mean(axis=0) for columns in constant.values()]
    design = np.column_stack([np.ones(one_row_a_batch.size), *centred])
    if not constant or np.linalg.matrix_rank(design) < one_row_a_batch.size:
        return []
    evidence = (
        f"{name!r} is completely confounded with {listed(list(constant))}: no two batches can be compared "
        "without them."
    )
    advice = (
        "No method can tell those effects from differences between batches, so the model has no effect of "
        f"{name!r}, and any finding about them may be a batch effect."
    )
    return [Doubt(kinds.ALIASED_BATCH, name, evidence, advice)]


def _design_columns(cells: pd.DataFrame, covariate: Covariate) -> np.ndarray:
    """A number as one column, or a factor as an indicator for every level."""
    column = cells[covariate.column]
    return (pd.get_dummies(column) if covariate.levels else column.to_frame()).to_numpy(dtype=float)


def check_confounding(cells: pd.DataFrame, name: str, covariate: Covariate) -> list[Doubt]:
    """A doubt if the covariate differs between the batches of this column by much more than chance.

    It is a one-way analysis of variance of the covariate, or of the indicator of each of its levels, in which
    each donor or sample counts once in a batch. The smallest p-value gets a Bonferroni correction.
    A covariate that is constant in every batch is always doubted, and one of single cells never is.
    """
    from scipy.special import fdtrc

    if covariate.varies_by == "cell":
        return []
    units = [DONOR] if covariate.varies_by == "donor" else unit_columns(cells)
    rows = cells.drop_duplicates([*units, batch_column(name)])
    batches = group_codes(rows, [batch_column(name)])
    n_batches = batches.max() + 1
    values = _design_columns(rows, covariate)
    values = values[:, values.std(axis=0) > 0]
    batch_means = pd.DataFrame(values).groupby(batches).transform("mean").to_numpy()
    shares_within = (values - batch_means).var(axis=0) / values.var(axis=0)  # 1 − R², for each column

    if shares_within.max() < 1e-12:
        extent = f"every batch has one {covariate.column}, so only whole batches can be compared"
    else:
        within = max(shares_within.min(), 1e-12)
        residual_df = len(rows) - n_batches
        f_statistic = (1 - within) / within * residual_df / (n_batches - 1)
        n_tests = max(shares_within.size - 1, 1)
        p_value = fdtrc(n_batches - 1, residual_df, f_statistic) * n_tests
        adjusted_r_squared = 1 - within * (len(rows) - 1) / residual_df
        if adjusted_r_squared < LEAST_R_SQUARED or p_value > ALPHA:
            return []
        extent = (
            f"the batches account for up to {1 - within:.0%} of its variation between {covariate.varies_by}s"
        )
    evidence = f"{covariate.column!r} is confounded with the batch column {name!r}: {extent}."
    if n_batches < FEW_BATCHES:
        advice = (
            f"{n_batches} batches say little about how much batches vary, so read its effects with caution."
        )
    else:
        advice = "The model allows for that, at the cost of wider intervals."
    return [Doubt(kinds.CONFOUNDED_BATCH, name, evidence, advice)]
