"""Finds and names the columns that other columns span."""

from collections.abc import Sequence

import numpy as np

from glmmcore.errors import DesignError

ALIASED = 1e-10  # a column is aliased if the earlier ones leave less than this share of its length


def dependencies(factor: np.ndarray) -> dict[int, np.ndarray]:
    """For each column of an R factor that the earlier ones span, the combination of columns that vanishes."""
    lengths = np.sqrt((factor**2).sum(axis=0))
    found: dict[int, np.ndarray] = {}
    if (np.abs(factor.diagonal()) > ALIASED * lengths).all():
        return found
    scales = np.where(lengths > 0, lengths, 1.0)
    scaled = factor / scales
    for column in range(len(factor)):
        kept = [earlier for earlier in range(column) if earlier not in found]
        weights = np.linalg.lstsq(scaled[:, kept], scaled[:, column])[0]
        if np.linalg.norm(scaled[:, kept] @ weights - scaled[:, column]) <= ALIASED:
            found[column] = np.zeros(len(factor))
            found[column][kept], found[column][column] = -weights * (np.abs(weights) > 1e3 * ALIASED), 1.0
            found[column] /= scales
    return found


def refuse_aliases(factor: np.ndarray, names: Sequence[str]) -> None:
    causes = []
    for column, weights in dependencies(factor).items():
        others = ", ".join(
            repr(names[other]) for other in np.flatnonzero(weights).tolist() if other != column
        )
        causes.append(
            f"{names[column]!r} is " + (f"a combination of {others}" if others else "zero in every row")
        )
    if causes:
        more = f"; and {len(causes) - 8} more" if len(causes) > 8 else ""
        raise DesignError(
            f"Aliased columns: {'; '.join(causes[:8])}{more}. Remove a term, or merge its levels. For a "
            "design with an empty cell, allow_aliased=True (--allow-aliased) reports what can be estimated."
        )
