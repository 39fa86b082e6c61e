"""A design that is too large is refused before it is made. Made first, each of these would exhaust memory."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import glmmcore
from glmmcore import DesignError, FormulaError
from glmmcore.formula import limits
from glmmcore.formula.fixed import build_fixed
from glmmcore.formula.frame import read_frame
from glmmcore.formula.parsing import parse

RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame(
    {
        **{f"x{each}": RANDOM.normal(size=200) for each in range(40)},
        **{f"f{each}": RANDOM.choice(list("abc"), 200) for each in range(40)},
        **{f"b{each}": RANDOM.random(200) < 0.5 for each in range(40)},
    }
).assign(y=RANDOM.normal(size=200), g=np.arange(200) % 10)


def joined(sign, prefix):
    return sign.join(f"{prefix}{each}" for each in range(40))


@pytest.mark.parametrize(
    "terms",
    [
        "(a + b + c)**3",
        "(c + a:b + d)**2 - a:b:c",
        "(b + a) * (c + a):d / e",
        "((a + b)**2 + c)**4",
        "(a * b)**1",
    ],
)
def test_terms_come_as_formulaic_orders_them(terms):
    assert list(map(str, parse(f"y ~ {terms} + (1 | g)").fixed)) == list(map(str, formulaic.Formula(terms)))


@pytest.mark.parametrize("power", [20, 10**12])
def test_a_high_power_has_only_so_many_terms(power):
    assert parse(f"y ~ (a + b + c)^{power} + (1 | g)").fixed == parse("y ~ (a + b + c)^3 + (1 | g)").fixed


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (joined("*", "x"), "more than 2,000 terms"),
        (f"({joined('+', 'x')})^9", "more than 2,000 terms"),
        (":".join([f"({joined('+', 'x')})"] * 9), "more than 2,000 terms"),
        (f"({joined('*', 'x')} | f0)", "more than 2,000 terms"),
        (f"({joined('+', 'x')} + f0 + f1 + f2)^2", "1,079 columns .* having 947 terms"),
        (joined(":", "f"), f"{3**40:,} columns"),
        (joined(":", "b"), f"{2**40:,} columns"),
        ("bs(x0, df=900):ns(x1, 90):poly(x2, 9)", "729,000 columns"),
        *(
            (call, r"1,000,000,000 columns .* a call of \w+\(\)")
            for call in (
                "bs(x0, df=1e9)",
                "bs(x0, degree=1e9)",
                "poly(x0, 1e9)",
                "cr(x0, 1e9)",
                "ns(x0, 1e9)",
            )
        ),
        ("ifelse(x1 > 0, poly(x0, 1), 0)", "combines a column with a matrix"),
        ("(x0 + x1)^1.5", "whole number above 0"),
    ],
    ids=lambda each: each[:24],
)
def test_what_is_too_large_is_refused(terms, message):
    with pytest.raises((DesignError, FormulaError), match=message):
        glmmcore.fit(f"y ~ {terms} + (1 | g)", DATA, "gaussian")


@pytest.mark.parametrize(
    "terms",
    ["f0 * f1", "0 + f0:b0 + f1", "f0 / f1 + x0:b0", "f0:f1 + f1:f2", "bs(x0, df=5) * f0 + poly(x1, 2):b0"],
)
def test_the_count_of_columns_is_exact(terms, monkeypatch):
    formula = parse(f"y ~ {terms} + (1 | g)")
    frame = read_frame(DATA, formula.columns)
    columns = len(build_fixed(formula, frame)[1])
    monkeypatch.setattr(limits, "MOST_COLUMNS", columns - 1)
    with pytest.raises(DesignError, match=f"at least {columns} columns"):
        build_fixed(formula, frame)
