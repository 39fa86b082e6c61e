"""A number's round step, and its values in the user's own units."""

import math
import re

import numpy as np

from glmmcore.abundance.study import Covariate

TIMES = re.compile(r"(?<![a-z])(hour|day|week|month|year)s(?![a-z])")


def round_step(covariate: Covariate, coded: np.ndarray) -> float:
    """The largest of 1, 5, 10, 50 and so on that is not much more than a standard deviation of the values."""
    if covariate.is_trend:
        return 1.0
    values = covariate.centre + covariate.scale * coded
    most = 1.3 * values.std()
    if not most > 0:
        return 1.0
    power = 10.0 ** math.floor(math.log10(most))
    step = 5 * power if 5 * power <= most else power
    # The tolerance is for rounding errors, and so must be small beside the values' spread.
    are_whole = np.allclose(values, values.round(), rtol=0, atol=1e-6 * min(most, 1))
    return max(step, 1.0) if are_whole else step


def unit_of(covariate: Covariate) -> str:
    named = TIMES.search(f"{covariate.label} {covariate.column}".lower())
    return "" if covariate.is_trend else covariate.unit or (named[0] if named else "")


def per_step(covariate: Covariate, step: float) -> str:
    """A step in words, such as `per 10 years`."""
    unit = "levels" if covariate.is_trend else unit_of(covariate) or "units"
    if step == 1:
        return f"per {unit[:-1] if re.fullmatch(r'[a-z]{3,}s', unit) else unit}"
    return f"per {step:,.12g} {unit}"


def amount(covariate: Covariate, value: float) -> str:
    """A value of a number in words, with its unit where that is known. A trend's is the nearest level."""
    if covariate.is_trend:
        return covariate.order[round(value)]
    value = round(value, 10) + 0.0
    is_whole = (abs(value) >= 10 and covariate.scale >= 3) or abs(value) >= 100
    text = f"{value:,.0f}" if is_whole else f"{value:.3g}"
    return f"{text.replace('-', '−')} {unit_of(covariate)}".strip()
