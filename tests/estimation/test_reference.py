"""Fits by lme4, glmmTMB and direct integration, at the tolerances that come with them."""

import json

import numpy as np
import pandas as pd
import pytest

import glmmcore
from tests.conftest import SHARED

REFERENCE = SHARED / "data/models/reference.json"
CASES = json.loads(REFERENCE.read_text()) if REFERENCE.exists() else [None]
GENERAL = REFERENCE.with_name("reference_general.json")
GENERAL_CASES = json.loads(GENERAL.read_text()) if GENERAL.exists() else [None]


@pytest.mark.parametrize(
    "case", CASES, ids=lambda case: case and f"{case['data']}-{case['method']}-{case['nodes']}"
)
def test_reference_fit(case, shared):
    data = pd.read_csv(shared / "data/models" / case["data"])
    fit = glmmcore.fit(case["formula"], data, case["family"], case["method"], case["nodes"])
    errors = fit.table("hessian")["se"]
    in_errors, relative = (0.1, 0.05) if len(case["variance"]) == 2 else (0.01, 0.005)
    assert fit.converged
    assert set(fit.coef.index) == set(case["coef"])
    for term, value in case["coef"].items():
        assert fit.coef[term] == pytest.approx(value, abs=in_errors * errors[term])
    assert fit.variance.to_dict() == pytest.approx(case["variance"], rel=relative, abs=0)
    assert fit.dispersion == pytest.approx(case.get("dispersion", 1.0), rel=relative)
    for term, value in case.get("se_hessian", {}).items():
        assert errors[term] == pytest.approx(value, rel=relative)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=0.005)


@pytest.mark.parametrize(
    "case", GENERAL_CASES, ids=lambda case: case and f"{case['data']}-{case['method']}-{case['nodes']}"
)
def test_reference_fit_with_slopes_crossed_factors_or_a_further_family(case, shared):
    data = pd.read_csv(shared / "data/models" / case["data"])
    fit = glmmcore.fit(
        case["formula"], data, case["family"], case["method"], case["nodes"], link=case["link"]
    )
    assert fit.converged
    assert set(fit.coef.index) == set(case["coef"])
    for term, value in case["coef"].items():
        assert fit.coef[term] == pytest.approx(value, abs=0.02 * case["scale"][term])
    assert set(fit.random_covariance) == set(case["random_covariance"])
    for group, matrix in case["random_covariance"].items():
        sizes = np.sqrt(np.outer(np.diag(matrix), np.diag(matrix)))
        assert (np.abs(fit.random_covariance[group].to_numpy() - matrix) <= 0.01 * sizes).all()
    assert fit.dispersion == pytest.approx(case.get("dispersion", 1.0), rel=0.01)
    if "loglik" in case:
        assert fit.loglik == pytest.approx(case["loglik"], abs=0.01)
    if case["source"].startswith("glmmTMB"):  # its `scale` is then its own standard error
        errors = np.sqrt(np.diag(fit.vcov("hessian").loc[list(case["scale"]), list(case["scale"])]))
        np.testing.assert_allclose(errors, list(case["scale"].values()), rtol=0.005)


def test_reference_means_and_pairs(shared):
    case = json.loads((shared / "data/models/reference_inference.json").read_text())
    fit = glmmcore.fit(case["formula"], pd.read_csv(shared / "data/models" / case["data"]), "gaussian")
    for found, name, sign in ((fit.means("Cu"), "means", 1), (fit.pairs("Cu"), "pairs", -1)):
        expected = pd.DataFrame(case[name])
        np.testing.assert_allclose(sign * found["estimate"], expected["estimate"], rtol=1e-6)
        np.testing.assert_allclose(found["se"], expected["se"], rtol=1e-5)
        np.testing.assert_allclose(found["df"], expected["df"], rtol=1e-3)
