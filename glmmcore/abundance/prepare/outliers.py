"""Spotting a number that is more likely a code for "not known", or a slip, than a measurement."""

import re

import numpy as np
import pandas as pd

from glmmcore.reading.text.values import listed

_CODE = re.compile(r"-9+|-?(9{2,}[6-9]?|8{3,}|7{3,})|-[678]{2}|9")
# A value is far if the gap before it is this many times the range of the others.
FAR = 3
MOST_FAR_VALUES, LEAST_OTHERS = 3, 4


def far_values(name: str, numbers: np.ndarray, donors: pd.Series, remedy: str) -> list[str]:
    """A warning, if a few values of a covariate lie far outside the others."""
    values = np.unique(numbers[np.isfinite(numbers)])
    others = _without_codes(values)
    others = -_without_far_top(-_without_far_top(others)[::-1])[::-1]
    if len(others) == len(values):
        return []
    far = np.setdiff1d(values, others)
    return [
        f"{name!r} is {' or '.join(f'{value:g}' for value in far)} for "
        f"{listed(donors[np.isin(numbers, far)].unique(), 5)}, and otherwise runs from {others[0]:g} to "
        f'{others[-1]:g}. One such value can decide the whole effect. If it means "not known", {remedy}.'
    ]


def _without_codes(values: np.ndarray) -> np.ndarray:
    """Such as 999 beyond twice the rest, −9 as the only negative value, or −1 well below the rest."""
    while len(values) > 2 and _is_code(values[-1]) and values[-1] > 2 * abs(values[-2]):
        values = values[:-1]
    negative = values[values < 0]
    if 0 < len(negative) <= min(2, len(values) - 2):
        rest = values[len(negative) :]
        is_apart = rest[0] - negative[-1] > 2 * np.diff(rest).max()
        if all(map(_is_code, negative)) or (is_apart and (negative % 1 == 0).all()):
            return rest
    return values


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def _without_far_top(values: np.ndarray) -> np.ndarray:
    for kept in range(max(len(values) - MOST_FAR_VALUES, LEAST_OTHERS), len(values)):
        rest, sizes = values[:kept], np.abs(values[:kept])
        sizes = np.sort(sizes[sizes > 0])
        # Doses of 1, 10, 100 and 1000 are evenly spaced in their own way.
        is_next_dose = 0 < values[kept] <= 1.5 * sizes[-1] * (sizes[1:] / sizes[:-1]).max() and rest[0] >= 0
        if values[kept] - rest[-1] > FAR * np.ptp(rest) and not (is_next_dose and sizes[-1] > 10 * sizes[0]):
            return rest
    return values
