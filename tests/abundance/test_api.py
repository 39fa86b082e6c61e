import re

import anndata
import pandas as pd
import pytest
import yaml
from matplotlib import pyplot

from glmmcore.abundance import analyse
from glmmcore.errors import ConfigError, DataError, DataWarning
from glmmcore.files import PIPELINE
from tests.studies import ROLES, as_cells, counts

KEYS = {
    "donor": "donor",
    "cell_type": "type",
    "covariates": ["age", "group"],
    "subsample": {"max_cells": 300},
}


def test_counts_cells_an_anndata_and_a_donor_table_give_one_answer():
    table = counts()
    cells = as_cells(table).rename(index=str)
    sheet = table[["donor", "age", "group"]].drop_duplicates()
    expected = analyse(table, count="n", **KEYS).estimates
    for analysis in (
        analyse(cells.sample(frac=1, random_state=0), **KEYS),
        analyse(anndata.AnnData(obs=cells), **KEYS),
        analyse(cells[["donor", "type"]], donor_table=sheet, **KEYS),
    ):
        pd.testing.assert_frame_equal(analysis.estimates, expected, check_exact=True)
    pd.testing.assert_frame_equal(table, counts())


def test_what_the_report_would_show_is_raised_as_warnings():
    table = counts(paired=True).assign(age=lambda each: each["age"].mask(each["donor"] == "D1"))
    with pytest.warns(DataWarning) as caught:
        analyse(table.drop(columns="group"), covariates=["age", "tissue"], outcomes="B", **ROLES)
    left_out, lost, samples = (str(each.message) for each in caught)
    assert left_out.startswith("1,200 cells were left out, and with them 1 of 12 donors")
    assert lost.startswith("'age' is not known for 1 of 12 donors ('D1')")
    assert "set `sample`" in samples
    assert caught[0].filename == __file__


def test_the_display_escapes_labels():
    shown = analyse(counts(labels=("<b>", "T")), **ROLES)._repr_html_()
    assert "&lt;b&gt;" in shown
    assert "<b>" not in shown


def test_wrong_arguments_are_named():
    with pytest.raises(ConfigError, match=r"unknown key 'celltype'. Nearest: 'cell_type'"):
        analyse(counts(), donor="donor", celltype="type")
    with pytest.raises(DataError, match=r"no column 'Age'. Nearest: 'age'"):
        analyse(counts(), covariates="Age", **ROLES)
    with pytest.raises(DataError, match="a path, an AnnData or a DataFrame, not int"):
        analyse(3, **ROLES)


def test_the_guide_runs_and_shows_what_it_says(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    guide, names = (PIPELINE / "docs/own-study.md").read_text(), {}
    for block in re.findall(r"```python\n(.*?)```", guide, flags=re.DOTALL):
        exec(block, names)
    pyplot.close("all")
    assert names["result"].study.simulated
    config, sharper = map(yaml.safe_load, re.findall(r"```yaml\n(.*?)```", guide, flags=re.DOTALL))
    del config["input"]

    def found(result):
        clear = result.estimates.query("term == 'tissue[T.tumour]' and q_value < 0.05")
        return dict(zip(clear["outcome"], clear["estimate"] > 0, strict=True))

    assert {"CD4 T": True, "CD8 T": True, "Epithelial": False, "Fibroblast": False}.items() <= found(
        names["result"]
    ).items()
    assert found(analyse(names["adata"], **config, **sharper)) == {
        "CD4 T vs Fibroblast": True,
        "CD8 T vs Fibroblast": True,
    }
