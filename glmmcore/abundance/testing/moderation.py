"""Empirical Bayes moderation of variances across outcomes, after limma (Smyth 2004).

An outcome's true variance is its sampling variance, which drawing the cells gives and is known, plus an
excess. The excesses share a scaled inverse chi-square prior. limma estimates its prior, but a few cell types
cannot fix one. So this averages over the prior's scale, its degrees of freedom, and the power by which it
grows with the sampling variance. The integrals are sums over grids. docs/method.md gives the reasoning.
"""

import math

import numpy as np
from scipy import special

# The priors that are averaged over. They are round values, chosen on pilot draws (docs/calibration.md).
PRIOR_DF = (1, 2, 4, 8, 16, 32)
TREND_POWERS = (0.0, 0.25)
# Fewer outcomes are not moderated: two shares of one whole have the same variance, so neither adds any
# information on the other's.
FEWEST_OUTCOMES = 3
# Degrees of freedom are capped here. More would call for a finer grid, and change no quantile.
MOST_DF = 1000
# The grids' step, in log variance. Like their ranges it is a rule of thumb, which trades accuracy for time.
GRID_STEP = 0.2
# The outcomes that are summed at once. Their likelihoods under every prior then fit in the processor's cache.
BLOCK_SIZE = 250


def moderate(variances: np.ndarray, df: np.ndarray, sampling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each outcome's moderated variance and its degrees of freedom, for use in a t or F test.

    `variances` are estimates with `df` degrees of freedom, and `sampling` are the sampling variances. The
    results are the parameters of a scaled inverse chi-square that matches each true variance's posterior.
    With fewer than FEWEST_OUTCOMES, each variance is only raised to its sampling variance, and keeps its df.
    """
    if variances.size < FEWEST_OUTCOMES:
        return np.maximum(variances, sampling), df
    df = np.minimum(df, MOST_DF)
    variances = np.maximum(variances, 1e-6 * sampling)

    log_sampling = np.log(sampling)
    mean_log_sampling = log_sampling.mean()
    trends = np.multiply.outer(TREND_POWERS, log_sampling - mean_log_sampling)  # power × outcome
    detrended = np.log(np.maximum(variances, sampling)) - trends
    # The more degrees of freedom, the narrower a likelihood is, and the finer its grid must be.
    excess_step = min(GRID_STEP, np.sqrt(2 / df.max()))
    log_excesses = np.arange(detrended.min() - 6, detrended.max() + 12, excess_step)
    log_scales = np.arange(detrended.min() - 6, detrended.max() + 3, GRID_STEP)

    true_variances = sampling[:, None] + np.exp(log_excesses + trends[..., None])  # power × outcome × excess
    likelihoods = _chi_square_likelihoods(variances, df, true_variances)
    priors, log_hyperprior = _priors(log_excesses, log_scales, mean_log_sampling)
    posteriors = _posteriors(likelihoods, priors, log_hyperprior)
    return _match_inverse_chi_square(np.log(true_variances), posteriors)


def _chi_square_likelihoods(variances: np.ndarray, df: np.ndarray, true_variances: np.ndarray) -> np.ndarray:
    """The likelihood of each true variance T, if the estimate is T·χ²/df. Each outcome's largest is 1."""
    ratios = variances[:, None] / true_variances
    log_likelihoods = df[:, None] / 2 * (np.log(ratios) - ratios)
    return np.exp(log_likelihoods - log_likelihoods.max(axis=(0, 2), keepdims=True))


def _priors(
    log_excesses: np.ndarray, log_scales: np.ndarray, mean_log_sampling: float
) -> tuple[np.ndarray, np.ndarray]:
    """The candidate priors as prior × excess, one for each df and scale; and the log weight of each."""
    log_ratios = log_excesses - log_scales[:, None]
    priors = np.vstack(
        [special.softmax(-prior_df / 2 * (log_ratios + np.exp(-log_ratios)), axis=1) for prior_df in PRIOR_DF]
    )
    # The hyperprior is flat in log(scale + the mean sampling variance). Were it flat in log(scale), the
    # unbounded range of scales near zero, which all fit alike, would take all the weight.
    log_hyperprior = np.tile(special.log_expit(log_scales - mean_log_sampling), len(PRIOR_DF))
    return priors, log_hyperprior


def _posteriors(likelihoods: np.ndarray, priors: np.ndarray, log_hyperprior: np.ndarray) -> np.ndarray:
    """Each outcome's posterior on the grid, as power × outcome × excess, averaged over the priors."""
    outcome_count = likelihoods.shape[1]
    blocks = np.array_split(likelihoods, math.ceil(outcome_count / BLOCK_SIZE), axis=1)
    log_evidence = sum(np.log(block @ priors.T + 1e-300).sum(axis=1) for block in blocks)  # power × prior
    prior_weights = special.softmax(log_evidence + log_hyperprior)

    # Thousands of genes leave only a few priors with any weight, and the rest are dropped for speed.
    has_weight = prior_weights.max(axis=0) > 1e-30
    priors = priors[has_weight]
    marginals = likelihoods @ priors.T + 1e-300  # power × outcome × prior
    return likelihoods * ((prior_weights[:, None, has_weight] / marginals) @ priors)


def _match_inverse_chi_square(log_grid: np.ndarray, posteriors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The scale and df of the scaled inverse chi-square whose log has each posterior's mean and variance."""
    means = np.average(log_grid, axis=(0, 2), weights=posteriors)
    variances = np.average((log_grid - means[:, None]) ** 2, axis=(0, 2), weights=posteriors)
    half_df = _inverse_trigamma(np.maximum(variances, 1e-6))
    return np.exp(means + special.digamma(half_df)) / half_df, 2 * half_df


def _inverse_trigamma(values: np.ndarray) -> np.ndarray:
    """The x at which trigamma(x) is each value, by Newton's method on the nearly straight 1/trigamma."""
    roots = 0.5 + 1 / values
    for _ in range(8):
        trigamma = special.polygamma(1, roots)
        roots += trigamma * (1 - trigamma / values) / special.polygamma(2, roots)
    return roots
