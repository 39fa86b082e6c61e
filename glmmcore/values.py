"""Rules about single values, which the model library and the file readers share."""

import numpy as np

# R keeps a missing integer as the lowest one. Converters pass it on, as an integer, a float or a label.
R_MISSING = -(2**31)
R_MISSING_SPELLINGS = ("-2147483648", "-2147483648.0")


def is_whole(values: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Whether each value is a whole number, allowing for a count that was made as a share times its total.

    A share in single precision is off by up to about 2e-7 of itself. So the tolerance is 2e-7 times the
    total, but from 2e-7 to 0.001.
    """
    tolerances = np.clip(2e-7 * totals, 2e-7, 1e-3)
    return np.abs(values - np.rint(values)) <= tolerances
