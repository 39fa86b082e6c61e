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
    [warning] = prepared(table, covariates=["tissue"]).warnings
    assert "'tissue' varies within donors" in warning
    assert "set `sample`" in warning
    assert not prepared(table, covariates=["tissue"], sample="sample").warnings


@pytest.mark.parametrize("seed", range(5))
def test_true_properties_of_cells_are_not_warned_of(seed):
    rng, cells = np.random.default_rng(seed), as_cells(counts(seed=seed))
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
