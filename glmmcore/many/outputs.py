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
    precision: float | None = None  # of the fit, in standard errors; by default that of `glmmcore.fit`
    threads: int = 1
    fitted_sampling: bool = False  # the field of that name in each `Estimate`


class Estimate(NamedTuple):
    """One contrast of the coefficients, or k of them that are tested jointly."""

    limits: np.ndarray  # k: the estimates, which separation makes ±∞ or NaN
    values: np.ndarray  # k: the same if all are finite and have standard errors, and otherwise NaN
    covariance: np.ndarray  # k × k: their covariance by the model
    robust: np.ndarray  # k × k: their covariance by the sandwich
    # k × k: their covariance from counting alone, were all rows drawn at one rate with no random effects.
    sampling: np.ndarray
    # k × k: the same at the rates that the coefficients give. It is for the Poisson.
    fitted_sampling: np.ndarray
    df: np.ndarray  # the degrees of freedom of `covariance`, by Satterthwaite's method
    robust_df: np.ndarray  # those of `robust`, or of its trace if k > 1
    wishart_df: np.ndarray  # those of `robust` as a matrix
    is_lone: np.ndarray  # one cluster alone fixes a part of it, so that part of `robust` is the model's
    # k × cluster: each cluster's contribution to the estimates' error, whose products make up `robust`. First
    # come the independent units by their codes, and then the levels of any crossed factors.
    by_cluster: np.ndarray


class Details(NamedTuple):
    """All that is reported of a fit besides its contrasts."""

    # Variance or correlation of the random effects × (estimate, standard error, df, lower and upper limit).
    variance_components: np.ndarray
    # Each of `KINDS` × (the coefficients, then the variance): the asymptotic variances of Gao, Mo and Lyu.
    paper_variances: np.ndarray
    has_paper_errors: np.ndarray  # whether those are defined, as they are for one random intercept
    has_small_paper_errors: np.ndarray  # whether they understate the intercept's variance
    uses_laplace: np.ndarray  # whether the likelihood is Laplace's approximation
    is_widened: np.ndarray  # whether the requested covariance has Kenward and Roger's inflation
    effects: np.ndarray  # unit × (the mode of its random intercept, that intercept's posterior variance)
    dfbeta: np.ndarray  # unit × coefficient: about how that would change without the unit (DFBETA)


class Fitted(NamedTuple):
    """The results of all the outcomes."""

    estimates: list[Estimate]  # one for each matrix of contrasts
    reasons: list[list[Reason]]  # each outcome's warnings, or why it has no fit
    details: Details | None  # if they were requested
    warm_starts: np.ndarray  # where each search ended: warm starts for a fit to nearly the same counts
