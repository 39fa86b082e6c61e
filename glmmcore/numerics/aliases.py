"""Finds and names aliased columns: those that are linear combinations of the columns before them."""

from collections.abc import Sequence

import numpy as np

from glmmcore.errors import DesignError

# A column is aliased if the earlier ones leave less than this share of its length. It is a rule of thumb:
# well above rounding error, and low enough to keep columns that are merely collinear.
ALIASED = 1e-10
MOST_NAMED = 8  # aliased columns that a message names


def dependencies(factor: np.ndarray) -> dict[int, np.ndarray]:
    """For each aliased column, the weights of a combination of columns that is zero in every row.

    `factor` is the R of the matrix's QR decomposition, whose columns have the same dependencies.
    """
    lengths = np.sqrt((factor**2).sum(axis=0))
    null_vectors: dict[int, np.ndarray] = {}
    if (np.abs(factor.diagonal()) > ALIASED * lengths).all():
        return null_vectors
    scales = np.where(lengths > 0, lengths, 1.0)
    scaled = factor / scales
    for column in range(len(factor)):
        kept = [earlier for earlier in range(column) if earlier not in null_vectors]
        weights = np.linalg.lstsq(scaled[:, kept], scaled[:, column])[0]
        residual = scaled[:, kept] @ weights - scaled[:, column]
        if np.linalg.norm(residual) <= ALIASED:
            is_involved = np.abs(weights) > 1e3 * ALIASED  # smaller weights are rounding error
            null_vector = np.zeros(len(factor))
            null_vector[kept] = -weights * is_involved
            null_vector[column] = 1.0
            null_vectors[column] = null_vector / scales
    return null_vectors


def refuse_aliases(factor: np.ndarray, names: Sequence[str]) -> None:
    """Raise a DesignError that names the aliased columns of this R factor, if it has any."""
    causes = []
    for column, weights in dependencies(factor).items():
        involved = [repr(names[index]) for index in np.flatnonzero(weights).tolist() if index != column]
        if involved:
            causes.append(f"{names[column]!r} is a combination of {', '.join(involved)}")
        else:
            causes.append(f"{names[column]!r} is zero in every row")
    if not causes:
        return
    listed = "; ".join(causes[:MOST_NAMED])
    if len(causes) > MOST_NAMED:
        listed += f"; and {len(causes) - MOST_NAMED} more"
    raise DesignError(
        f"Aliased columns: {listed}. Remove a term, or merge its levels. For a "
        "design with an empty cell, allow_aliased=True (--allow-aliased) reports what can be estimated."
    )
