import numpy as np
import pandas as pd
import pytest

import glmmcore
from glmmcore.cli import main
from tests import structures

FORMULA = "cbind(yes, no) ~ dose + arm + fed + (1 | donor)"


@pytest.fixture
def data(tmp_path, monkeypatch):
    """Simulated counts."""
    monkeypatch.chdir(tmp_path)
    random = np.random.default_rng(1)
    yes = random.binomial(50, np.repeat(random.beta(5, 5, 12), 4))
    names = ["007", "7", *map(str, range(10, 20))]
    donors = pd.Categorical(np.repeat(names, 4), names)
    columns = {
        "dose": random.normal(size=48).round(2),
        "arm": ["a", "b"] * 24,
        "fed": random.random(48) < 0.5,
    }
    return pd.DataFrame({"donor": donors, **columns, "yes": yes, "no": 50 - yes})


def fit(table, *options, formula=FORMULA, **style):
    table.to_csv("table.csv", index=False, **style)
    return main(["fit", "table.csv", formula, "--output", "estimates.csv", *options])


def assert_estimates(expected):
    found = pd.read_csv("estimates.csv", index_col="term")
    pd.testing.assert_frame_equal(found, expected, check_names=False, check_dtype=False, rtol=1e-9)


def test_a_spreadsheet_gives_the_librarys_fit(data, capsys):
    saved = data.assign(fed=data["fed"].map({True: "TRUE", False: "FALSE"})).rename(columns=str.title)
    assert fit(saved, "--method=ml", "--se=hessian", sep=";", decimal=",", encoding="utf-16") == 0
    assert_estimates(glmmcore.fit(FORMULA, data, method="ml").table(se="hessian"))
    assert "arm[T.b]" in capsys.readouterr().out


def test_missing_values_drop_their_rows_with_a_count(data, capsys):
    saved = data.astype(str)
    saved.loc[0, "dose"], saved.loc[1, "arm"], saved.loc[2, "fed"] = "NA", "?", ""
    assert fit(saved, "--missing", "?") == 0
    assert_estimates(glmmcore.fit(FORMULA, data[3:]).table())
    assert "Warning: Dropped 3 of 48 rows" in capsys.readouterr().err


def test_a_stray_value_never_makes_a_factor(data, capsys, tmp_path):
    saved = data.astype(str)
    saved.loc[9, "dose"] = ">90"
    assert fit(saved) == 1
    assert "Error: 'dose' is '>90' for donor '10'" in capsys.readouterr().err
    assert not (tmp_path / "estimates.csv").exists()


def test_levels_that_look_alike_are_pointed_out(data, capsys):
    data.loc[:7, "arm"] = "A"
    assert fit(data) == 0
    assert "differ only in case" in capsys.readouterr().err


def test_declared_categories_may_look_like_numbers(data, capsys):
    data["arm"] = ["1", "2+"] * 24
    assert fit(data, formula="cbind(yes, no) ~ C(arm) + (1 | donor)") == 0
    assert "C(arm)[T.2+]" in capsys.readouterr().out


def test_the_table_is_never_overwritten(data, capsys):
    assert fit(data, "--output", "./table.csv") == 1
    assert "would overwrite" in capsys.readouterr().err


def test_slopes_a_link_and_weights(tmp_path, capsys):
    data = structures.simulate("probit").assign(share=lambda rows: rows.y / rows.n)
    data.to_csv(tmp_path / "shares.csv", index=False)
    model, output = "share ~ b + (1 + w | g) + (1 | c)", tmp_path / "out.csv"
    options = ["--link", "probit", "--weights", "n", "--allow-aliased", "--output", str(output)]
    assert main(["fit", str(tmp_path / "shares.csv"), model, *options]) == 0
    assert "(probit link)" in capsys.readouterr().out
    expected = glmmcore.fit(model, data, link="probit", weights="n").table()
    pd.testing.assert_frame_equal(pd.read_csv(output, index_col=0), expected, check_names=False, rtol=1e-3)


def test_the_output_replaces_an_earlier_one_and_no_other_file(data, tmp_path, capsys):
    assert fit(data) == fit(data) == 0
    (tmp_path / "estimates.csv").write_text("my own estimates")
    assert fit(data) == 1
    assert "estimates.csv exists, and glmmcore did not write it" in capsys.readouterr().err
    assert (tmp_path / "estimates.csv").read_text() == "my own estimates"
