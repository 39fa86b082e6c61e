"""However counts are held, `init` finds the question, and the estimates are those of the long form."""

import csv
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from glmmcore.abundance import analyse
from glmmcore.cli import main
from glmmcore.errors import ConfigError, DataError
from tests.studies import as_cells, counts, init

pytestmark = pytest.mark.filterwarnings("ignore::glmmcore.errors.DataWarning")

TYPES = ["B", "CD4 T", "Mono"]
LONG = counts(labels=TYPES).rename(columns={"group": "condition"}).drop(columns=["sample", "tissue"])
LONG["condition"] = LONG["condition"].map({"a": "cancer", "b": "cancer", "c": "healthy"})
SHEET = LONG.drop_duplicates("donor").set_index("donor")[["condition", "age"]]
GRID = LONG.pivot(index="donor", columns="type", values="n").rename_axis(index=None, columns=None)
WIDE = SHEET.join(GRID)
PAIRED = counts(labels=TYPES, paired=True).drop(columns=["group", "age"])
PAIRED_WIDE = PAIRED.pivot(index=["donor", "sample", "tissue"], columns="type", values="n").reset_index()


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def estimates(config):
    keys = {key: value for key, value in config.items() if key not in ("input", "output", "outcomes")}
    return analyse(config["input"], **keys).estimates


def assert_same(found, table, column, reference, **keys):
    covariates = [{"column": column, "reference": reference}]
    expected = analyse(
        table, donor="donor", cell_type="type", count="n", covariates=covariates, **keys
    ).estimates
    assert found["outcome"].tolist() == expected["outcome"].tolist()
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "se"]], rtol=1e-5)


def r_table(frame, sep=",", **options):
    """As `write.table` does: the header has no place for the row names."""
    return lambda path: frame.to_csv(path, sep=sep, index_label=False, **options)


def printed(frame, corner):
    lines = [f"{corner:6}" + "".join(f"{name:>7}" for name in frame)]
    lines += [f"  {name:4}" + "".join(f"{count:7}" for count in row) for name, row in frame.iterrows()]
    return lambda path: Path(path).write_text("      type\n" + "\n".join(lines) + "\n")


def ftable(path):
    body = GRID.to_csv(sep=" ", header=False, quoting=csv.QUOTE_NONNUMERIC)
    Path(path).write_text('    "type" "B" "CD4 T" "Mono"\n"donor"\n' + body)


def anndata(matrix, writer="write_h5ad"):
    data = ad.AnnData(matrix(GRID.loc[SHEET.index].to_numpy(float)), SHEET.copy(), pd.DataFrame(index=TYPES))
    return getattr(data, writer)


def with_margins(frame):
    frame = frame.assign(Sum=frame.sum(axis=1))
    return pd.concat([frame, frame.sum().to_frame("Sum").T])


THREE_WAY = (
    LONG.pivot_table("n", "donor", ["type", "condition"], "sum", 0).unstack().rename("Freq").reset_index()
)
QUOTED = {"quoting": csv.QUOTE_NONNUMERIC}
WITH_COVARIATES = {
    "wide.csv": WIDE.to_csv,
    "wide.xlsx": WIDE.to_excel,
    "wide.parquet": WIDE.rename_axis(None).to_parquet,
    "wide.feather": WIDE.reset_index().to_feather,
    "covariates last.csv": WIDE[[*TYPES, "age", "condition"]].to_csv,
    "row names.csv": WIDE.rename_axis(None).to_csv,
    "row numbers too.csv": WIDE.reset_index().to_csv,
    "no ids.csv": lambda path: WIDE.to_csv(path, index=False),
    "ids of another name.csv": WIDE.rename_axis("Tier").to_csv,
    "a total.csv": WIDE.assign(cells=600, All=600).to_csv,
    "write.table.txt": r_table(WIDE, " ", **QUOTED),
    "transposed.csv": WIDE.T.to_csv,
    "sccoda.h5ad": anndata(np.asarray),
    "sparse.h5ad": anndata(sparse.csc_matrix),
    "sccoda.zarr": anndata(sparse.csr_matrix, "write_zarr"),
    "sccomp.csv": LONG.rename(columns={"type": "cell_group", "condition": "type", "n": "size"}).to_csv,
    "count and share.csv": LONG.assign(total=600, share=LONG["n"] / 600).rename(columns={"n": "k"}).to_csv,
    "other language.csv": LONG.set_axis(["Tier", "age", "condition", "Zelle", "Anzahl"], axis=1).to_csv,
    "three margins.csv": THREE_WAY.set_axis(["Var2", "Var3", "Var1", "Freq"], axis=1).to_csv,
    "long with row names.csv": LONG.set_index("donor").rename_axis(None).to_csv,
}
COUNTS_ALONE = {
    "write.csv": lambda path: GRID.to_csv(path, **QUOTED),
    "write.csv2": lambda path: GRID.to_csv(path, sep=";", **QUOTED),
    "write.table": r_table(GRID, " ", **QUOTED),
    "write.table, tabs": r_table(GRID, "\t"),
    "write.table, commas": r_table(GRID),
    "print": printed(GRID, ""),
    "print, named": printed(GRID, "donor"),
    "write.ftable": ftable,
    "addmargins": with_margins(GRID).to_csv,
    "types in rows": GRID.T.to_csv,
    "types in rows, write.table": r_table(GRID.T, "\t"),
    "types in the last column": lambda path: GRID.T.assign(name=TYPES).to_csv(path, index=False),
    "types in rows, named": GRID.T.rename_axis("cluster").to_csv,
    "types in rows, addmargins": with_margins(GRID).T.to_csv,
    "as.data.frame": GRID.stack().rename_axis(["Var1", "Var2"]).reset_index(name="Freq").to_csv,
    "as.data.frame, types first": GRID.T.stack()
    .rename_axis(["Var1", "Var2"])
    .reset_index(name="Freq")
    .to_csv,
    "as.data.frame, addmargins": with_margins(GRID)
    .stack()
    .rename_axis(["Var1", "Var2"])
    .rename("Freq")
    .to_csv,
}


@pytest.mark.parametrize("name", WITH_COVARIATES)
def test_a_table_with_its_covariates(name):
    WITH_COVARIATES[name](name)
    config = init(name)
    config["covariates"] = config["covariates"][:1]
    assert_same(estimates(config), LONG, "condition", "healthy")


@pytest.mark.parametrize("name", COUNTS_ALONE)
@pytest.mark.parametrize("sheet", [SHEET, SHEET.rename_axis(None)[["condition"]]], ids=["named", "row names"])
@pytest.mark.system
def test_counts_with_a_sheet(name, sheet):
    COUNTS_ALONE[name](name)
    sheet.to_csv("sheet.csv")
    config = init(name, "--donor-table", "sheet.csv", "--compare", "condition")
    assert_same(estimates(config), LONG, "condition", "healthy")


@pytest.mark.parametrize(
    "table",
    [
        PAIRED.drop(columns="sample"),
        as_cells(PAIRED).drop(columns="sample"),
        PAIRED.rename(columns={"donor": "pid"}),
        PAIRED.drop(columns=["donor", "tissue"]),
        PAIRED_WIDE,
        PAIRED_WIDE.drop(columns="sample"),
        PAIRED_WIDE.drop(columns=["donor", "tissue"]),
    ],
    ids=["counts", "cells", "unnamed donor", "in names", "wide", "wide with no sample", "wide, in names"],
)
def test_a_pairing_is_found(table):
    table.to_csv("table.csv", index=False)
    assert_same(estimates(init("table.csv")), PAIRED, "tissue", "normal", sample="sample")


def test_a_sheet_of_samples_says_whose_each_is():
    PAIRED_WIDE.set_index("sample")[TYPES].rename_axis(None).to_csv("counts.csv")
    PAIRED_WIDE[["sample", "donor", "tissue"]].to_csv("sheet.csv", index=False)
    config = init("counts.csv", "--donor-table", "sheet.csv")
    assert_same(estimates(config), PAIRED, "tissue", "normal", sample="sample")


def test_two_columns_that_together_name_a_sample():
    days = [PAIRED.assign(day=f"d{day}", n=PAIRED["n"] + day) for day in (0, 7)]
    pd.concat(days).drop(columns="sample").to_csv("table.csv")
    assert init("table.csv")["sample"] == ["tissue", "day"]


@pytest.mark.parametrize("form", ["{}_{}", "{}{}", "{}-m{}"])
def test_a_group_inside_the_name(form):
    names = [form.format(group, number) for number, group in enumerate(WIDE["condition"])]
    WIDE[TYPES].set_axis(pd.Index(names, name="Mouse")).to_csv("mice.csv")
    config = init("mice.csv", "--compare", "state")
    assert config["covariates"][0]["column"] == "state"
    assert_same(estimates(config), LONG, "condition", "healthy")
    with pytest.raises(DataError, match="does not match 'cancer"):
        estimates(config | {"name_pattern": r"(?P<state>healthy).*"})


def test_numbered_clusters_are_the_types():
    LONG.assign(cl=LONG["type"].map(TYPES.index))[["cl", "donor", "n"]].set_axis(
        ["cl", "s", "Freq"], axis=1
    ).to_csv("a.csv")
    config = init("a.csv")
    assert (config["donor"], config["cell_type"], config["count"]) == ("s", "cl", "Freq")


def test_init_says_which_whole_numbers_it_left_out():
    WIDE.assign(Batch=[1, 2, 3] * 4, arm=[0, 1] * 6).to_csv("wide.csv")
    assert init("wide.csv")["cell_types"] == TYPES
    assert "not taken as counts: 'age', 'Batch', 'arm'" in Path("config.yaml").read_text()


@pytest.mark.parametrize("name", ["Total", "Gesamt"])
def test_a_total_is_neither_a_type_nor_a_covariate(name, capsys):
    grid = GRID + np.arange(12)[:, None]
    grid.assign(**{name: grid.sum(axis=1)}).to_csv("wide.csv")
    config = init("wide.csv")
    assert (config["cell_types"], config["covariates"]) == (TYPES, [])
    assert "tests nothing" in capsys.readouterr().err


def test_the_options_overrule_the_guesses():
    PAIRED.assign(age=PAIRED["donor"].str[1:], k=PAIRED["n"] * 2).to_csv("table.csv")
    config = init("table.csv", "--sample", "tissue", "--count", "k", "--compare", "age", "--adjust", "tissue")
    assert (config["sample"], config["count"]) == ("tissue", "k")
    assert [each["column"] for each in config["covariates"]] == ["age", "tissue"]


def test_the_question_is_the_column_with_a_control_and_stays_on_in_a_small_study(capsys):
    table = counts(donors=6).drop(columns=["tissue", "age"])
    table["sex"] = np.where(table["donor"] < "D4", "F", "M")
    table.assign(arm=table.pop("group").map({"a": "drug A", "b": "drug B", "c": "vehicle"})).to_csv(
        "table.csv"
    )
    assert init("table.csv")["covariates"] == [
        {"column": "arm", "type": "categorical", "reference": "vehicle"}
    ]
    assert "6 donors are few" in capsys.readouterr().err
    assert "# - {column: sex" in Path("config.yaml").read_text()


@pytest.mark.parametrize("name", ["cells.h5ad", "cells.parquet"])
def test_without_a_control_the_reference_is_the_columns_own_first_category(name):
    cells = as_cells(counts()).drop(columns=["tissue", "sample"]).rename(index=str)
    cells["group"] = pd.Categorical(cells["group"], ["unused", "c", "a", "b"])
    cells.to_parquet(name) if name.endswith("parquet") else ad.AnnData(obs=cells).write_h5ad(name)
    assert init(name)["covariates"][0] == {"column": "group", "type": "categorical", "reference": "c"}


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.assign(**GRID / 600), "shares"),
        (WIDE.assign(**(GRID / 6).round()), "shares"),
        (LONG.drop(columns="age").assign(n=LONG["n"] / 6), "shares"),
        (LONG.assign(n=LONG["n"] / 6).rename(columns={"n": "percent"}), "shares"),
        (WIDE.assign(B=WIDE["B"].mask(WIDE["age"] == WIDE["age"].max())), "'B' .* an empty value .* write 0"),
        (WIDE.astype({"B": str}).replace({"B": {str(WIDE["B"].iloc[2]): "<5"}}), "'B' .* '<5'"),
    ],
)
def test_what_are_not_counts_get_no_config(table, message, capsys):
    table.to_csv("table.csv")
    assert main(["init", "table.csv"]) == 1 and not Path("config.yaml").exists()
    assert pd.Series([capsys.readouterr().err]).str.contains(message).all()


@pytest.mark.parametrize(
    "data", [WIDE, WIDE.reset_index(), WIDE.rename_axis(None), WIDE.T, anndata(np.asarray).__self__]
)
@pytest.mark.parametrize("cell_types", [TYPES, "all"])
def test_analyse_takes_wide_tables_in_memory(data, cell_types):
    covariates = [{"column": "condition", "reference": "healthy"}]
    found = analyse(data, donor="donor", cell_types=cell_types, covariates=covariates)
    assert_same(found.estimates, LONG, "condition", "healthy")


@pytest.mark.parametrize(
    ("keys", "error", "message"),
    [
        ({}, ConfigError, "set `cell_types` instead"),
        ({"cell_type": "B"}, DataError, "set `cell_types` in place"),
        ({"cell_types": ["B", "CD4T"]}, DataError, "'CD4T', which is no column or row.*Nearest: 'CD4 T'"),
        ({"cell_types": [*TYPES, "total"]}, DataError, "'total' .* is the sum of the other types"),
        ({"cell_types": [*TYPES, "age"], "covariates": "age"}, ConfigError, "another role"),
        ({"cell_types": TYPES, "count": "B"}, ConfigError, "remove `count`"),
        ({"cell_types": TYPES, "donor": "subject"}, DataError, "no column 'subject'"),
        ({"cell_types": TYPES, "name_pattern": "(.*)_1"}, ConfigError, "needs a named group"),
    ],
)
def test_a_wrong_description_of_a_wide_table_is_refused(keys, error, message):
    with pytest.raises(error, match=message):
        analyse(WIDE.assign(total=600), **{"donor": "donor"} | keys)


@pytest.mark.parametrize(
    ("file", "question", "reference", "types"),
    [
        ("data/wide/covid_counts.tsv", "Group", "Healthy", 10),
        ("data/wide/haber_counts.csv", "condition", "Control", 8),
        ("data/wide/heart_counts.tsv", "Condition", "Adult", 8),
        ("data/wide/ren_counts.csv", "state", "control", 10),
        ("data/counts/adams2020_lung.csv", "disease", "Control", 5),
        ("data/counts/pelka2021_colon.csv", "tissue", "N", 7),
        ("data/counts/ren2021_covid_pbmc.csv", "state", "control", 10),
        ("data/counts/nyquist2022_breast_milk.csv", "days_postpartum", None, 10),
        ("data/counts/gong_soundlife_pbmc.csv", "age_group", "old", 7),
        ("cases/01_wide.csv", "condition", "control", 5),
        ("cases/01_wide_sccoda_style.h5ad", "condition", "control", 5),
        ("cases/02_count_named_size.csv", "condition", "control", 5),
        ("cases/03_sccomp_names.csv", "type", "control", 5),
        ("cases/04_paired_no_sample_column.csv", "condition", "ctrl", 5),
        ("cases/04_sex_chosen_over_state.csv", "state", "control", 5),
        ("cases/04_three_groups_of_two.csv", "condition", "control", 5),
    ],
)
def test_real_tables(shared, file, question, reference, types):
    config = init(shared / file)
    assert (config["covariates"][0]["column"], config["covariates"][0].get("reference")) == (
        question,
        reference,
    )
    assert estimates(config)["outcome"].nunique() == types
