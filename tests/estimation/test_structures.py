"""Slopes, crossed factors and deep nesting, against closed forms and direct integration."""

import numpy as np
import pytest

import glmmcore
from glmmcore import GLMMError
from tests import support
from tests.structures import STRUCTURES, Dense, formula, highest, simulate
from tests.support import BUILT_IN, OVERDISPERSED, distance_to_maximum

EVERY_FAMILY = (*BUILT_IN, "probit", "cloglog", *OVERDISPERSED)


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("random", STRUCTURES)
def test_a_linear_model_maximises_its_closed_form(random, method):
    data = simulate("gaussian")
    fit = glmmcore.fit(formula("gaussian", random), data, "gaussian", method)
    dense = Dense("gaussian", fit, data)
    assert fit.integration == "exact"
    assert fit.loglik == pytest.approx(dense.gaussian(dense.estimate), abs=1e-8)

    def criterion(psi):
        return dense.gaussian(psi, method == "reml")

    assert highest(criterion, dense.estimate + 0.1) < criterion(dense.estimate) + 1e-6


@pytest.mark.parametrize("family", [each for each in EVERY_FAMILY if each != "gaussian"])
@pytest.mark.system
def test_ml_with_a_slope_maximises_the_directly_integrated_likelihood(family):
    data = simulate(family, 8, 6, spread=0.5, seed=3)
    fit = glmmcore.fit(formula(family, "(1 + w | g)"), data, family, "ml")
    dense = Dense(family, fit, data)
    assert fit.integration == "quadrature"
    assert fit.loglik == pytest.approx(dense.integrated(dense.estimate, 81), abs=2e-3)
    assert distance_to_maximum(dense.integrated, dense.estimate) < 0.003


@pytest.mark.parametrize("random", ["(0 + w | g)", "(w || g)", "(1 + f | g)", "(1 + w + v | g)"])
@pytest.mark.system
def test_quadrature_of_one_to_three_effects(random):
    data = simulate("poisson", 7, 5, spread=0.5, seed=1)
    fit = glmmcore.fit(formula("poisson", random), data, "poisson", "ml")
    dense = Dense("poisson", fit, data)
    assert fit.loglik == pytest.approx(dense.integrated(dense.estimate, 61), abs=2e-3)
    assert np.abs(support.gradient(lambda psi: dense.integrated(psi, 51), dense.estimate)).max() < 0.01


@pytest.mark.parametrize(
    ("family", "random"),
    [
        *((each, "(1 | g) + (1 | c)") for each in EVERY_FAMILY),
        *(("poisson", each) for each in STRUCTURES[5:]),
    ],
)
def test_other_structures_maximise_laplaces_approximation(family, random):
    data = simulate(family, 8, 14, seed=2)
    fit = glmmcore.fit(formula(family, random), data, family, "ml", nodes=1)
    dense = Dense(family, fit, data)
    assert fit.loglik == pytest.approx(dense.laplace(dense.estimate), abs=1e-5)
    assert np.abs(support.gradient(dense.laplace, dense.estimate, 1e-3)).max() < 2e-3


@pytest.mark.parametrize(
    ("family", "random"),
    [
        ("binomial", "(1 + w | g)"),
        ("negative-binomial", "(0 + w | g)"),
        ("beta-binomial", "(1 | g)"),
        ("poisson", "(1 | g) + (1 | c)"),
    ],
)
@pytest.mark.system
def test_reml_makes_the_same_adjustment_for_every_structure(family, random):
    data = simulate(family, 8, 12)
    fit = glmmcore.fit(formula(family, random), data, family)
    dense = Dense(family, fit, data)
    scales = dense.estimate[3:]

    def loglik(beta, factors):
        psi = np.append(beta, scales + np.log(factors))
        return (
            dense.laplace(psi) if fit.integration == "laplace" else dense.integrated(psi, 241 // scales.size)
        )

    assert not fit.singular
    assert np.abs(support.restricted_slope(loglik, dense.estimate[:3], np.ones(scales.size))).max() < 0.01


@pytest.mark.parametrize("family", EVERY_FAMILY)
@pytest.mark.parametrize("random", ["(1 + w | g)", "(1 + w | g/s) + (1 | c)"])
def test_derivatives_are_those_of_the_value_away_from_the_optimum(family, random):
    data = simulate(family, 4, 40, spread=0.4)
    model = formula(family, random, "b + w + offset(v / 3)")
    full = glmmcore.fit(
        model, data, family, "ml", 1 if "/" in random else None, weights=1.1 + data.s
    )._model.estimate.full
    likelihood, theta = full.likelihood.with_rule(20), full.point.theta + 0.1
    point = likelihood(theta)
    np.testing.assert_allclose(
        point.gradient, support.gradient(lambda at: likelihood(at).value, theta), 1e-5, 1e-5
    )
    np.testing.assert_allclose(
        point.hessian, support.gradient(lambda at: likelihood(at).gradient, theta), 1e-5, 1e-4
    )


@pytest.mark.parametrize("last", [0.7, 1e-2, 1e-4, 1e-7, 0.0])
@pytest.mark.parametrize("random", ["(1 + w | g)", "(w || g)", "(1 + w | g) + (1 | c)", "(1 | g) + (1 | c)"])
def test_a_linear_models_derivatives_hold_as_a_variance_vanishes(random, last):
    data = simulate("gaussian")
    full = glmmcore.fit(formula("gaussian", random), data, "gaussian", "ml")._model.estimate.full
    likelihood, theta = full.likelihood.fork(), np.append(full.point.theta[:-1] + 0.1, last)
    point = likelihood(theta)
    np.testing.assert_allclose(
        point.gradient, support.gradient(lambda at: likelihood(at).value, theta), 1e-5, 1e-5
    )
    np.testing.assert_allclose(
        point.hessian, support.gradient(lambda at: likelihood(at).gradient, theta), 1e-5, 1e-4
    )


def test_the_linearised_adjustment_is_exact_for_the_gaussian():
    data = simulate("gaussian")
    full = glmmcore.fit(formula("gaussian", "(1 + w | g) + (1 | c)"), data, "gaussian")._model.estimate.full
    likelihood, theta = full.likelihood.fork(), full.point.theta + 0.1

    def adjustment(at):
        return -np.linalg.slogdet(likelihood.information_nearby(at))[1] / 2

    gradient, hessian = likelihood.linear_reml_derivatives(theta)
    np.testing.assert_allclose(gradient, support.gradient(adjustment, theta), atol=1e-6)
    np.testing.assert_allclose(hessian, support.hessian(adjustment, theta, 1e-3), atol=1e-4)


@pytest.mark.parametrize("method", ["reml-joint", "reml-exact"])
def test_the_other_forms_of_reml_agree_where_clusters_are_large(method):
    data = simulate("binomial", 8, 5).assign(n=4000)
    data["y"] = np.random.default_rng(0).binomial(data.n, 1 / (1 + np.exp(data.b * data.w - data.g / 4)))
    model = formula("binomial", "(1 + w | g)", "1")
    usual, other = (glmmcore.fit(model, data, method=each) for each in ("reml", method))
    np.testing.assert_allclose(other.random_covariance["g"], usual.random_covariance["g"], rtol=0.01)
    assert other.converged
    assert not np.allclose(other.variance, glmmcore.fit(model, data, method="ml").variance, rtol=0.05)


def test_a_given_number_of_nodes_is_used_as_it_is():
    data = simulate("poisson", 8, 4, spread=0.5, seed=3)
    fits = [
        glmmcore.fit(formula("poisson", "(1 + w | g)"), data, "poisson", "ml", each)
        for each in (1, 3, 20, None)
    ]
    errors = [abs(each.loglik - fits[-1].loglik) for each in fits[:3]]
    assert [each.optimiser.nodes for each in fits[:3]] == [1, 3, 20]
    assert [each.integration for each in fits[:2]] == ["laplace", "quadrature"]
    assert min(errors[:2]) > 0.01 > errors[2]
    with pytest.raises(GLMMError, match="leave nodes out"):
        glmmcore.fit(formula("poisson", "(1 | g) + (1 | c)"), data, "poisson", nodes=5)


@pytest.mark.parametrize("family", ["gaussian", "binomial"])
@pytest.mark.parametrize(
    ("random", "shift"), [("(1 + w | g)", 2e5), ("(w || g)", 0), ("(1 + w | g) + (1 | c)", -50)]
)
def test_the_units_of_a_slopes_covariate_do_not_matter(family, random, shift):
    data, back = simulate(family), np.array([[1, shift], [0, 365]])
    fit, moved = (
        glmmcore.fit(formula(family, random), each, family)
        for each in (data, data.assign(w=365 * data.w + shift))
    )
    np.testing.assert_allclose(
        back @ moved.random_covariance["g"] @ back.T, fit.random_covariance["g"], 1e-5, 1e-7
    )
    assert moved.loglik == pytest.approx(fit.loglik, abs=1e-7)
    np.testing.assert_allclose(moved.predict(), fit.predict(), rtol=1e-6)
    for se in ("calibrated", "robust"):
        np.testing.assert_allclose(moved.table(se).p_value[1:3], fit.table(se).p_value[1:3], rtol=1e-5)


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("(w | g)", "(1 + w | g)"),
        ("(1 + f | g)", "(0 + f | g)"),
        ("(w || g)", "(0 + w | g) + (1 | g)"),
        ("(1 | g) + (1 | c)", "(1 | c) + (1 | g)"),
        ("(1 | h/g/s)", "(1 | s:g) + (1 | g) + (1 | h)"),
    ],
)
def test_two_ways_to_state_one_model_agree(one, other):
    data = simulate("binomial")
    one, other = (glmmcore.fit(formula("binomial", each), data) for each in (one, other))
    assert one.loglik == pytest.approx(other.loglik, abs=1e-5)
    for se in ("calibrated", "robust"):
        np.testing.assert_allclose(one.table(se)[:3], other.table(se)[:3], rtol=1e-3)


def test_names():
    fit = glmmcore.fit(
        "y ~ w + (1 | c) + (1 | g:c) + (1 + w | g) + (0 + v | g)", simulate("gaussian"), "gaussian"
    )
    assert fit.variance.index.tolist() == ["g", "g: w", "g: v", "c", "g:c"]
    assert fit.table("hessian").index[-2:].tolist() == ["cor(g: Intercept, w)", "dispersion"]
    assert fit.random_covariance["g"].columns.tolist() == ["Intercept", "w", "v"]
    assert fit.random_covariance["g"].loc["v", "w"] == 0
    assert fit.cluster_effects().columns[2:4].tolist() == ["effect: w", "variance: w"]
    assert glmmcore.fit(
        "y ~ w + (1 | h/g/s)", simulate("gaussian"), "gaussian"
    ).variance.index.tolist() == list("hgs")
