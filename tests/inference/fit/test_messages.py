"""A message shows a value as the user typed it, and not as numpy holds it."""

import numpy as np
import pytest

import glmmcore
from tests.support import simulate

DATA = simulate("gaussian", inner=0.5)


@pytest.fixture(scope="module")
def fit():
    return glmmcore.fit("y ~ w + C(n) + (1 | g/s)", DATA, "gaussian")


@pytest.mark.parametrize(
    ("call", "shown"),
    [
        (lambda fit: fit.predict(DATA.assign(g=99)), "the cluster 99, which"),
        (lambda fit: fit.predict(DATA.assign(s=7.5)), "the cluster (0, 7.5), which"),
        (lambda fit: fit.predict(DATA.assign(n=9)), "{9}"),
        (lambda fit: fit.predict(DATA.assign(w=np.inf).set_index(["b", "t"]).rename(int)), "in row (1, -1)"),
        (lambda fit: fit.means("w", at={"w": np.array([1, np.nan])}), "not [1.0, nan]"),
        (lambda fit: fit.table(level=np.float64(95)), "level=95.0 must"),
        (lambda fit: fit.table(se=np.str_("it's (odd)")), 'se="it\'s (odd)" is'),
        (lambda fit: fit.bootstrap(np.True_), "replicates=True must"),
        (lambda _: glmmcore.fit("y ~ np.log(n - 1) + (1 | g)", DATA, "gaussian"), "'np.log(n - 1)' is -inf"),
    ],
)
def test_errors(fit, call, shown):
    with pytest.raises(glmmcore.GLMMError) as caught:
        call(fit)
    assert shown in str(caught.value)


def test_warnings():
    assert str(glmmcore.DataWarning(f"Not {(np.int8(-1), np.float32(1e-8))}.")) == "Not (-1, 1e-08)."
