import re

import anndata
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
    assert re.match(lost, prepared(table, covariates=["age", "group"]).warnings[-1])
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


def with_ages(ages):
    table = counts(donors=len(ages)).drop(columns="group")
    return table.assign(age=np.repeat(ages, 3))


AGES = [25, 31, 38, 44, 52, 57, 63, 70, 78]


@pytest.mark.parametrize(
    ("values", "far"),
    [
        ([*AGES, 999], "999"),
        ([*AGES, -9], "-9"),
        ([*AGES, -1], "-1"),
        ([*AGES, 450], "450"),
        ([*AGES, -99, 999, 999], "-99 or 999"),
        ([0, 1, 2, 1, 0, 99], "99"),
        ([0, 1, 1, 0, 9], "9"),
        ([1.62, 1.7, 1.75, 1.81, 1.68, 172], "172"),
        ([162, 170, 175, 181, 168, 1.72], "1.72"),
    ],
)
def test_a_value_far_from_the_others_is_warned_of(values, far):
    [warning] = prepared(with_ages(values), covariates=["age"]).warnings
    assert warning.startswith(f"'age' is {far} for ") and f"'D{len(values)}'" in warning


@pytest.mark.parametrize(
    "values", [[*AGES, 99], [0, 1, 10, 100, 1000], [-7, 0, 7, 14, 28], [-2.5, -1, 0.3, 2, 4], [0, 0, 1, 2, 6]]
)
def test_ordinary_spreads_are_not_warned_of(values):
    assert not prepared(with_ages(values), covariates=["age"]).warnings


@pytest.mark.parametrize("dtype", ["int32", "float32", "float64", "category", str])
def test_rs_missing_integer_is_not_an_age(dtype):
    table = with_ages([*AGES, -(2**31)]).astype({"age": dtype})
    study = prepared(table, covariates=["age"])
    assert study.donors["kept"].tolist() == [True] * 9 + [False]
    assert [each[:38] for each in study.warnings] == ["'age' is not known for 1 of 10 donors "]
    assert any("how R stores a missing integer" in note for note in study.notes)


def test_missing_values_from_r_in_a_file_and_in_memory(shared):
    path = shared / "cases/07_missing_values_from_r.h5ad"
    for data in (path, anndata.read_h5ad(path)):
        study = prepared(data, cell_type="cell_type", count=None, covariates=["age", "smoker"])
        assert study.donors["kept"].sum() == 19 and study.covariates[1].levels == ["False", "True"]


def test_a_reference_that_is_not_the_control_is_kept_and_warned_of():
    table = counts().assign(group=lambda rows: np.where(rows["group"] == "a", "healthy", "cancer"))
    study = prepared(table, covariates=["group"])
    assert study.covariates[0].levels == ["cancer", "healthy"]
    assert "compared with 'cancer'" in study.warnings[0] and "not with 'healthy'" in study.warnings[0]
    assert not prepared(table, covariates=[{"column": "group", "reference": "cancer"}]).warnings
