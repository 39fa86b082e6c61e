"""Which outcomes cannot be fitted, and which comparisons cannot be estimated, as the data alone show."""

import numpy as np
import pandas as pd

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison
from glmmcore.abundance.testing.contrasts import ContrastMatrix
from glmmcore.abundance.testing.model import Model
from glmmcore.errors import Reason
from glmmcore.many.interface import Counts, aliased_columns
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed

# An outcome needs this many cells, in this many donors. They are rules of thumb: below them, the likelihood
# holds next to nothing on either the effects or the variance.
LEAST_CELLS = 10
LEAST_DONORS = 3


def untestable(model: Model, counts: Counts) -> dict[int, Reason]:
    """The reason for each outcome that is not to be fitted, by its position.

    It may be too rare, or be a share whose other cells are too rare. Or so many rows may lack its denominator
    that a term cannot be estimated. No share is fitted if the input has no numbers of cells.
    """
    if model.kind.needs_cell_counts and not model.regressors.has_cell_counts:
        return dict.fromkeys(range(counts.size), reasons.not_fitted(reasons.NO_CELL_COUNTS))

    refusals = {}
    if model.kind.family == "binomial":
        refusals = _too_rare(model, counts.trials - counts.events, counts.trials, " to compare it with")
    refusals |= _too_rare(model, counts.events, counts.trials, "")

    # Outcomes with one parent use the same rows, so each set of rows is checked once.
    reason_by_rows: dict[bytes, Reason | None] = {}
    for outcome in np.flatnonzero((counts.trials == 0).any(axis=1)).tolist():
        if outcome in refusals:
            continue
        is_used = counts.trials[outcome] > 0
        key = is_used.tobytes()
        if key not in reason_by_rows:
            reason_by_rows[key] = _why_rows_are_too_few(model, is_used)
        if reason := reason_by_rows[key]:
            refusals[outcome] = reason
    return refusals


def why_not_estimable(model: Model, comparison: Comparison) -> str:
    """Why the design cannot estimate a comparison, as words that can follow "it has"; or "" if it can."""
    regressors = model.regressors
    if model.design.is_estimable(ContrastMatrix(regressors, comparison.contrasts).averaged_over()).all():
        return ""
    rows = regressors.rows
    for column, coding in comparison.contrasts[0].at.items():  # keep only a subgroup's rows
        rows = rows[rows[column].isin(list(coding))]

    cause = "too few combinations of the covariates to estimate it"
    for covariate, *levels in comparison.sides:
        values = set(rows[covariate.column])
        absent_levels = [level for level in levels if level is not None and level not in values]
        if absent_levels:
            cause = f"no sample with {covariate.column} {' or '.join(absent_levels)}"
        elif not covariate.levels and len(values) < max(len(covariate.knots), 2):
            cause = f"too few values of {covariate.column}"
    return cause


def _too_rare(model: Model, cells: np.ndarray, trials: np.ndarray, qualifier: str) -> dict[int, Reason]:
    """The reason for each outcome whose `cells` are too few for a fit, or in too few donors.

    `cells` is outcome × row, and counts the events or else the other cells. `qualifier` says which, in words.
    """
    cell_counts = cells.sum(axis=1).astype(int)
    donor_counts = np.count_nonzero(model.sum_by_donor(cells), axis=1)
    refusals = {}
    for outcome in np.flatnonzero((cell_counts < LEAST_CELLS) | (donor_counts < LEAST_DONORS)).tolist():
        cell_count = cell_counts[outcome]
        if not cell_count:
            refusals[outcome] = reasons.too_few_cells(f"no cells{qualifier}")
        elif cell_count < LEAST_CELLS or not _is_in_group_of_two(model, cells[outcome], trials[outcome]):
            refusals[outcome] = reasons.too_few_cells(
                f"too rare: {counted(cell_count, 'cell')}{qualifier}, "
                f"in {counted(donor_counts[outcome], 'donor')} "
                f"(a fit needs {LEAST_CELLS} cells, in {LEAST_DONORS} donors or in both of a group of two)"
            )
    return refusals


def _is_in_group_of_two(model: Model, cells: np.ndarray, trials: np.ndarray) -> bool:
    """Whether just two donors have the cells, and they make up a whole group.

    The type may then be specific to that group, and is worth testing.
    """
    donors = set(model.donors[cells > 0].tolist())
    if len(donors) != 2:
        return False
    for covariate in model.regressors.covariates:
        codes, values = pd.factorize(model.regressors.rows[covariate.column].to_numpy())
        if covariate.levels or len(values) == 2:  # a number with two values makes groups too
            for code in range(len(values)):
                if donors == set(model.donors[(trials > 0) & (codes == code)].tolist()):
                    return True
    return False


def _why_rows_are_too_few(model: Model, is_used: np.ndarray) -> Reason | None:
    """Why the rows that have an outcome's parent population cannot estimate every term; or None."""
    regressors = model.regressors
    matrix = regressors.matrix()
    lost_columns = sorted(aliased_columns(matrix[is_used]).keys() - aliased_columns(matrix).keys())
    if not lost_columns:
        return None
    for covariate in regressors.covariates:
        if not covariate.levels:
            continue
        values = regressors.rows[covariate.column]
        lost_levels = sorted(set(values) - set(values[is_used]))
        if lost_levels:
            verb = "lack" if len(lost_levels) > 1 else "lacks"
            return reasons.not_fitted(
                f"{covariate.column} {' and '.join(lost_levels)} {verb} "
                "the lineage or cells that this is a share of"
            )
    terms = listed([regressors.terms[index].name for index in lost_columns])
    return reasons.not_fitted(f"too few samples have the cells that this is a share of, to estimate {terms}")
