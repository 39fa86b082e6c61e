"""A numeric covariate in the user's units: the round step that its effect is given for, and its values."""

import math
import re

import numpy as np

from glmmcore.abundance.study import Covariate

TIME_UNITS = re.compile(r"(?<![a-z])(hour|day|week|month|year)s(?![a-z])")  # units of time in a column's name
# The longest step, in standard deviations. A rule of thumb, which lets an SD of 8 years have a step of 10.
LONGEST_STEP = 1.3


def round_step(covariate: Covariate, coded: np.ndarray) -> float:
    """The largest of 1, 5, 10, 50 and so on that is not much more than a standard deviation of the values.

    `coded` has the values as the model sees them, and the step is in the user's units. It may be 0.5, 0.1 or
    less, unless the values are whole numbers.
    """
    if covariate.is_trend:
        return 1.0
    values = covariate.centre + covariate.scale * coded
    longest = LONGEST_STEP * values.std()
    if not longest > 0:
        return 1.0
    power_of_ten = 10.0 ** math.floor(math.log10(longest))
    step = 5 * power_of_ten if 5 * power_of_ten <= longest else power_of_ten
    # The tolerance is for rounding, and so must be small beside the values' spread.
    are_whole = np.allclose(values, values.round(), rtol=0, atol=1e-6 * min(longest, 1))
    return max(step, 1.0) if are_whole else step


def unit_of(covariate: Covariate) -> str:
    """The unit that the config gives, or else a unit of time in the covariate's name, or else ""."""
    if covariate.is_trend:
        return ""
    time_unit = TIME_UNITS.search(f"{covariate.label} {covariate.column}".lower())
    return covariate.unit or (time_unit[0] if time_unit else "")


def per_step(covariate: Covariate, step: float) -> str:
    """A step in words, such as `per 10 years`."""
    unit = "levels" if covariate.is_trend else unit_of(covariate) or "units"
    if step != 1:
        return f"per {step:,.12g} {unit}"
    is_plural = re.fullmatch(r"[a-z]{3,}s", unit)
    return f"per {unit[:-1] if is_plural else unit}"


def value_in_words(covariate: Covariate, value: float) -> str:
    """A covariate's value in words, with its unit where that is known. A trend's is the nearest level."""
    if covariate.is_trend:
        return covariate.order[round(value)]
    value = round(value, 10) + 0.0  # adding zero turns −0 into 0
    needs_no_decimals = (abs(value) >= 10 and covariate.scale >= 3) or abs(value) >= 100
    text = f"{value:,.0f}" if needs_no_decimals else f"{value:.3g}"
    return f"{text.replace('-', '−')} {unit_of(covariate)}".strip()
