"""What a caller can ask of `SharedDesign.fit`, and what it gets back.

Every array has the outcome as its first axis, and the shapes that are given here are for one outcome. The
*independent units* are the clusters by which the robust covariance is clustered, usually the donors.
"""

from typing import NamedTuple

import numpy as np

from glmmcore.errors import Reason


class Request(NamedTuple):
    """What a caller needs of each fit. Whatever it leaves out is not computed."""

    robust: bool = True  # the CR2 sandwich
    by_cluster: bool = False  # each cluster's contribution to that sandwich
    details: bool = False  # the `Details`
    precision: float | None = None  # of a batch's fits, in standard errors; by default as `glmmcore.fit`
    threads: int = 1
    fitted_sampling: bool = False  # whether to compute `Estimate.fitted_sampling`


class Estimate(NamedTuple):
    """The estimate of one contrast of the coefficients, or of k contrasts that are tested jointly."""

    limits: np.ndarray  # k: the estimates, which are ±∞ or NaN where separation leaves no finite one
    values: np.ndarray  # k: the same if all are finite and have standard errors, and otherwise NaN
    covariance: np.ndarray  # k × k: their covariance by the model
    robust: np.ndarray  # k × k: their covariance by the sandwich
    # k × k: their covariance from binomial or Poisson sampling alone, if all rows had the outcome's overall
    # rate and there were no random effects.
    sampling: np.ndarray
    # k × k: the same, with each row at the rate that the coefficients give it. It is only for the Poisson.
    fitted_sampling: np.ndarray
    df: np.ndarray  # the degrees of freedom of `covariance`, by Satterthwaite's method
    robust_df: np.ndarray  # the degrees of freedom of `robust`, or of its trace if k > 1
    wishart_df: np.ndarray  # those of a Wishart approximation to `robust`; the same as `robust_df` if k = 1
    # Whether part of an estimate rests on a single cluster. That part of `robust` is then the model's.
    is_lone: np.ndarray
    # k × cluster: each cluster's contribution to the estimates' error, whose products make up `robust`. First
    # come the independent units by their codes, and then the levels of any crossed factors.
    by_cluster: np.ndarray


class Details(NamedTuple):
    """All that is reported of a fit besides its contrasts."""

    # Variance or correlation of the random effects × (estimate, standard error, df, lower and upper limit).
    variance_components: np.ndarray
    # The asymptotic variances of Gao, Mo and Lyu, as `PAPER_SE_TYPES` × (the coefficients, and then the
    # variance of the random intercept).
    paper_variances: np.ndarray
    has_paper_errors: np.ndarray  # whether those are defined, as they are for one random intercept
    has_small_paper_errors: np.ndarray  # whether they understate the intercept's variance
    uses_laplace: np.ndarray  # whether the likelihood is Laplace's approximation
    is_widened: np.ndarray  # whether the requested covariance has Kenward and Roger's inflation
    effects: np.ndarray  # unit × (the mode of its random intercept, that intercept's posterior variance)
    dfbeta: np.ndarray  # unit × coefficient: the approximate change in the coefficient without the unit


class Fitted(NamedTuple):
    """The results of all the outcomes."""

    estimates: list[Estimate]  # one for each matrix of contrasts
    reasons: list[list[Reason]]  # each outcome's warnings, or why it has no fit
    details: Details | None  # if they were requested
    warm_starts: np.ndarray  # where each search ended: warm starts for a fit to nearly the same counts
