"""Each fault is planted in a simulated study. The warning must name it, and its advice must mend it."""

import re

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import special, stats

from glmmcore.abundance.checks.manova import Manova, indicators
from glmmcore.abundance.study import Study
from glmmcore.errors import DataError
from tests.studies import as_cells, prepared

TYPES = ["B", "CD4 T", "CD8 T", "Mono", "NK"]
GROUP = {"column": "group", "reference": "control"}
WIDE = {"cell_type": None, "count": None, "covariates": [GROUP], "cell_types": TYPES}


def study(size=24, shift=0.0, seed=0, spread=0.3):
    random = np.random.default_rng(seed)
    shares = special.softmax(np.log([1, 3, 2, 2, 1]) + random.normal(0, spread, (size, 5)) + shift, axis=1)
    counts = random.multinomial(random.lognormal(8, 0.5, size).astype(int), shares)
    ids = {"donor": [f"D{at + 1}" for at in range(size)], "group": np.repeat(["control", "case"], size // 2)}
    return pd.DataFrame(ids | dict(zip(TYPES, counts.T, strict=True)))


def long(table, types=TYPES):
    return table.melt(table.columns.difference(types), types, "type", "n")


def advised(warning, *keys):
    """The config's lines that a warning gives for these keys."""
    lines = {}
    for text in re.findall(r"`(\w+: [^`]+)`", warning):
        lines = yaml.safe_load(text) | lines
    return {key: lines[key] for key in keys}


def test_a_sum_is_refused_unless_no_outcome_adds_it_in():
    table = study().assign(q=lambda rows: rows[TYPES].sum(axis=1))
    with pytest.raises(DataError, match=r"'q' is a total.*drop: \[q\]"):
        prepared(long(table, [*TYPES, "q"]), covariates=[GROUP])
    kept = prepared(
        table, **WIDE | {"cell_types": [*TYPES, "q"]}, outcomes={"labels": "B", "reference": "NK"}
    )
    assert "'q' is a total" in kept.warnings[0]


@pytest.mark.parametrize("unlabelled", [(0.0, 0.1), (0.3, 0.4)])
def test_a_total_with_unlabelled_cells(unlabelled):
    table = study()
    table["q"] = (table[TYPES].sum(axis=1) / (1 - np.random.default_rng(1).uniform(*unlabelled, 24))).round()
    [warning] = prepared(table, **WIDE | {"cell_types": ["q", *TYPES]}).warnings
    ratios = table["q"] / table[TYPES].sum(axis=1)
    assert (
        f"'q' looks like a total, and no cell type: in each of 24 samples it is {ratios.min():.2f}" in warning
    )
    assert advised(warning, "cell_types") == {"cell_types": TYPES}


@pytest.mark.parametrize("seed", range(5))
def test_a_type_that_is_most_of_every_sample_is_no_total(seed):
    assert not prepared(study(shift=[0, 2.5, 0, 0, 0], seed=seed), **WIDE).warnings


def test_a_sum_of_some_types_is_a_gate():
    table = study().assign(q=lambda rows: rows["CD4 T"] + rows["CD8 T"])
    keys = WIDE | {"cell_types": [*TYPES, "q"]}
    with pytest.raises(DataError, match="is exactly 'q'") as refusal:
        prepared(table, **keys)
    parents = advised(str(refusal.value), "parents")
    assert parents == {"parents": {"CD4 T": "q", "CD8 T": "q"}}
    assert prepared(table, **keys | parents).stages[-1]["cells"] == table[TYPES].sum().sum()


@pytest.mark.parametrize("at", [0, 3, 5])
def test_a_lab_value_does_not_grow_with_depth(at):
    table = study(40).assign(q=np.random.default_rng(2).integers(150, 400, 40))
    [warning] = prepared(table, **WIDE | {"cell_types": [*TYPES[:at], "q", *TYPES[at:]]}).warnings
    assert warning.startswith("'q' may be") and advised(warning, "cell_types") == {"cell_types": TYPES}


@pytest.mark.parametrize("whole", [1000, 100_000])
def test_scaled_rows_are_warned_of_and_equal_depths_are_not(whole):
    table = study()
    shares = table[TYPES].div(table[TYPES].sum(axis=1), axis=0)
    [warning] = prepared(table.assign(**(shares * whole).round()), **WIDE).warnings
    assert f"scaled to {whole:,}" in warning
    drawn = pd.DataFrame(np.random.default_rng(0).multinomial(whole, shares), columns=TYPES)
    assert not prepared(table.assign(**drawn), **WIDE).warnings


@pytest.mark.parametrize("order", ["last", "sorted"])
def test_rows_of_means_and_sds_are_found_by_their_numbers(order):
    table = study()
    extra = table[TYPES].agg(["mean", "std"]).round().assign(donor=["D25", "D0"], group="case")
    table = pd.concat([table, extra], ignore_index=True)
    table = table.sort_values("B") if order == "sorted" else table
    wide = prepared(table, **WIDE)
    assert wide.stages[-1]["donors"] == 24 and "'D25'" in wide.warnings[0] and "'D0'" in wide.warnings[0]
    [warning] = prepared(long(table), covariates=[GROUP]).warnings
    assert prepared(long(table), covariates=[GROUP], **advised(warning, "filters")).stages[-1]["donors"] == 24


def test_a_row_of_sums_below_the_means():
    table = study().set_index("donor")
    table.loc["a"], table.loc["b"] = table[TYPES].mean(), table[TYPES].std()
    table.loc["c"] = table[TYPES].sum()
    assert "the mean and the SD and the sum" in prepared(table, **WIDE).warnings[0]


def lines(ids):
    shift = np.random.default_rng(3).normal(0, 0.5, (6, 5)).repeat(4, axis=0)
    return study(shift=shift, spread=0.1).assign(q=np.repeat(ids, 4))


@pytest.mark.parametrize("ids", [list("uvwxyz"), [20254, 1187, 90310, 4471, 8802, 77015]])
def test_donors_that_nest_in_an_unused_column(ids):
    [warning] = prepared(lines(ids), **WIDE).warnings
    assert "The 24 donors in 'donor' fall into 6 groups by 'q'" in warning and "too small" in warning
    mended = prepared(lines(ids), **WIDE | advised(warning, "donor", "sample"))
    assert (mended.stages[-1]["donors"], mended.stages[-1]["samples"], mended.warnings) == (6, 24, [])
    assert not prepared(lines(ids), **WIDE | advised(warning, "batch")).doubts


@pytest.mark.parametrize("form", ["csv", "parquet", "h5ad", "zarr", "frame", "sheet", "two files"])
def test_an_unused_column_is_found_wherever_it_is_kept(form, tmp_path):
    table = lines(list("uvwxyz"))
    cells, keys = as_cells(long(table)).rename(index=str), {"count": None, "covariates": [GROUP]}
    cells["umis"] = np.random.default_rng(0).random(len(cells))
    data = tmp_path / f"cells.{form}"
    if form in ("h5ad", "zarr"):
        getattr(ad.AnnData(obs=cells), f"write_{form}")(data)
    elif form in ("csv", "parquet"):
        getattr(cells, f"to_{form}")(data, index=False)
    elif form == "two files":
        data = [tmp_path / f"{name}.parquet" for name in ("case", "control")]
        for path in data:
            cells[cells["group"] == path.stem].to_parquet(path)
    elif form == "sheet":
        table[["donor", "q"]].to_csv(tmp_path / "sheet.csv", index=False)
        data, keys = cells.drop(columns="q"), keys | {"donor_table": tmp_path / "sheet.csv"}
    else:
        data = cells
    assert prepared(data, **keys).doubts == prepared(table, **WIDE).doubts != []


def test_a_column_that_goes_with_the_question_says_so():
    is_frozen = np.isin(np.arange(40), [0, 1, 2, *range(23, 40)])
    table = study(40, np.outer(is_frozen, [0, 0, 0, -1, 0])).assign(q=np.where(is_frozen, "frozen", "fresh"))
    [warning] = prepared(table, **WIDE).warnings
    shares = (table["Mono"] / table[TYPES].sum(axis=1)).groupby(table["q"]).mean()
    assert (
        f"Mono is {shares['fresh']:.1%} of the cells where it is 'fresh', and {shares['frozen']:.1%}"
        in warning
    )
    assert "it is 'fresh' in 17 of 20 control samples, and in 3 of 20 case samples" in warning
    assert not prepared(table, **WIDE | {"covariates": [GROUP, "q"]}).warnings


def sorted_cells():
    """Each donor has an unsorted library, and one without myeloid cells."""
    parts = [
        study(12, [0, 0, 0, -4 * at, 0], seed=at).assign(q=name) for at, name in enumerate(["all", "lymph"])
    ]
    return as_cells(long(pd.concat(parts))).sort_values(["donor", "q"], ignore_index=True)


@pytest.mark.parametrize("order", ["in runs", "shuffled, with a library's id"])
def test_a_sort_gate_within_donors_that_name_no_sample(order):
    cells = sorted_cells()
    if order != "in runs":
        cells = cells.assign(lib=cells["donor"] + cells["q"]).sample(frac=1, random_state=0)
    keys = {"count": None, "covariates": [GROUP]}
    [warning] = prepared(cells, **keys).warnings
    assert warning.startswith("'q' is not in the model")
    assert advised(warning, "filters") == {"filters": [{"column": "q", "keep": ["all"]}]}
    assert not prepared(cells, **keys | advised(warning, "filters")).warnings


def test_columns_of_single_cells_are_no_sort_gate():
    cells, random = as_cells(long(study(12))), np.random.default_rng(0)
    cells["lineage"] = np.where(cells["type"] == "Mono", "myeloid", "lymphoid")
    cells["phase"] = np.where(random.random(len(cells)) < 0.1 + 0.5 * (cells["type"] == "B"), "S", "G1")
    assert not prepared(cells, count=None, covariates=[GROUP]).warnings


@pytest.mark.parametrize(("name", "values"), [("q", ["WT", "KO"]), ("q", ["F", "M"]), ("Sex", ["1", "2"])])
def test_an_id_that_is_used_twice(name, values):
    table = study().assign(donor=[f"M{at % 12}" for at in range(24)], **{name: np.repeat(values, 12)})
    keys = WIDE | {"covariates": []}
    [warning] = prepared(table.drop(columns="group"), **keys).warnings
    assert f"12 of the 12 ids in 'donor' have more than one {name!r}" in warning
    assert prepared(table, **keys | advised(warning, "donor")).stages[-1]["donors"] == 24


@pytest.mark.parametrize("names", [["Doublet", "Negative"], ["ambiguous", "unassigned"]])
def test_a_label_that_is_nobody(names):
    table = study().replace({"donor": dict(zip(["D1", "D24"], names, strict=True))})
    [warning] = prepared(table, **WIDE).warnings
    assert prepared(table, **WIDE | advised(warning, "filters")).stages[-1]["donors"] == 22


def test_negative_is_a_fair_level_unless_beside_doublets():
    keys = WIDE | {"covariates": [{"column": "q", "reference": "a"}]}
    assert not prepared(study().assign(q=["a", "b", "Negative"] * 8), **keys).warnings
    [warning] = prepared(study().assign(q=["a", "b", "Negative", "Doublet"] * 6), **keys).warnings
    assert advised(warning, "filters") == {"filters": [{"column": "q", "drop": ["Doublet", "Negative"]}]}


def test_donors_that_a_covariate_costs_are_named_and_those_of_a_filter_are_not():
    table = study().assign(q=[None, None, *range(22)])
    [warning] = prepared(table, **WIDE | {"covariates": [GROUP, "q"]}).warnings
    assert warning.startswith("'q' is not known for 2 of 24 donors ('D1', 'D2')")
    filters = {"column": "donor", "drop": ["D1", "D2"]}
    assert not prepared(table, **WIDE | {"covariates": [GROUP, "q"]}, filters=filters).warnings


def test_a_batch_that_the_cell_type_fixes():
    table = long(study()).assign(q=lambda rows: rows["type"].map(dict(zip(TYPES, "xyyzz", strict=True))))
    assert "describes types and not samples" in prepared(table, covariates=[GROUP], batch="q").warnings[0]


def test_doubts_survive_being_saved(tmp_path):
    before = prepared(lines(list("uvwxyz")), **WIDE)
    before.save(tmp_path / "study")
    assert Study.load(tmp_path / "study").doubts == before.doubts


def test_with_one_component_the_manova_is_an_analysis_of_variance():
    groups, values = np.arange(12) % 3, np.random.default_rng(0).uniform(size=(12, 1))
    found = Manova(values, np.empty((12, 0)))
    expected = stats.f_oneway(*(values[groups == each, 0] for each in range(3))).pvalue
    assert found.test_factor(groups).p_value == pytest.approx(expected)
    assert found.test_columns(indicators(groups)).p_value == pytest.approx(expected)


def test_its_p_values_are_those_of_shuffling():
    random = np.random.default_rng(0)
    manova = Manova(random.normal(size=(30, 6)) * [3, 2, 1, 1, 1, 1], np.empty((30, 0)))
    p_values = [manova.test_factor(random.permutation(30) % 5).p_value for _ in range(1000)]
    assert stats.kstest(p_values, "uniform").pvalue > 0.001
