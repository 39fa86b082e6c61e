"""The check for a number that is more likely a code for "not known", or a typo, than a measurement."""

import re

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import Doubt
from glmmcore.reading.text.values import listed

# Numbers that often stand for "not known", such as −9, 999, 998, 888 and −77.
_MISSING_CODE = re.compile(r"-9+|-?(9{2,}[6-9]?|8{3,}|7{3,})|-[678]{2}|9")
# Rules of thumb, which trade typos that are missed against warnings about skewed covariates.
OUTLIER_GAP = 3  # an outlier lies beyond the other values by so many times their range
MOST_OUTLIERS = 3  # distinct values at each end
FEWEST_OTHERS = 4  # distinct values, to give a range


def check_outliers(name: str, numbers: np.ndarray, donors: pd.Series, remedy: str) -> list[Doubt]:
    """A doubt if a few values of a covariate lie far outside the others."""
    values = np.unique(numbers[np.isfinite(numbers)])
    ordinary = _without_missing_codes(values)
    ordinary = _without_high_outliers(ordinary)
    ordinary = -_without_high_outliers(-ordinary[::-1])[::-1]  # and the low ones
    if len(ordinary) == len(values):
        return []
    outliers = np.setdiff1d(values, ordinary)
    evidence = (
        f"{name!r} is {' or '.join(f'{value:g}' for value in outliers)} for "
        f"{listed(donors[np.isin(numbers, outliers)].unique(), 5)}, and otherwise runs from "
        f"{ordinary[0]:g} to {ordinary[-1]:g}."
    )
    advice = f'One such value can decide the whole effect. If it means "not known", {remedy}.'
    return [Doubt(kinds.OUTLIER, name, evidence, advice)]


def _without_missing_codes(values: np.ndarray) -> np.ndarray:
    """The sorted values, less those that seem to be codes for "not known".

    At the top, such a code is a number like 999 that is over twice the next value. At the bottom, it is the
    only one or two negative values, if they are like −9, or are whole and lie well below the rest.
    """
    while len(values) > 2 and _is_missing_code(values[-1]) and values[-1] > 2 * abs(values[-2]):
        values = values[:-1]
    negative = values[values < 0]
    if 0 < len(negative) <= min(2, len(values) - 2):
        rest = values[len(negative) :]
        is_apart = rest[0] - negative[-1] > 2 * np.diff(rest).max()
        if all(map(_is_missing_code, negative)) or (is_apart and (negative % 1 == 0).all()):
            return rest
    return values


def _is_missing_code(value: float) -> bool:
    return bool(_MISSING_CODE.fullmatch(f"{value:.15g}"))


def _without_high_outliers(values: np.ndarray) -> np.ndarray:
    """The sorted values, less the few largest if a wide gap parts them from the rest."""
    for n_kept in range(max(len(values) - MOST_OUTLIERS, FEWEST_OTHERS), len(values)):
        rest = values[:n_kept]
        is_far = values[n_kept] - rest[-1] > OUTLIER_GAP * np.ptp(rest)
        if is_far and not _continues_doses(rest, values[n_kept]):
            return rest
    return values


def _continues_doses(values: np.ndarray, following: float) -> bool:
    """Whether a value continues a series such as 1, 10, 100, which is evenly spaced in logs."""
    if values[0] < 0:
        return False
    doses = values[values > 0]
    largest_step = (doses[1:] / doses[:-1]).max()
    return doses[-1] > 10 * doses[0] and following <= 1.5 * doses[-1] * largest_step
