import re

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance.study import DONOR
from glmmcore.errors import ConfigError, DataError
from tests.studies import as_cells, counts, prepared


def uneven():
    table = counts(paired=True)
    table = table[table["sample"] != "D2-tumour"].copy()
    table["n"] *= np.where(table["donor"].isin(["D1", "D4"]), 9, 1)
    return table


def test_standardising_over_donors_ignores_their_cells_and_samples():
    table = uneven()
    study = prepared(table, sample="sample", covariates=[{"column": "age", "type": "standardised"}])
    ages = table.groupby("donor")["age"].first()
    [age] = study.covariates
    assert (age.centre, age.scale) == pytest.approx((ages.mean(), ages.std()))
    coded = study.cells.groupby(DONOR, observed=True)["age"].first().to_dict()
    assert coded == pytest.approx(((ages - ages.mean()) / ages.std()).to_dict())


@pytest.mark.parametrize("subsample", [None, {"max_cells": 1000}])
def test_standardising_over_cells_uses_those_analysed(subsample):
    table = uneven()
    study = prepared(table, covariates=[{"column": "age", "over": "cells"}], subsample=subsample)
    used = study.donors.set_index("donor")["cells_used"]
    ages = table.groupby("donor")["age"].first()[used.index].repeat(used)
    assert (study.covariates[0].centre, study.covariates[0].scale) == pytest.approx((ages.mean(), ages.std()))


def test_levels_are_merged_with_the_reference_first():
    entry = {"column": "group", "merge": {"treated": ["a", "c"]}, "reference": "b"}
    study = prepared(counts(), covariates=[entry])
    assert study.covariates[0].levels == ["b", "treated"]
    assert study.cells.groupby(DONOR, observed=True)["group"].first().tolist()[:3] == [
        "treated",
        "b",
        "treated",
    ]


def test_the_level_at_which_a_covariate_varies_comes_from_the_data():
    cells = as_cells(counts(paired=True))
    cells["depth"] = np.random.default_rng(0).normal(size=len(cells))
    study = prepared(cells, count=None, sample="sample", covariates=["age", "tissue", "depth"])
    found = [(each.type, each.varies_by) for each in study.covariates]
    assert found == [("numeric", "donor"), ("categorical", "sample"), ("numeric", "cell")]


@pytest.mark.parametrize("stray", [">90", "45 years", "45,5", "old", "inf", "1_000"])
@pytest.mark.parametrize("entry", ["age", {"column": "age", "type": "standardised"}])
def test_a_stray_value_is_refused_with_its_donor(stray, entry):
    table = counts().astype({"age": str})
    table.loc[table["donor"] == "D7", "age"] = stray
    with pytest.raises(DataError, match=re.escape(f"'age' is {stray!r} for donor 'D7'")):
        prepared(table, covariates=[entry])


def test_numbers_that_all_carry_a_unit_become_levels_only_on_request():
    table = counts().assign(age=lambda each: (each["age"] // 30 * 30).astype(str) + " years")
    with pytest.raises(DataError, match="type: categorical"):
        prepared(table, covariates=["age"])
    assert (
        prepared(table, covariates=[{"column": "age", "type": "categorical"}]).covariates[0].levels[0]
        == "0 years"
    )


@pytest.mark.parametrize(
    ("values", "typed", "meant"),
    [
        ((True, False), "yes", "True"),
        (("yes", "no"), False, "no"),
        ((1.0, 2.0), "2.0", "2"),
        (("1.1", "1.10"), "1.10", "1.10"),
    ],
)
def test_a_reference_finds_its_level(values, typed, meant):
    table = counts().assign(x=lambda each: np.where(each["group"] == "a", *values))
    assert prepared(table, covariates=[{"column": "x", "reference": typed}]).covariates[0].levels[0] == meant


@pytest.mark.parametrize(("values", "typed"), [(("1.1", "1.2"), "1.10"), (("7", "8"), "007")])
def test_a_reference_is_not_taken_for_a_like_number(values, typed):
    table = counts().assign(x=lambda each: np.where(each["group"] == "a", *values))
    with pytest.raises(ConfigError, match="not a value of 'x'"):
        prepared(table, covariates=[{"column": "x", "reference": typed}])


def test_levels_that_differ_in_case_are_pointed_out():
    table = counts().replace({"group": {"c": "A "}})
    [warning] = prepared(table, covariates=["group"]).warnings
    assert "'A ', 'a' of 'group' differ only in case or spacing" in warning


def test_a_lost_group_is_named_whether_or_not_the_run_can_go_on():
    table = counts().assign(age=lambda each: each["age"].mask(each["group"] == "c"))
    lost = re.escape("The whole group group = c was left out (4 donors: age is empty)")
    assert re.match(lost, prepared(table, covariates=["age", "group"]).warnings[0])
    with pytest.raises(ConfigError, match=lost):
        prepared(table, covariates=["age", {"column": "group", "reference": "c"}])
    with pytest.raises(DataError, match=lost):
        prepared(table[table["group"] != "b"], covariates=["age", "group"])


def test_age_removes_a_disease_from_the_lung_study(shared):
    table = pd.read_csv(shared / "data/counts/adams2020_lung.csv")
    [gone] = set(table["disease"]) - set(table.dropna(subset="age")["disease"])
    study = prepared(table, cell_type="cell_type", count="count", covariates=["age", "disease"])
    assert any(f"disease = {gone} was left out" in warning for warning in study.warnings)


def test_too_many_levels_are_refused():
    with pytest.raises(DataError, match="101 levels, and the limit is 100"):
        prepared(counts(donors=101), covariates=["sample"])
