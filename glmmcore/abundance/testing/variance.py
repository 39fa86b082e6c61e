"""Which variance a comparison's test uses: the model's, the CR2 sandwich, or the sandwich moderated.

docs/method.md lists each of these rules, with its basis.
"""

from typing import NamedTuple

import numpy as np

from glmmcore.abundance.testing.moderation import FEWEST_OUTCOMES, moderate
from glmmcore.many.interface import ZERO_SANDWICH_SHARE, Estimate


class Variance(NamedTuple):
    """The variance of one comparison's estimate, by outcome.

    A joint test of several contrasts has covariance matrices. `scalar_variances` reduces each to one number.
    """

    chosen: np.ndarray  # the variance that the test uses
    df: np.ndarray  # its degrees of freedom
    model: np.ndarray  # the model-based variance
    robust: np.ndarray  # the sandwich, before any moderation
    is_tiny: np.ndarray  # a group has so few donors that it is taken to vary as the others do
    has_no_spread: np.ndarray  # the donors agree exactly, so the sandwich is zero and the model's is used


def choose_variance(
    estimate: Estimate,
    se_type: str,
    donor_count: int,
    *,
    outcomes_overlap: bool = False,
    blend_with_model: bool = False,
) -> Variance:
    """The variance that `se_type` asks for, with its degrees of freedom.

    "calibrated" is the model's variance, "robust" is the sandwich, and "auto" is the sandwich moderated
    across the outcomes. With `blend_with_model`, "auto" first averages the sandwich and the model's variance.
    With fewer than FEWEST_OUTCOMES sandwiches, it neither blends nor moderates. It then takes the larger of
    the sandwich and the sampling variance, or the model's variance where a group is tiny.

    `outcomes_overlap` says that outcomes share cells. A variance S below the model's M is then raised to
    √(SM). Whatever `se_type` is, the model's variance replaces one that is zero but for rounding.
    """
    model_variance, robust_variance, sampling_variance = scalar_variances(estimate)
    uses_model = np.zeros(model_variance.size, dtype=bool)
    if se_type == "calibrated":
        return Variance(model_variance, estimate.df, model_variance, robust_variance, uses_model, uses_model)

    chosen = robust_variance.copy()
    df = estimate.robust_df.copy()
    if se_type == "auto":
        is_known = ~np.isnan(robust_variance)
        if is_known.sum() < FEWEST_OUTCOMES:
            # Without moderation, the sandwich of a group of two donors has about one degree of freedom, and
            # no test could find anything. Such a group is called tiny.
            uses_model = (df < 2) & (estimate.df > df + 1) & (estimate.df < donor_count)
        elif blend_with_model:
            sampling_variance = _poisson_sampling_variance(estimate, model_variance)
            model_df = np.minimum(estimate.df, donor_count)
            chosen, df = _blend_with_model(robust_variance, df, model_variance, model_df)
        chosen[is_known], df[is_known] = moderate(chosen[is_known], df[is_known], sampling_variance[is_known])
    if outcomes_overlap:
        # Among a thousand tests, a few donors will somewhere agree by chance, and moderation takes outcomes
        # to be independent. So a variance below the model's moves halfway to it, on the log scale.
        chosen = np.maximum(chosen, np.sqrt(chosen * model_variance))

    has_no_spread = chosen < ZERO_SANDWICH_SHARE * model_variance
    return Variance(
        chosen=np.where(uses_model | has_no_spread, model_variance, chosen),
        df=np.where(uses_model, estimate.df, df),
        model=model_variance,
        robust=robust_variance,
        is_tiny=uses_model | estimate.is_lone,
        has_no_spread=has_no_spread,
    )


def scalar_variances(estimate: Estimate) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Three variances for each outcome: by the model, by the sandwich, and from sampling the cells alone.

    With r contrasts whose covariance by the model is M, the first is m = (det M)^(1/r). Each other covariance
    C gives m·trace(M⁻¹C)/r. The sampling variance is capped at the model's.
    """
    contrast_count = estimate.values.shape[1]
    if contrast_count == 1:
        model_variance = estimate.covariance[:, 0, 0]
        sampling_variance = np.minimum(estimate.sampling[:, 0, 0], model_variance)
        return model_variance, estimate.robust[:, 0, 0], sampling_variance

    is_known = ~np.isnan(estimate.values[:, 0])
    _, log_determinants = np.linalg.slogdet(nan_to_identity(estimate.covariance))
    model_variance = np.where(is_known, np.exp(log_determinants / contrast_count), np.nan)
    robust_ratio = _mean_ratio_to_model(estimate, estimate.robust)
    sampling_ratio = _mean_ratio_to_model(estimate, estimate.sampling)
    return model_variance, model_variance * robust_ratio, model_variance * np.minimum(sampling_ratio, 1.0)


def _mean_ratio_to_model(estimate: Estimate, covariance: np.ndarray) -> np.ndarray:
    return relative_to_model(estimate, covariance).trace(axis1=1, axis2=2) / estimate.values.shape[1]


def _blend_with_model(
    robust_variance: np.ndarray, robust_df: np.ndarray, model_variance: np.ndarray, model_df: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The mean of each outcome's sandwich and its rescaled model variance, with its degrees of freedom.

    That is (R + bM)/2, where R is the sandwich, M the model's variance, and b the mean of R/M over the
    outcomes. M is less noisy than R, and b corrects its bias.

    An estimate with d degrees of freedom has a noise of 1/d, and `noise` is the part of R's that M lacks.
    Averaging halves that part's standard deviation, which leaves a quarter of its variance. So the new d is
    1/(1/d − 0.75·noise). `noise` is scaled down if R/M varies less between outcomes than expected: where a
    small group varies far more than the rest, both variances rest on that group, and averaging gains nothing.
    """
    ratios = robust_variance / model_variance
    mean_ratio = np.nanmean(ratios)
    # Each noise is half of a squared coefficient of variation. The first holds if all donors vary alike.
    expected_noise = np.maximum(1 / robust_df - 1 / model_df, 0.0)
    observed_noise = np.nanvar(ratios / mean_ratio) / 2
    noise = expected_noise * min(observed_noise / max(np.nanmean(expected_noise), 1e-12), 1.0)

    blended = (robust_variance + mean_ratio * model_variance) / 2
    blended_df = 1 / (1 / robust_df - 0.75 * noise)
    return blended, blended_df


def _poisson_sampling_variance(estimate: Estimate, model_variance: np.ndarray) -> np.ndarray:
    """The variance from Poisson noise alone, at one common rate or at the fitted rates, whichever is larger.

    Where one group has next to no counts, only the second shows how little they fix its level.
    """
    at_common_rate = relative_to_model(estimate, estimate.sampling).trace(axis1=1, axis2=2)
    at_fitted_rates = relative_to_model(estimate, estimate.fitted_sampling).trace(axis1=1, axis2=2)
    return model_variance * np.maximum(at_common_rate, at_fitted_rates) / estimate.values.shape[1]


def nan_to_identity(matrices: np.ndarray) -> np.ndarray:
    """The stack of matrices, with each NaN entry replaced by the identity matrix's entry in that place.

    An outcome with no estimate has a matrix of NaN. It becomes the identity, so that the stack can be solved.
    """
    return np.where(np.isnan(matrices), np.eye(matrices.shape[-1]), matrices)


def relative_to_model(estimate: Estimate, covariance: np.ndarray) -> np.ndarray:
    """For each outcome, the inverse of the model's covariance times this covariance."""
    return np.linalg.solve(nan_to_identity(estimate.covariance), nan_to_identity(covariance))
