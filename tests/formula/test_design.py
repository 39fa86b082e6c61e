"""Formulas and data: what is accepted, what is equivalent, and what is refused by name."""

import formulaic
import numpy as np
import pandas as pd
import pytest

import glmmcore
from glmmcore import DataError, DesignError, FormulaError
from tests.support import formula, simulate

DATA = simulate("poisson", clusters=15).assign(
    kind=lambda rows: rows.s.map("bca".__getitem__),
    flag=lambda rows: rows.t > 0,
    unit=lambda rows: 3 * rows.g + rows.s,
)


def fit(model, data=DATA, family="poisson", **options):
    return glmmcore.fit(model, data, family, **options)


@pytest.mark.parametrize(
    "terms",
    [
        "kind + flag + b",
        "b * kind",
        "0 + kind + w",
        "w - 1",
        "C(s) + I(w**2) + np.log(n)",
        "poly(w, 2) + center(b)",
        "bs(w, df=4)",
    ],
)
def test_terms_are_formulaics(terms):
    matrix = formulaic.model_matrix(terms, DATA)
    plain = DATA.assign(**{f"x{at}": column.astype(float) for at, (_, column) in enumerate(matrix.items())})
    one = fit(f"y ~ {terms} + (1 | g)")
    other = fit(f"y ~ 0 + {' + '.join(f'x{at}' for at in range(matrix.shape[1]))} + (1 | g)", plain)
    assert list(one.coef.index) == list(matrix.columns)
    np.testing.assert_allclose(one.coef, other.coef, rtol=1e-6)
    np.testing.assert_allclose(one.predict(DATA.iloc[[4, 2]]), one.predict().iloc[[4, 2]])


@pytest.mark.parametrize(
    ("one", "other"),
    [
        ("y ~ I(w^2) + (1|g)", "y ~ (1 | g) + I(w**2)"),
        ("y ~ factor(s) + (1|g)", "y ~ C(s) + (1|g)"),
        ("y ~ w + (1|g/s)", "y ~ w + (1|g) + (1|g:s)"),
        ("y ~ w + (1|g/s)", "y ~ w + (1|unit) + (1|g)"),
        ("y ~ w + offset(log(n)) + offset(b) + (1|g)", "y ~ w + offset(b + np.log(n)) + (1|g)"),
    ],
)
def test_two_ways_to_write_one_model(one, other):
    np.testing.assert_allclose(fit(one).table(), fit(other).table(), rtol=1e-5)


def test_an_offset_moves_its_coefficient():
    plain, moved = fit("y ~ b + w + (1|g)"), fit("y ~ b + w + offset(0.5 * w - b) + (1|g)")
    np.testing.assert_allclose(plain.coef - moved.coef, [0, -1, 0.5], atol=1e-5)


@pytest.mark.parametrize("name", ["CD4+ T", "a|b (c) ~ d", "log", "âge/1.5", "x^2"])
def test_quoted_names(name):
    data = DATA.rename(columns={"w": name, "y": f"{name}!", "g": f"{name}?"})
    for terms in (f"`{name}`", f"`{name}` + I(`{name}`**2)"):
        quoted = fit(f"`{name}!` ~ {terms} + (1 | `{name}?`)", data)
        np.testing.assert_allclose(quoted.coef, fit(f"y ~ {terms.replace(f'`{name}`', 'w')} + (1|g)").coef)
        assert quoted.coef.index[1] == name and list(quoted.variance.index) == [f"{name}?"]


def test_binary_boolean_and_counted_responses_agree():
    counts = simulate("binomial")
    rows = counts.loc[counts.index.repeat(counts.n)]
    rows = rows.assign(event=rows.groupby(level=0).cumcount() < rows.y)
    rows = rows.assign(number=rows.event.astype(int), word=rows.event.map({True: "yes", False: "no"}))
    expected = glmmcore.fit(formula("binomial"), counts)
    for response in ("event", "number", '(word == "yes")'):
        found = glmmcore.fit(f"{response} ~ b + w + (1 | g)", rows)
        for kind in ("hessian", "corrected"):
            pd.testing.assert_frame_equal(found.table(kind), expected.table(kind), rtol=1e-4)


def test_column_types_are_read_alike():
    typed = DATA.astype(
        {"y": "Int64", "w": "Float64", "kind": "string", "flag": "boolean", "b": object, "g": str}
    )
    model = "y ~ b + w + kind + flag + (1 | g)"
    pd.testing.assert_frame_equal(fit(model, typed).table(), fit(model).table(), rtol=1e-5)


def test_powers_of_large_integers_do_not_wrap_round():
    data = DATA.assign(big=DATA.n * 10**7)
    assert fit("y ~ I(big**3) + (1|g)", data).coef.iloc[1] * 1e21 == pytest.approx(
        fit("y ~ I(n**3) + (1|g)").coef.iloc[1]
    )


def test_missing_values_drop_rows_with_a_count():
    data = DATA.astype({"y": "Int64", "g": float}).assign(unused=np.nan)
    data.loc[[1, 2], "w"], data.loc[2, "y"], data.loc[5, "kind"], data.loc[9, "g"] = (
        np.nan,
        pd.NA,
        None,
        np.nan,
    )
    with pytest.warns(glmmcore.DataWarning, match=f"Dropped 4 of {len(data)} rows.*2 in 'w'"):
        found = fit("y ~ w + kind + (1|g)", data)
    pd.testing.assert_frame_equal(found.table(), fit("y ~ w + kind + (1|g)", DATA.drop([1, 2, 5, 9])).table())
    assert found.residuals().index.equals(DATA.index.drop([1, 2, 5, 9]))


def test_later_changes_to_the_data_do_not_reach_a_fit():
    data = DATA.copy()
    found = fit("y ~ w + (1|g)", data)
    before = found.residuals()
    data.loc[:, ["y", "w"]] = 0
    assert found.residuals().equals(before)


def test_one_sample_a_cluster_is_one_level():
    with pytest.warns(glmmcore.DataWarning, match="two levels are one"):
        assert list(fit("y ~ w + (1 | g/b)").variance.index) == ["g"]


@pytest.mark.parametrize(
    ("model", "error", "message"),
    [
        ("y ~ w + 1 | g", FormulaError, "own brackets"),
        ("w + (1 | g)", FormulaError, "response ~ terms"),
        ("y ~ w + (1 | g", FormulaError, "do not pair"),
        ("y ~ . + (1 | g)", FormulaError, "name the columns"),
        ("y ~ w:offset(b) + (1 | g)", FormulaError, "term of its own"),
        ("y ~ open('f') + (1 | g)", FormulaError, "not a function"),
        ("y ~ I(w.__class__) + (1 | g)", FormulaError, "more than arithmetic"),
        ("y ~ I(0 < w < 1) + (1 | g)", FormulaError, "cannot be read"),
        ("y ~ center(w, _state=1) + (1 | g)", FormulaError, "cannot be read"),
        ("y ~ scale(w)[0] + (1 | g)", FormulaError, "more than arithmetic|cannot be read"),
        ("y ~ {[w for w in b]} + (1 | g)", FormulaError, "cannot be read"),
        ("y ~ base::system('ls') + (1 | g)", FormulaError, "not a function"),
        ("y ~ np.log(n, b) + (1 | g)", FormulaError, "takes 1 of the 2"),
        ("y ~ exp(w, b) + (1 | g)", FormulaError, "takes 1 of the 2"),
        ("y ~ minimum(w, b, t) + (1 | g)", FormulaError, "takes 2 of the 3"),
        ("y ~ sqrt(n, where=flag) + (1 | g)", FormulaError, "'where'"),
        ("y ~ as.numeric(kind) + (1 | g)", FormulaError, "arithmetic on labels"),
        ("y ~ relevel(kind, 'z') + (1 | g)", FormulaError, "not one of its levels"),
        ("y ~ I(2) + (1 | g)", FormulaError, "one value a row"),
        ("np.load('f') ~ w + (1 | g)", FormulaError, "not a function"),
        ("cbind(y, n) ~ w + (1 | g)", FormulaError, "binomial"),
        ("y ~ kinds + (1 | g)", DataError, "no column 'kinds'. Nearest: 'kind'"),
        ("kind ~ w + (1 | g)", DataError, "labels"),
        ("y ~ log(s) + (1 | g)", DataError, r"'log\(s\)' is -inf in row 0"),
        ("y ~ w + offset(sqrt(w - 9)) + (1 | g)", DataError, "nan in row 0"),
        (
            "y ~ b + w + I(2*b - w) + (1 | g)",
            DesignError,
            r"'I\(2 \* b - w\)' is a combination of 'b', 'w'\.",
        ),
        ("y ~ I(0*w) + (1 | g)", DesignError, "zero in every row"),
        ("y ~ C(g) + (1 | g)", DesignError, "15 clusters for 15 between"),
        ("y ~ C(unit) + (1 | g/s)", DesignError, "15 clusters for 15 between"),
    ],
)
def test_refused_formulas(model, error, message):
    with pytest.raises(error, match=message):
        fit(model)


@pytest.mark.parametrize(
    ("family", "column", "value", "message"),
    [
        ("poisson", "y", -1, "negative"),
        ("poisson", "y", 1.5, "whole"),
        ("poisson", "y", np.inf, "finite"),
        ("gaussian", "w", -np.inf, "finite"),
        ("gamma", "y", 0, "above zero"),
        ("binomial", "y", 2, "cbind"),
    ],
)
def test_bad_values_are_refused_with_their_column_and_first_row(family, column, value, message):
    data = DATA.assign(y=1.0).set_axis([f"cell{at}" for at in DATA.index])
    data.loc[["cell7", "cell9"], column] = value
    with pytest.raises(DataError, match=f"'{column}' is .* in row cell7: .*{message}"):
        fit("y ~ w + (1 | g)", data, family)


@pytest.mark.parametrize(
    ("family", "changes", "message"),
    [
        ("poisson", {"g": 1}, "one cluster"),
        ("poisson", {"y": 3}, "constant"),
        ("binomial", {"y": 0}, "constant"),
        ("gaussian", {"y": 2 * DATA.g}, "constant within each cluster"),
        ("gaussian", {"g": DATA.index}, "too few rows"),
        ("binomial", {"g": DATA.index, "y": DATA.flag}, "too few rows"),
        ("poisson", {"kind": "a"}, "one level"),
        ("poisson", {"kind": [1, *DATA.kind[1:]]}, "mixes numbers"),
        ("poisson", {"kind": pd.Timestamp("2020")}, "Convert it"),
    ],
)
def test_refused_data(family, changes, message):
    with pytest.raises(glmmcore.GLMMError, match=message):
        fit("y ~ kind + (1 | g)", DATA.assign(**changes), family)


def test_an_identifier_as_a_term_is_refused_before_it_is_expanded():
    rows = np.arange(200_000)
    with pytest.raises(DesignError, match="most of them from 'barcode'"):
        fit(
            "y ~ barcode + (1 | g)", pd.DataFrame({"y": rows % 3, "g": rows % 7, "barcode": rows.astype(str)})
        )


@pytest.mark.parametrize(
    "option", [{"family": "logit"}, {"method": "REML2"}, {"nodes": 0}, {"nodes": 2.5}, {"threads": -1}]
)
def test_refused_options(option):
    with pytest.raises(glmmcore.GLMMError, match=f"{next(iter(option))}="):
        fit("y ~ w + (1 | g)", **option)
