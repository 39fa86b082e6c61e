import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import glmmcore
from tests.support import formula, simulate


@pytest.mark.parametrize(
    ("family", "groups", "options"), [("binomial", "g/s", {}), ("gamma", "g", {"method": "ml", "nodes": 1})]
)
def test_a_loaded_fit_does_all_that_the_saved_one_did(family, groups, options, tmp_path):
    data = simulate(family, inner=0.4).rename(index="cell {}".format)
    data["kind"] = pd.Categorical(data.s.map(["é", "<b>", "1"].__getitem__), ["é", "1", "<b>"])
    fit = glmmcore.fit(formula(family, "scale(b) + kind * w + C(n)", groups), data, family, **options)
    fit.save(tmp_path / "fit.json")
    loaded = glmmcore.load(tmp_path / "fit.json")
    assert loaded.summary() == fit.summary() and loaded.table().equals(fit.table())
    assert loaded.predict(data[:4]).equals(fit.predict(data[:4])) and loaded.residuals().equals(
        fit.residuals()
    )


@pytest.mark.filterwarnings("ignore::glmmcore.SeparationWarning")
def test_an_infinite_estimate_is_saved_as_strict_json(tmp_path):
    data = simulate("poisson").assign(y=lambda rows: rows.y * (rows.s > 0))
    glmmcore.fit("y ~ I(s == 0) + (1 | g)", data, "poisson").save(tmp_path / "fit.json")
    json.loads((tmp_path / "fit.json").read_text(), parse_constant=pytest.fail)
    assert glmmcore.load(tmp_path / "fit.json").coef.iloc[1] == -np.inf


def test_dates_in_summer_and_winter_time_are_loaded_as_rows_and_as_levels(tmp_path):
    data = simulate("poisson")
    visits = pd.to_datetime(["2020-01-01", "2020-07-01", "2020-12-01"]).tz_localize("Europe/London")
    data["visit"] = pd.Categorical(visits[data["s"]])
    data.index = pd.date_range("2020-03-20", periods=len(data), tz="Europe/London")
    fit = glmmcore.fit("y ~ visit + (1 | g)", data, "poisson")
    fit.save(tmp_path / "fit.json")

    loaded = glmmcore.load(tmp_path / "fit.json")
    assert loaded.table().equals(fit.table())
    assert loaded.predict(data).equals(fit.predict(data))
    assert list(loaded.residuals().index) == list(data.index)


def test_a_fit_replaces_a_saved_fit_and_no_other_file(tmp_path):
    released = Path(__file__).with_name("fit_version_1.json").read_text()
    (tmp_path / "fit.json").write_text(released)
    (tmp_path / "notes.json").write_text('{"mine": 1}')
    fit = glmmcore.load(tmp_path / "fit.json")
    fit.save(tmp_path / "fit.json")
    with pytest.raises(glmmcore.DataError, match=r"notes\.json exists, and glmmcore did not write it"):
        fit.save(tmp_path / "notes.json")
    assert (tmp_path / "fit.json").read_text() != released
    assert (tmp_path / "notes.json").read_text() == '{"mine": 1}'


def test_format_version_1_still_opens():
    path = Path(__file__).with_name("fit_version_1.json")
    saved, fit = json.loads(path.read_text()), glmmcore.load(path)
    assert saved["format_version"] == 1
    assert fit.table()["estimate"].to_dict() == pytest.approx(saved["estimates"], rel=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:-20], "damaged"),
        (lambda text: "[]", "not a fit"),
        (lambda text: text.replace('"format_version": 1', '"format_version": 99'), "Upgrade"),
        (lambda text: text.replace("y ~ b", "y ~ exec('1') + b"), "not a function"),
    ],
)
def test_files_that_cannot_be_loaded(change, message, tmp_path):
    glmmcore.fit(formula("poisson"), simulate("poisson"), "poisson").save(path := tmp_path / "fit.json")
    path.write_text(change(path.read_text()))
    with pytest.raises(glmmcore.GLMMError, match=message):
        glmmcore.load(path)


def test_estimates_that_the_rows_do_not_give_are_warned_of(tmp_path):
    glmmcore.fit(formula("poisson"), simulate("poisson"), "poisson").save(path := tmp_path / "fit.json")
    saved = json.loads(path.read_text())
    saved["estimates"]["w"] += 0.1
    path.write_text(json.dumps(saved))
    with pytest.warns(glmmcore.DataWarning, match="gives w as"):
        glmmcore.load(path)
