import math
import subprocess
import sys

import numpy as np
import pytest

import glmmcore
from glmmcore.integration import plain
from glmmcore.integration.compiled_grid import CompiledQuadrature
from glmmcore.integration.quadrature import VectorQuadrature
from glmmcore.numerics.hermite import gauss_hermite
from glmmcore.numerics.runs import Runs
from tests import structures, support
from tests.support import FAMILIES, formula, simulate


def slow(value):
    return pytest.param(value, marks=pytest.mark.system)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("groups", ["g", "g/s"])
def test_derivatives_are_those_of_the_value_away_from_the_optimum(family, groups):
    data = simulate(family, clusters=5, size=300 if family in support.BUILT_IN else 20, inner=0.4)
    full = glmmcore.fit(
        formula(family, "b + t + w + n + offset(w / 3)", groups), data, family
    )._model.estimate.full
    likelihood, theta = full.likelihood.with_rule(24), full.point.theta + 0.1
    point = likelihood(theta)
    np.testing.assert_allclose(
        point.gradient, support.gradient(lambda at: likelihood(at).value, theta), rtol=1e-6, atol=1e-6
    )
    np.testing.assert_allclose(
        point.hessian, support.gradient(lambda at: likelihood(at).gradient, theta), rtol=1e-6, atol=1e-5
    )


def test_each_clusters_four_derivatives():
    data = simulate("poisson", size=2, variance=2, intercept=-1)
    fit = glmmcore.fit("y ~ 1 + (1 | g)", data, "poisson", "ml")
    full = fit._model.estimate.full
    shifts = np.linspace(-0.3, 0.3, 9)
    for g in (0, 1, 2):
        values = [
            support.direct_loglik("poisson", data[data.g == g], fit.coef.to_numpy() + each, *fit.variance)
            for each in shifts
        ]
        expected = np.polynomial.polynomial.polyfit(shifts, values, 8)[1:5] * [1, 2, 6, 24]
        np.testing.assert_allclose(
            full.likelihood.cluster_derivatives(full.point.theta)[0][:, g], expected, atol=2e-4
        )


@pytest.mark.parametrize("count", [1, 2, 7, 64, 1024])
def test_rules_integrate_the_normals_moments(count):
    nodes, log_weights = gauss_hermite(count)
    for half in range(min(count, 12)):
        assert np.exp(log_weights) @ nodes ** (2 * half) == pytest.approx(
            math.prod(range(1, 2 * half, 2)), rel=1e-10
        )


@pytest.mark.parametrize("groups", ["g", "g/s"])
def test_results_do_not_depend_on_the_thread_count(groups):
    data = simulate("binomial", clusters=60, size=2500, inner=0.2).sample(frac=1, random_state=0)
    one, *others = (
        glmmcore.fit(formula("binomial", groups=groups), data, threads=count).table() for count in (1, 2, 5)
    )
    assert all(one.equals(other) for other in others)


def test_more_clusters_than_a_sixteen_bit_sort_key_holds():
    data = simulate("poisson", clusters=70_000, size=1)
    one, other = (
        glmmcore.fit(formula("poisson"), each, "poisson")
        for each in (data, data.sample(frac=1, random_state=0))
    )
    np.testing.assert_allclose(one.coef, other.coef, rtol=1e-8)


def test_a_fit_imports_nothing_heavy():
    code = (
        "import sys, glmmcore; glmmcore.fit('y ~ 1 + (1|g)', {'y': [1, 2, 7, 9], 'g': [1, 1, 2, 2]}, "
        "'poisson').table();print({'anndata', 'scanpy', 'matplotlib', 'snakemake', 'numba'} & "
        "set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


@pytest.mark.parametrize("family", [*support.BUILT_IN, "negative-binomial"])
@pytest.mark.parametrize("groups", ["g", slow("g/s")])
@pytest.mark.parametrize(("method", "nodes"), [("reml", None), ("ml", 1), ("reml-joint", None)])
def test_a_kernel_only_makes_a_fit_faster(family, groups, method, nodes, monkeypatch):
    data, model = simulate(family, 8, 9, inner=0.6, seed=1), formula(family, "b + w + offset(t / 3)", groups)
    compiled = glmmcore.fit(model, data, family, method, nodes)
    expected = compiled.table(), compiled.cluster_effects(groups[-1]), compiled.deletion_effects()
    monkeypatch.setattr("glmmcore.integration.compiled.KERNELS", {})
    monkeypatch.setattr(plain, "CHUNK_POINTS", 2000)
    fit = glmmcore.fit(model, data, family, method, nodes)
    assert isinstance(fit._model.estimate.full.likelihood.with_rule(8), plain.PlainIntercepts)
    for found, wanted in zip(
        (fit.table(), fit.cluster_effects(groups[-1]), fit.deletion_effects()), expected, strict=True
    ):
        np.testing.assert_allclose(found, wanted, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "poisson"])
@pytest.mark.parametrize("nodes", [8, 24])
def test_samples_of_one_row_take_the_same_integrals_as_numpy(family, nodes):
    data = simulate(family, 8, 9, inner=0.6, seed=1)
    data = data.assign(s=range(len(data))).drop(data.index[1:9])  # one donor has a single sample
    full = glmmcore.fit(formula(family, "b + w + offset(t / 3)", "g/s"), data, family)._model.estimate.full
    compiled, numpy = (
        full.likelihood.with_rule(nodes),
        plain.PlainIntercepts(full.problem, full.parameters, nodes),
    )
    for found, wanted in zip(compiled(full.point.theta + 0.3), numpy(full.point.theta + 0.3), strict=True):
        np.testing.assert_allclose(found, wanted, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("family", ["binomial", "bernoulli", "poisson"])
@pytest.mark.parametrize("random", [slow("(0 + w | g)"), "(1 + w | g)", "(w || g)", slow("(1 + w + f | g)")])
def test_the_kernel_for_slopes_takes_the_same_integrals_as_numpy(family, random):
    is_bernoulli, family = family == "bernoulli", family.replace("bernoulli", "binomial")
    data = structures.simulate(family, 8, 1100 if is_bernoulli else 12)
    data = data.assign(y=(data.y > 3).astype(int), n=1) if is_bernoulli else data
    data.loc[[0, len(data) - 1], ["y", "v"]] = 0, -200  # two clusters are beyond the table of exponentials
    model = structures.formula(family, random, "b + w + offset(v / 3)")
    full = glmmcore.fit(
        model.replace("cbind(y, n - y)", "y") if is_bernoulli else model, data, family
    )._model.estimate.full
    compiled, plain = (
        kind(full.problem, full.parameters, 7, 1e-10) for kind in (CompiledQuadrature, VectorQuadrature)
    )
    moved = full.point.theta + 0.1
    for theta in moved, np.append(moved[:-1], 0.0), moved - 2:
        for ours, theirs in zip(compiled(theta), plain(theta), strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-7, atol=1e-7)
        np.testing.assert_allclose(compiled.effects(theta), plain.effects(theta), rtol=1e-7, atol=1e-9)


def test_slopes_do_not_depend_on_the_thread_count():
    data, model = structures.simulate("binomial", 40, 300), structures.formula("binomial", "(1 + w | g)")
    one, two = (glmmcore.fit(model, data, threads=count).vcov() for count in (1, 2))
    assert one.equals(two)


@pytest.mark.parametrize("is_sorted", [True, False])
def test_sums_by_index_do_not_depend_on_whether_rows_come_in_runs(is_sorted):
    random = np.random.default_rng(0)
    indices, values = random.integers(0, 7, 200), random.normal(size=(3, 200))
    indices = np.sort(indices) if is_sorted else indices
    runs, indicators = Runs(indices, 9), np.eye(9)[indices]
    np.testing.assert_allclose(runs.sums(values), values @ indicators)
    np.testing.assert_array_equal(runs.take(values[:, :9]), values[:, :9] @ indicators.T)
