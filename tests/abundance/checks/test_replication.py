import numpy as np
import pandas as pd
import pytest

from tests.studies import as_cells, counts, prepared


def resized(table, seed):
    """Sizes that a fair lot could have given, so that only the compositions betray the samples."""
    sizes = np.random.default_rng(seed).poisson(600, len(table) // 3).repeat(3)
    return table.assign(n=(table["n"] * sizes / 600).round().astype(int))


@pytest.mark.parametrize(
    "table",
    [counts(paired=True, sample_sd=0), resized(counts(paired=True), 1), counts(paired=True).iloc[3:]],
    ids=["equal sizes", "sample effects", "an unpaired donor"],
)
def test_a_property_of_samples_is_warned_of_until_sample_is_set(table):
    table = table.drop(columns="group")
    [warning] = prepared(table, covariates=["tissue"]).warnings
    assert "'tissue' varies within donors" in warning
    assert "set `sample`" in warning
    assert not prepared(table, covariates=["tissue"], sample="sample").warnings


def screen(groups, size, sample_sd, seed=0, donors=4):
    """Each donor's cells fall on `groups` by lot. `dose` is shared by the donors, and `purity` is not."""
    rng = np.random.default_rng(seed)
    table = pd.DataFrame(
        {"donor": np.repeat(range(donors), groups), "dose": np.tile(range(groups), donors)}
    ).assign(guide=lambda rows: "g" + rows["dose"].astype(str), purity=rng.random(donors * groups))
    cells = rng.poisson(size, len(table))
    first = rng.binomial(cells, 1 / (1 + np.exp(-rng.normal(0, sample_sd, len(table)))))
    return pd.concat([table.assign(type="A", n=first), table.assign(type="B", n=cells - first)])


@pytest.mark.parametrize(("groups", "size"), [(3, 300), (20, 15), (51, 100), (100, 100), (100, 12)])
@pytest.mark.parametrize("covariate", ["guide", "dose", "purity"])
def test_samples_are_noticed_at_any_number_and_as_any_kind_of_covariate(groups, size, covariate):
    [warning] = prepared(screen(groups, size, sample_sd=0.8), covariates=[covariate]).warnings
    assert "looks like a property of samples" in warning


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("covariate", ["guide", "dose"])
def test_groups_that_differ_by_chance_alone_are_not_warned_of(seed, covariate):
    assert not prepared(screen(80, 40, sample_sd=0, seed=seed), covariates=[covariate]).warnings


def test_a_rounded_measurement_of_cells_is_not_warned_of():
    rng, cells = np.random.default_rng(0), as_cells(counts(size=5000)).drop(columns="group")
    depth = rng.normal(cells.groupby("donor").ngroup() + 8 * (cells["type"] == "NK"), 15)
    assert not prepared(cells.assign(depth=depth.round()), count=None, covariates=["depth"]).warnings


def test_the_shared_screen_is_warned_of(shared):
    table = pd.read_csv(shared / "cases/08_screen_of_51_guides.csv")
    [warning] = prepared(table, cell_type="cell_type", count="count", covariates=["guide"]).warnings
    assert "set `sample`" in warning


def test_several_columns_may_name_a_sample():
    table = pd.concat([counts(paired=True, seed=day).assign(day=f"day {day}") for day in (0, 7)])
    study = prepared(table, covariates=["tissue", "day"], sample=["tissue", "day"])
    assert not study.warnings and study.stages[-1]["samples"] == 48
    assert [covariate.varies_by for covariate in study.covariates] == ["sample", "sample"]


@pytest.mark.parametrize("seed", range(5))
def test_true_properties_of_cells_are_not_warned_of(seed):
    rng, cells = np.random.default_rng(seed), as_cells(counts(seed=seed)).drop(columns="group")
    cells["cycling"] = np.where(rng.random(len(cells)) < 0.3 + 0.1 * (cells["type"] == "NK"), "yes", "no")
    cells["depth"] = rng.normal(size=len(cells))
    study = prepared(cells, count=None, covariates=["cycling", "depth"])
    assert not study.warnings
    assert sum("taken as a property of single cells" in note for note in study.notes) == 2


@pytest.mark.parametrize(
    ("name", "covariate"),
    [
        ("pelka2021_colon", "tissue"),
        ("gong_soundlife_pbmc", "visit"),
        ("nyquist2022_breast_milk", "days_postpartum"),
    ],
)
def test_real_repeated_samples_are_noticed(shared, name, covariate):
    table = pd.read_csv(shared / f"data/counts/{name}.csv")
    study = prepared(table, cell_type="cell_type", count="count", covariates=[covariate])
    assert any("looks like a property of samples" in warning for warning in study.warnings)
