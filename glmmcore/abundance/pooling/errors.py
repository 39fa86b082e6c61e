"""From each fit's own errors to those that the config's `errors` asks for."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from glmmcore.abundance.fitting import reasons
from glmmcore.abundance.fitting.records import JointTest, TermEstimate, Variance
from glmmcore.abundance.pooling.moderation import FEWEST_TYPES, moderate
from glmmcore.inference.covariance.robust import NO_SPREAD
from glmmcore.inference.intervals.wald import COLUMNS, CONFIDENCE, wald


def set_error(row: TermEstimate, variance: float, df: float) -> None:
    vars(row).update(zip(COLUMNS, wald(row.estimate, variance, df, CONFIDENCE), strict=True))


def pool_estimates(rows: Sequence[TermEstimate], errors: str, donors: int) -> None:
    """One term's rows. Those without a Wald test stay as they are."""
    rows, variances = [row for row in rows if row.variance], [row.variance for row in rows if row.variance]
    for row, variance, df in zip(rows, *_choose(rows, variances, errors, donors), strict=True):
        set_error(row, variance, df)


def pool_tests(rows: Sequence[JointTest], terms: int, donors: int) -> None:
    """Box's approximation: the model's statistic over the mean variance, as an F with fewer directions."""
    rows, joint = [row for row in rows if row.variance], [row.variance for row in rows if row.variance]
    variances = [each.mean for each in joint]
    unevenness = np.clip(sum(each.unevenness for each in joint) / max(len(joint), 1), 1 / terms, 1)
    for row, own, variance, df in zip(
        rows, variances, *_choose(rows, variances, "auto", donors), strict=True
    ):
        if variance == own.model and df == own.model_df:
            continue
        ratio = row.statistic / terms * own.model / variance
        row.p_value, row.df_denominator = special.fdtrc(1 / unevenness, df, ratio), df
        # The statistic that has this p-value with a whole number of terms, so that the row can be checked.
        quantile = special.betaincinv(df / 2, terms / 2, max(row.p_value, 1e-300))
        row.statistic = df * (1 / quantile - 1)


def _choose(
    rows: Sequence[TermEstimate | JointTest], variances: list[Variance], errors: str, donors: int
) -> tuple[np.ndarray, np.ndarray]:
    model, model_df, robust, robust_df, sampling, is_lone = np.array(variances).reshape(-1, 6).T
    uses_model = np.zeros(len(rows), bool)
    if errors == "auto":
        if len(rows) < FEWEST_TYPES:
            # Alone, a group of two has about one degree of freedom, and no test could find anything.
            uses_model = (robust_df < 2) & (model_df > robust_df + 1) & (model_df < donors)
        robust, robust_df = moderate(robust, robust_df, sampling)
    for index in np.flatnonzero(uses_model | (is_lone > 0)).tolist():
        rows[index].reasons.append(reasons.TINY_GROUP)
    for index in np.flatnonzero(robust < NO_SPREAD * model).tolist():
        rows[index].reasons.append(reasons.NO_SPREAD)
        robust[index] = model[index]
    robust[uses_model], robust_df[uses_model] = model[uses_model], model_df[uses_model]
    return robust, robust_df
