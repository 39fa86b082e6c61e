"""The default test, written again from "The default test" in docs/method.md and from nothing else.

It covers one sample a donor and one random intercept. If the product and this file disagree, either the
product or the page is wrong: change this file only to follow the page.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from glmmcore.abundance import analyse

# The grid below and the search for the spread are good to about 1e-6. The rest is room for the product's
# quadrature and stopping rule, whose errors a small p-value magnifies by about t squared.
TOLERANCE = 1e-3
# A donor's effect in standard deviations. No posterior here is narrower than one step, so sums are exact.
STANDARD_EFFECTS = np.linspace(-8, 8, 801)
LARGEST_SPREAD = 2.0
# The columns of the design are the intercept, the treated group and age.
CONTRAST = np.array([0.0, 1.0, 0.0])
COLUMNS = ["odds_ratio", "lower", "upper", "p_value", "q_value"]


class Outcome(NamedTuple):
    """What steps 2 to 6 say of one outcome."""

    estimate: float
    robust_variance: float
    degrees: float
    sampling_variance: float
    model_variance: float


def is_tested(cells, totals):
    """Return whether the outcome and the other cells are both common enough (step 1, groups above two)."""
    return all(side.sum() >= 10 and np.count_nonzero(side) >= 3 for side in (cells, totals - cells))


def donor_likelihoods(cells, totals, design, coefficients, spread):
    """Return each donor's marginal log-likelihood, its gradient and minus its Hessian (step 2)."""
    log_odds = (design @ coefficients)[:, None] + spread * STANDARD_EFFECTS
    shares = special.expit(log_odds)
    log_joint = cells[:, None] * log_odds + totals[:, None] * np.log1p(-shares) - STANDARD_EFFECTS**2 / 2
    peaks = log_joint.max(axis=1)
    joint = np.exp(log_joint - peaks[:, None])
    masses = joint.sum(axis=1)
    posterior = joint / masses[:, None]
    residuals = cells[:, None] - totals[:, None] * shares
    scores = (posterior * residuals).sum(axis=1)
    score_variances = (posterior * (residuals - scores[:, None]) ** 2).sum(axis=1)
    curvatures = totals * (posterior * shares * (1 - shares)).sum(axis=1) - score_variances
    informations = np.einsum("i,ia,ib->iab", curvatures, design, design)
    return peaks + np.log(masses), scores[:, None] * design, informations


def fit_at_spread(cells, totals, design, spread):
    """Return the best coefficients at one spread, and the REML criterion there (step 3)."""
    observed_log_odds = special.logit((cells + 0.5) / (totals + 1))
    coefficients = np.linalg.lstsq(design, observed_log_odds, rcond=None)[0]
    for _ in range(50):
        likelihoods, gradients, informations = donor_likelihoods(cells, totals, design, coefficients, spread)
        information = informations.sum(axis=0)
        step = np.linalg.solve(information, gradients.sum(axis=0))
        if np.abs(step).max() < 1e-10:
            return coefficients, likelihoods.sum() - np.linalg.slogdet(information)[1] / 2
        coefficients = coefficients + step
    raise AssertionError("Newton's method did not converge")


def reml_fit(cells, totals, design):
    """Return the coefficients and the donors' standard deviation by REML (step 3)."""
    search = optimize.minimize_scalar(
        lambda spread: -fit_at_spread(cells, totals, design, spread)[1],
        bounds=(0, LARGEST_SPREAD),
        method="bounded",
        options={"xatol": 1e-6},
    )
    assert search.x < 0.99 * LARGEST_SPREAD
    coefficients, _ = fit_at_spread(cells, totals, design, search.x)
    return coefficients, search.x


def comparison(coefficients, informations):
    """Return the log odds ratio and its variance by the model (step 4)."""
    return CONTRAST @ coefficients, CONTRAST @ np.linalg.solve(informations.sum(axis=0), CONTRAST)


def sandwich(gradients, informations):
    """Return the CR2 variance and its degrees of freedom (step 5, with no group of one donor)."""
    root = np.linalg.cholesky(np.linalg.inv(informations.sum(axis=0)))
    direction = root.T @ CONTRAST
    variance = 0.0
    diagonal = []
    projections = []
    for gradient, information in zip(gradients, informations, strict=True):
        leverage = root.T @ information @ root
        eigenvalues, eigenvectors = np.linalg.eigh(np.eye(len(direction)) - leverage)
        adjustment = eigenvectors @ np.diag(eigenvalues**-0.5) @ eigenvectors.T
        variance += (direction @ adjustment @ root.T @ gradient) ** 2
        diagonal.append(direction @ leverage @ adjustment @ adjustment @ direction)
        projections.append(leverage @ adjustment @ direction)
    covariance = np.diag(diagonal) - np.inner(projections, projections)
    return variance, max(np.trace(covariance) ** 2 / np.trace(covariance @ covariance), 1.0)


def sampling_variance(cells, totals, design, model_variance):
    """Return the variance at one share in every row, or the model's if that is smaller (step 6)."""
    share = cells.sum() / totals.sum()
    information = design.T @ np.diag(totals * share * (1 - share)) @ design
    return min(CONTRAST @ np.linalg.solve(information, CONTRAST), model_variance)


def fit_outcome(cells, totals, design):
    """Return the estimate and variances of one outcome (steps 2 to 6)."""
    coefficients, spread = reml_fit(cells, totals, design)
    _, gradients, informations = donor_likelihoods(cells, totals, design, coefficients, spread)
    estimate, model_variance = comparison(coefficients, informations)
    robust_variance, degrees = sandwich(gradients, informations)
    sampling = sampling_variance(cells, totals, design, model_variance)
    return Outcome(estimate, robust_variance, degrees, sampling, model_variance)


def log_variance_moments(robust, degrees, sampling):
    """Return the posterior mean and variance of the logarithm of each true variance (step 7)."""
    typical_sampling = stats.gmean(sampling)
    scalings = [(sampling / typical_sampling) ** power for power in (0, 0.25)]
    log_sizes = np.log(np.maximum(robust, sampling) / scalings)
    excess_step = min(0.2, np.sqrt(2 / degrees.max()))
    excesses = np.exp(np.arange(log_sizes.min() - 6, log_sizes.max() + 12, excess_step))
    scales = np.exp(np.arange(log_sizes.min() - 6, log_sizes.max() + 3, 0.2))
    weights = []
    first_moments = []
    second_moments = []
    for scaling in scalings:
        # Outcomes by excesses.
        true_variances = sampling[:, None] + scaling[:, None] * excesses
        chi_square_scales = true_variances / degrees[:, None]
        likelihood = stats.chi2.pdf(robust[:, None], degrees[:, None], scale=chi_square_scales)
        for prior_degrees in (1, 2, 4, 8, 16, 32):
            # Excesses by scales. The density of a logarithm is the variable times its own density.
            chi_squares = prior_degrees * scales / excesses[:, None]
            prior = chi_squares * stats.chi2.pdf(chi_squares, prior_degrees)
            prior /= prior.sum(axis=0)
            evidence = likelihood @ prior
            weights.append(evidence.prod(axis=0) * scales / (scales + typical_sampling))
            first_moments.append((likelihood * np.log(true_variances)) @ prior / evidence)
            second_moments.append((likelihood * np.log(true_variances) ** 2) @ prior / evidence)
    means = np.average(np.hstack(first_moments), axis=1, weights=np.hstack(weights))
    mean_squares = np.average(np.hstack(second_moments), axis=1, weights=np.hstack(weights))
    return means, mean_squares - means**2


def inverse_trigamma(value):
    """Return the number whose trigamma is the value."""
    return optimize.brentq(lambda number: special.polygamma(1, number) - value, 1e-3, 1e9)


def moderate(outcomes):
    """Return the moderated variances and their degrees of freedom (step 7, three outcomes or more)."""
    _, robust, degrees, sampling, model = np.transpose(outcomes)
    robust = np.maximum(robust, 1e-6 * sampling)
    means, variances = log_variance_moments(robust, np.minimum(degrees, 1000), sampling)
    half_degrees = np.array([inverse_trigamma(variance) for variance in variances])
    moderated = np.exp(means + special.digamma(half_degrees)) / half_degrees
    return np.where(moderated < 1e-8 * model, model, moderated), 2 * half_degrees


def t_test(estimate, variance, degrees, level):
    """Return the odds ratio, the ends of its interval and the p-value (step 8)."""
    error = np.sqrt(variance)
    margin = stats.t.ppf((1 + level) / 2, degrees) * error
    p_value = 2 * stats.t.sf(abs(estimate) / error, degrees)
    return np.exp(estimate), np.exp(estimate - margin), np.exp(estimate + margin), p_value


def q_values(p_values):
    """Return Benjamini and Hochberg's adjusted p-values (step 9)."""
    bounds = p_values * len(p_values) / stats.rankdata(p_values, method="max")
    return np.array([bounds[p_values >= p_value].min() for p_value in p_values])


def separation(cells, totals, design):
    """Return which rows the covariates predict perfectly, and a direction in which coefficients run off."""
    signs = (cells == totals).astype(float) - (cells == 0)
    signed_rows = signs[:, None] * design
    mixed_rows = design[signs == 0]
    # Rows with both kinds of cell stay put. Each other row may move its own way, and scores up to 1 for it.
    rows, columns = design.shape
    solution = optimize.linprog(
        np.concatenate([np.zeros(columns), -np.ones(rows)]),
        A_ub=np.hstack([-signed_rows, np.eye(rows)]),
        b_ub=np.zeros(rows),
        A_eq=np.hstack([mixed_rows, np.zeros((len(mixed_rows), rows))]),
        b_eq=np.zeros(len(mixed_rows)),
        bounds=[(None, None)] * columns + [(0, 1)] * rows,
    )
    return solution.x[columns:] > 0.5, solution.x[:columns]


def add_cells(cells, totals, design):
    """Return counts whose fit is finite, and the sign of the estimate if it was infinite, or else 0."""
    cells = cells.copy()
    totals = totals.copy()
    predicted, direction = separation(cells, totals, design)
    infinite_sign = np.sign(np.round(CONTRAST @ direction, 6))
    while predicted.any():
        deepest = np.argmax(totals * predicted)
        cells[deepest] += cells[deepest] == 0
        totals[deepest] += 1
        predicted, _ = separation(cells, totals, design)
    return cells, totals, infinite_sign


def absence_test(estimate, variance, degrees, infinite_sign):
    """Return the odds ratio, the ends of its interval and the p-value of a type that one group lacks."""
    _, lower, upper, p_value = t_test(estimate, variance, degrees, level=0.99)
    p_value = min(5 * p_value, 1.0) if np.sign(estimate) == infinite_sign else 1.0
    if infinite_sign > 0:
        return np.inf, lower, np.inf, p_value
    return 0.0, 0.0, upper, p_value


def default_test(counts, design):
    """Return the values of COLUMNS for each tested type, by its name (steps 1 to 9)."""
    totals = sum(counts.values())
    names = [name for name, cells in counts.items() if is_tested(cells, totals)]
    outcomes = []
    infinite_signs = []
    for name in names:
        finite_cells, finite_totals, infinite_sign = add_cells(counts[name], totals, design)
        outcomes.append(fit_outcome(finite_cells, finite_totals, design))
        infinite_signs.append(infinite_sign)
    rows = []
    for outcome, variance, degrees, sign in zip(outcomes, *moderate(outcomes), infinite_signs, strict=True):
        if sign:
            rows.append(absence_test(outcome.estimate, variance, degrees, sign))
        else:
            rows.append(t_test(outcome.estimate, variance, degrees, level=0.95))
    results = np.array(rows)
    return dict(zip(names, np.column_stack([results, q_values(results[:, -1])]), strict=True))


def simulate(seed, controls, treated, types):
    """Return each type's counts and the design, given each type's share, log fold change and spread."""
    generator = np.random.default_rng(seed)
    donors = controls + treated
    is_treated = np.arange(donors) >= controls
    ages = generator.integers(25, 75, donors)
    depths = generator.integers(600, 2000, donors)
    counts = {}
    for name, (share, change, spread) in types.items():
        age_effects = generator.normal(0, 0.01) * (ages - 50)
        log_folds = np.where(is_treated, change, 0) + age_effects + generator.normal(0, spread, donors)
        counts[name] = generator.poisson(depths * share * np.exp(log_folds))
    return counts, np.column_stack([np.ones(donors), is_treated, ages])


def product_test(counts, design):
    """Return the product's comparisons of the two groups, by outcome."""
    table = pd.DataFrame(counts)
    table["donor"] = [f"donor {number}" for number in range(len(design))]
    table["group"] = np.where(design[:, 1] == 1, "treated", "control")
    table["age"] = design[:, 2]
    covariates = [{"column": "group", "reference": "control"}, "age"]
    result = analyse(table, donor="donor", cell_types=list(counts), covariates=covariates, question="group")
    return result.comparisons.set_index("outcome")


def assert_agreement(found, expected):
    """Fail unless the product tested the same types, with the same results."""
    assert sorted(found.index[found["p_value"].notna()]) == sorted(expected)
    for name, values in expected.items():
        specified = dict(zip(COLUMNS, values, strict=True))
        assert found.loc[name, COLUMNS].to_dict() == pytest.approx(specified, rel=TOLERANCE, abs=0), name


def test_an_ordinary_study_gets_the_specified_results():
    types = {
        "T": (0.55, 0.0, 0.2),
        "monocyte": (0.25, 0.0, 0.3),
        "B": (0.12, -0.8, 0.4),
        "NK": (0.05, 1.0, 0.5),
        "dendritic": (0.012, 0.0, 0.3),
        "plasma": (0.003, 0.5, 0.7),
        "stem": (0.0002, 0.0, 0.1),
    }
    counts, design = simulate(seed=1, controls=9, treated=5, types=types)
    expected = default_test(counts, design)
    assert set(types) - set(expected) == {"stem"}
    assert_agreement(product_test(counts, design), expected)


def test_a_type_that_one_group_lacks_gets_the_specified_results():
    types = {
        "T": (0.6, 0.0, 0.2),
        "monocyte": (0.3, 0.0, 0.3),
        "B": (0.08, 0.7, 0.4),
        "NK": (0.02, 0.0, 0.5),
        "plasma": (0.01, -np.inf, 0.4),
    }
    counts, design = simulate(seed=2, controls=7, treated=5, types=types)
    expected = default_test(counts, design)
    assert expected["plasma"][COLUMNS.index("odds_ratio")] == 0
    assert_agreement(product_test(counts, design), expected)
