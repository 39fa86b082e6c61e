import gc
import pickle

import numpy as np
import pytest

import glmmcore
from tests.support import formula, simulate


def test_the_promised_labels():
    data = simulate("gamma")
    fit = glmmcore.fit(formula("gamma"), data, "gamma")
    table = fit.table()
    assert list(table.index) == list(fit.vcov().columns) == ["Intercept", "b", "w", "var(g)", "dispersion"]
    assert list(table.columns) == ["estimate", "se", "df", "lower", "upper", "p_value"]
    np.testing.assert_allclose(np.diag(fit.vcov()), table["se"] ** 2)
    assert (fit.aic, fit.bic) == pytest.approx((10 - 2 * fit.loglik, 5 * np.log(len(data)) - 2 * fit.loglik))


def test_asking_in_another_order_changes_no_digit():
    one, other = (glmmcore.fit(formula("binomial"), simulate("binomial")) for _ in range(2))
    other.profile(), other.table("hessian"), other.deletion_effects(), other.table(level=0.5)
    assert one.table().equals(other.table())


def test_the_notebook_display_escapes_labels():
    data = simulate("poisson").assign(**{"<i>": lambda rows: rows.s.map(["<a>", "<b>", "c"].__getitem__)})
    fit = glmmcore.fit("y ~ `<i>` + (1 | g)", data, "poisson")
    assert "<i>[T.<b>]" in repr(fit.summary())
    assert "&lt;i&gt;[T.&lt;b&gt;]" in fit._repr_html_() and "<i>" not in fit._repr_html_()


def test_a_fit_can_be_sent_to_another_process():
    fit = glmmcore.fit(formula("binomial", "scale(w)", "g/s"), simulate("binomial", inner=1), method="ml")
    assert pickle.loads(pickle.dumps(fit)).table().equals(fit.table())


def test_a_fit_leaves_no_cycle_that_would_hold_its_columns_in_memory():
    data = simulate("poisson")
    glmmcore.fit("y ~ b + w + (1 | g)", data, "poisson").table()
    gc.collect()
    gc.disable()
    try:
        glmmcore.fit("y ~ b + w + (1 | g)", data, "poisson").table()
        assert gc.collect() == 0
    finally:
        gc.enable()
