"""What must hold for any fit, on seeded data of every family, link and structure."""

import itertools

import numpy as np
import pytest

import glmmcore
from tests import structures, support

FAMILIES = ("gaussian", "binomial", "probit", "cloglog", "poisson", "gamma", *support.OVERDISPERSED)
RANDOM = ("(1 | g)", "(1 | g/s)", "(0 + w | g)", "(w || g)", "(1 + w | g)", "(1 | g) + (1 | c)", "1")
# Every family meets three structures, and every structure three families or more.
MODELS = [
    (family, RANDOM[(index + shift) % len(RANDOM)], 10 * index + shift)
    for (index, family), shift in itertools.product(enumerate(FAMILIES), (0, 2, 4))
]
SPREADS = (0.1, 0.4, 0.8)  # with the first, many estimates are on a boundary

pytestmark = [
    pytest.mark.system,
    pytest.mark.parametrize(("family", "random", "seed"), MODELS),
    pytest.mark.filterwarnings("ignore:.*Laplace's approximation:glmmcore.ConvergenceWarning"),
]


def simulate(family, seed):
    return structures.simulate(family, clusters=8, size=7, seed=seed, spread=SPREADS[seed % 3])


def fit(family, random, data, terms="b + w", **options):
    link = family if family in ("probit", "cloglog") else None
    model = structures.formula(family, random, terms)
    return glmmcore.fit(model, data, "binomial" if link else family, link=link, **options)


def p_values(fitted):
    tests = [fitted.wald_test("w"), fitted.likelihood_test("w")]
    tests += [fitted.variance_test(name) for name in fitted.variance.index[-1:]]
    return [each.p_value for each in tests]


def test_an_interval_holds_its_estimate(family, random, seed):
    fitted = fit(family, random, simulate(family, seed))
    for se in ("calibrated", "hessian"):
        table = fitted.table(se).dropna(subset="estimate")  # a zero variance has no correlation
        assert (table.lower <= table.estimate + 1e-9).all() and (table.estimate <= table.upper + 1e-9).all()
        assert (table.lower < table.upper).all()
    lower, upper = fitted.profile("b").iloc[0]
    assert lower < fitted.coef["b"] < upper


def test_a_likelihood_ratio_is_finite_and_not_negative(family, random, seed):
    fitted = fit(family, random, simulate(family, seed))
    for test in (fitted.likelihood_test(["b", "w"]), *map(fitted.variance_test, fitted.variance.index)):
        assert 0 <= test.statistic < np.inf and 0 < test.p_value <= 1


def test_a_larger_model_never_has_the_lower_likelihood(family, random, seed):
    data = simulate(family, seed)
    models = [("1", "b"), (random, "b"), (random, "b + w"), (random, "b + w + v")]
    fits = [fit(family, each, data, terms, method="ml") for each, terms in models]
    if any(each.integration == "laplace" for each in fits):  # they are comparable by one rule only
        fits = [fit(family, each, data, terms, method="ml", nodes=1) for each, terms in models]
    assert np.diff([each.loglik for each in fits]).min() > -1e-3


def test_weights_mean_what_they_say(family, random, seed):
    """A count's weight repeats its row. The scale of any other weights is only the dispersion's unit."""
    data = simulate(family, seed)
    weights = np.random.default_rng(seed).integers(1, 3, len(data))
    weighted = fit(family, random, data, weights=weights)
    if family in ("gaussian", "gamma"):
        others = [fit(family, random, data, weights=weights * scale) for scale in (1e-15, 1e15)]
    else:
        others = [fit(family, random, data.loc[data.index.repeat(weights)])]
    for other in others:
        assert other.loglik == pytest.approx(weighted.loglik, abs=2e-3)
        np.testing.assert_allclose(other.variance, weighted.variance, rtol=2e-3, atol=1e-4)
        columns = ["estimate", "se", "p_value"]
        np.testing.assert_allclose(
            *(each.table(variances=False)[columns] for each in (other, weighted)), atol=1e-3
        )
        np.testing.assert_allclose(p_values(other), p_values(weighted), atol=1e-3)


def test_a_covariates_units_change_no_test(family, random, seed):
    data = simulate(family, seed)
    scale = 10.0 ** np.random.default_rng(seed).choice([-6, 6])
    plain, scaled = (
        fit(family, random, each) for each in (data, data.assign(w=data.w * scale, b=data.b / scale))
    )
    np.testing.assert_allclose(p_values(scaled), p_values(plain), atol=1e-4)
