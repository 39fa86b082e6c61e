"""Tests of terms, shares and predictions of a plain GLM, against least squares."""

import numpy as np
import pytest
from scipy import stats

import glmmcore
from tests.support import simulate

DATA = simulate("gaussian").assign(high=lambda rows: rows.n > 2)
SIGN, CENTRED = DATA.high - 0.5, DATA.w - DATA.w.mean()
COLUMNS = np.column_stack([np.ones(len(DATA)), SIGN, CENTRED, SIGN * CENTRED])
FITTED, RESIDUAL_DF = COLUMNS @ np.linalg.lstsq(COLUMNS, DATA.y)[0], len(DATA) - 4
SQUARES = ((DATA.y - FITTED) ** 2).sum()


@pytest.fixture(scope="module")
def fit():
    return glmmcore.fit("y ~ high * w", DATA, "gaussian")


def test_each_term_has_the_f_test_of_dropping_it(fit):
    without = [np.linalg.lstsq(np.delete(COLUMNS, each, axis=1), DATA.y)[1][0] for each in (1, 2, 3)]
    f = (np.array(without) - SQUARES) / (SQUARES / RESIDUAL_DF)
    expected = [f, stats.f.sf(f, 1, RESIDUAL_DF)]
    np.testing.assert_allclose(fit.anova()[["statistic", "p_value"]].T, expected, rtol=1e-5)


def test_the_variance_is_fixed_or_residual(fit):
    share = FITTED.var(ddof=1) / (FITTED.var(ddof=1) + SQUARES / RESIDUAL_DF)
    assert fit.variance_shares().to_dict() == pytest.approx({"fixed": share, "residual": 1 - share})


@pytest.mark.parametrize("effects", ["known", "new", "average", []])
def test_every_kind_of_prediction_is_the_same(fit, effects):
    leverage = (COLUMNS @ np.linalg.pinv(COLUMNS)).diagonal()
    found = fit.predict(DATA, effects, interval=True)[["estimate", "se"]].T
    np.testing.assert_allclose(found, [FITTED, np.sqrt(leverage * SQUARES / RESIDUAL_DF)], rtol=1e-5)
