"""Batches of pooled studies against the general path, which is tested against R. All counts are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import glmmcore
from glmmcore.inference.covariance import calibrated, cluster_rows
from glmmcore.many import routes
from glmmcore.many.interface import Counts, Request, SharedDesign
from glmmcore.many.model import DesignSubset

CONTRASTS = [np.eye(3)[[1]], np.eye(3)[[2]], np.eye(3)[1:]]
FORMULAS = {
    "crossed": "(1 | pool)",
    "samples": "(1 | pool) + (1 | donor:sample)",
    "two batches": "(1 | pool) + (1 | day) + (1 | donor:sample)",
    "donors in sites": "(1 | site)",
    "samples of donors in sites": "(1 | site) + (1 | donor:sample)",
    "runs in donors": "(1 | run) + (1 | donor:sample)",
}
system = pytest.mark.system


def study(structure, levels, seed=0):
    """A design, and an outcome for each of these log odds. The second has no effect but the donors'."""
    random = np.random.default_rng(seed)
    donor = np.repeat(np.arange(24), np.tile([1, 2, 3], 8))
    rows = np.arange(donor.size)
    clusters = pd.DataFrame({"donor": donor, "sample": rows, "pool": rows % 5, "day": rows // 2 % 3})
    clusters["site"] = donor // 4
    clusters["run"] = pd.factorize(2 * donor + rows % 2)[0]
    columns = pd.DataFrame({"one": 1.0, "group": donor % 2 * 1.0, "dose": random.normal(size=rows.size)})
    names = [name for name in clusters if name == "donor" or name in FORMULAS[structure]]
    logits = np.array(levels)[:, None] + np.zeros(rows.size)
    for name in names:
        effects = random.normal(0, 0.4, logits.shape)[:, clusters[name]]
        effects[1:2] *= name == "donor"
        logits += effects
    trials = np.tile(random.integers(500, 3000, rows.size), (len(levels), 1))
    crossed_levels = sum(clusters[name].nunique() for name in {"pool", "day", "site"} & set(names))
    spreads = [f"var({name})" for name in names]
    formula = f"~ (1 | donor) + {FORMULAS[structure]}"
    design = SharedDesign(columns, clusters, [formula], "donor", spreads, crossed_levels)
    return design, Counts(1.0 * random.binomial(trials, special.expit(logits)), 1.0 * trials)


@pytest.fixture
def general(monkeypatch):
    """One entry for each fit by the general path."""
    taken = []
    estimate = routes.estimate
    monkeypatch.setattr(routes, "estimate", lambda *arguments: taken.append(1) or estimate(*arguments))
    return taken


def assert_close(found, wanted, share=5e-4):
    """Each outcome's values, to within that share of the largest."""
    for one, other in zip(1.0 * found, 1.0 * wanted, strict=True):
        scale = np.abs(other[np.isfinite(other)]).max(initial=0) if np.ndim(other) else 0
        np.testing.assert_allclose(one, other, rtol=share, atol=share * scale + 1e-6)


def assert_as_general(design, family, counts, monkeypatch, general, alone=0, details=True):
    request = Request(by_cluster=True, details=details)
    found = design.fit(family, counts, CONTRASTS, request)
    assert len(general) == alone
    monkeypatch.setattr(DesignSubset, "is_batched", lambda subset, family: False)
    monkeypatch.setattr(
        calibrated, "QUICK_TOLERANCE", 0.005
    )  # the general path's limits are otherwise the rougher
    wanted = design.fit(family, counts, CONTRASTS, request)
    assert len(general) == alone + counts.size
    assert found.reasons == wanted.reasons
    for estimate, other in zip(found.estimates, wanted.estimates, strict=True):
        for values, others in zip(estimate, other, strict=True):
            assert_close(values, others)
    if details:
        for values, others in zip(found.details[1:], wanted.details[1:], strict=True):
            assert_close(values, others)
        np.testing.assert_allclose(
            found.details.variance_components, wanted.details.variance_components, rtol=5e-3, atol=2e-5
        )
    return found


@pytest.mark.parametrize(
    ("structure", "family"),
    [
        ("crossed", "poisson"),
        ("samples", "binomial"),
        ("donors in sites", "binomial"),
        pytest.param("crossed", "binomial", marks=system),
        pytest.param("samples", "poisson", marks=system),
        pytest.param("two batches", "binomial", marks=system),
        pytest.param("samples of donors in sites", "poisson", marks=system),
        pytest.param("runs in donors", "binomial", marks=system),
    ],
)
def test_a_batch_gives_all_that_the_general_path_does(structure, family, monkeypatch, general):
    design, counts = study(structure, [-1, -3, -5])
    found = assert_as_general(design, family, counts, monkeypatch, general)
    if "sample" in FORMULAS[structure]:
        assert (found.details.variance_components[1, :, 0] == 0).any()


def test_unused_and_separated_rows_stay_in_a_batch(monkeypatch, general):
    design, counts = study("crossed", [-2, -3, -4])
    counts.events[0, [0, 4, 9]] = counts.trials[0, [0, 4, 9]] = 0
    counts.events[2, np.repeat(np.arange(24), np.tile([1, 2, 3], 8)) % 2 == 1] = 0
    found = assert_as_general(design, "binomial", counts, monkeypatch, general, details=False)
    assert found.estimates[0].limits[2] == -np.inf


@pytest.mark.parametrize("details", [False, pytest.param(True, marks=system)])
def test_few_events_get_the_warning_or_the_quadrature_of_a_single_fit(details, monkeypatch, general):
    design, counts = study("crossed", [-7.8, -7.8])
    # In the second a donor's rows agree exactly, so the pools do not vary.
    counts.trials[:] = 1000
    counts.events[:] = np.repeat(np.tile([0, 0, 1, 6], 6), np.tile([1, 2, 3], 8))
    counts.events[0, ::5] *= 5
    found = assert_as_general(design, "poisson", counts, monkeypatch, general, int(details), details)
    assert [[reason.code for reason in reasons] for reasons in found.reasons] == [["poor-laplace"], []]


def test_a_warm_start_ends_where_a_cold_one_does(general):
    design, counts = study("samples", [-1, -3, -5])
    ends = design.fit("binomial", counts, CONTRASTS, Request()).warm_starts
    assert ends["nodes"].all()
    counts.events[:, 5] //= 2
    cold, warm = (design.fit("binomial", counts, CONTRASTS, Request(), starts) for starts in (None, ends))
    assert_close(warm.estimates[2].values, cold.estimates[2].values)
    assert_close(warm.estimates[2].robust, cold.estimates[2].robust)
    assert not general


def test_an_end_by_laplace_never_sets_the_rule_of_a_nested_fit():
    crossed, counts = study("crossed", [-7, -6])
    ends = crossed.fit("binomial", counts, CONTRASTS, Request()).warm_starts
    nested = study("donors in sites", [0])[0]
    cold = nested.fit("binomial", counts, CONTRASTS, Request())
    ends["beta"] = cold.warm_starts["beta"]
    ends["variances"] = cold.warm_starts["variances"]
    warm = nested.fit("binomial", counts, CONTRASTS, Request(), ends)
    assert warm.warm_starts["nodes"].tolist() == cold.warm_starts["nodes"].tolist()


def test_a_sandwich_too_large_for_memory_is_refused_by_name(monkeypatch):
    monkeypatch.setattr(cluster_rows, "MOST_NUMBERS", 100)
    rows = np.arange(48)
    data = pd.DataFrame({"donor": rows // 4, "well": rows % 5, "y": np.random.default_rng(0).poisson(9, 48)})
    message = "5 levels of 'well' tie the clusters of 'donor' together"
    with pytest.raises(glmmcore.DesignError, match=message):
        glmmcore.fit("y ~ (1 | donor) + (1 | well)", data, "poisson").table("robust")
    many = glmmcore.fit_many("~ (1 | donor) + (1 | well)", data, data[["y"]], family="poisson")
    assert message in many.table()["reason"].item()
