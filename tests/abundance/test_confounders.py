"""A confounder is planted in a simulated study. Its warning must quote what following its advice gives."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy import special

from glmmcore.abundance import analyse
from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import settings
from glmmcore.abundance.confounders import refits
from glmmcore.runner import steps

TYPES = ["B", "CD4", "CD8", "Mono", "NK"]
GROUP = {"column": "group", "reference": "control"}
IS_CASE = np.arange(32) >= 16
IS_FROZEN = (np.arange(32) < 13) | (np.arange(32) > 29)
slow = pytest.mark.system


def study(shift, **columns):
    """16 controls and 16 cases, in which B is moved by `shift`."""
    random = np.random.default_rng(0)
    logs = np.log([1, 3, 2, 2, 1]) + random.normal(0, 0.25, (32, 5))
    logs[:, 0] += shift
    counts = random.multinomial(3000, special.softmax(logs, axis=1))
    ids = {"donor": [f"D{number}" for number in range(32)], "group": np.where(IS_CASE, "case", "control")}
    return pd.DataFrame(ids | dict(zip(TYPES, counts.T, strict=True)) | columns)


def frozen(**columns):
    return study(-1.5 * IS_FROZEN, storage=np.where(IS_FROZEN, "frozen", "fresh"), **columns)


def run(table, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return analyse(table, **{"donor": "donor", "cell_types": TYPES, "covariates": [GROUP]} | keys)


def check_advice(table, outcome="B", **keys):
    """The one warning, whose two odds ratios must be those of analyses without and with its advice."""
    keys = {"covariates": [GROUP], "question": "group"} | keys
    first = run(table, **keys)
    [warning] = first.design_warnings
    for text in re.findall(r"`(\w+: [^`]+)`", warning):
        keys |= yaml.safe_load(text)
    added = yaml.safe_load(re.search(r"`(- [^`]+)`", warning)[1])
    second = run(table, **keys | {"covariates": keys["covariates"] + added})

    label = re.search(r"odds ratio \((.+?)\) goes", warning)[1]
    quoted = re.search(rf"from ([\d.]+) to ([\d.]+) for (?:cell type )?{outcome}\b", warning).groups()
    before, after = (
        analysis.comparisons.set_index(["comparison", "outcome"]).loc[label, outcome]
        for analysis in (first, second)
    )
    for text, row in zip(quoted, (before, after), strict=True):
        assert text == f"{row['odds_ratio']:.{len(text.partition('.')[2])}f}"
    assert before["q_value"] < 0.05
    assert (after["q_value"] < 0.05) == ("other direction" in warning)
    return warning


def test_borrowed_controls_are_told_by_their_names():
    table = pd.read_csv(Path(__file__).parent / "studies/borrowed_controls.csv")
    table.columns = ["donor", "group", "a", "b"]
    warning = check_advice(table, "10", cell_types=None, cell_type="a", count="b")
    assert "Atlas for 6 of 8 donors in the control group, and for none of 12 donors in the case" in warning


@slow
def test_a_part_that_the_config_already_takes_out_needs_no_new_pattern():
    table = frozen()
    table["donor"] = table.pop("storage") + "+" + table["donor"]
    warning = check_advice(table, name_pattern=r"(?P<kind>\w+)\+.*")
    assert "To allow for it, add `- kind` under `covariates`." in warning


def test_a_column_has_one_warning_however_the_study_is_written():
    table = frozen(run=np.where(IS_FROZEN, 1, 2))
    [warning] = run(table).design_warnings
    assert "'storage' divides the samples in the same way" in warning
    assert "`- {column: run, type: categorical}`" in warning
    assert run(table.iloc[::-1, ::-1]).design_warnings == [warning]


def test_the_question_again_and_a_column_that_only_widens_the_interval_get_no_warning():
    random = np.random.default_rng(1)
    severity = IS_CASE * random.uniform(1, 4, 32)
    table = study(
        0.4 * severity,
        severity=severity,
        grade=np.select([severity > 2.5, IS_CASE], ["severe", "mild"], "healthy"),
        drug=np.where(IS_CASE, "yes", "no"),
        stage=np.where(IS_CASE, np.where(severity > 2.5, "late", "early"), ""),
    )
    analysis = run(table)
    assert analysis.comparisons.set_index("outcome").loc["B", "q_value"] < 0.05
    assert analysis.design_warnings == []

    table = study(0.5 * IS_CASE, site=np.where(np.arange(32) < 15, "north", "south"))
    assert run(table).design_warnings == []


@slow
def test_a_finding_that_shrinks_but_stays_significant_gets_no_warning():
    table = study(IS_CASE - 2.0 * IS_FROZEN, storage=np.where(IS_FROZEN, "frozen", "fresh"))
    before, after = (
        run(table, covariates=covariates, question="group", outcomes="B")
        for covariates in ([GROUP], [GROUP, "storage"])
    )
    assert after.comparisons["odds_ratio"].item() < before.comparisons["odds_ratio"].item() ** 0.5
    assert before.design_warnings == []


@slow
def test_a_reversed_finding_is_called_so():
    table = study(-0.8 * IS_CASE - 3.0 * IS_FROZEN, storage=np.where(IS_FROZEN, "frozen", "fresh"))
    assert "significant in the other direction" in check_advice(table, outcomes="B")


@slow
def test_a_number_with_gaps_beside_a_covariate():
    age = np.round(40 + 15 * IS_CASE + np.random.default_rng(2).normal(0, 8, 32))
    table = study((age - 50) / 12, age=age.astype(str), sex=np.tile(["F", "M"], 16))
    table.loc[[3, 20], "age"] = ["NA", "declined"]
    warning = check_advice(table, covariates=[GROUP, "sex"], missing="declined")
    assert "leaves out 2 samples" in warning
    assert f"averages {np.delete(age[:16], 3).mean():.1f} in the control group" in warning


@slow
@pytest.mark.parametrize(
    "keys",
    [
        {"batch": "pool", "outcomes": ["B", "NK"]},
        {"covariates": [GROUP, "sex"], "interactions": [["group", "sex"]]},
        {"covariates": [{"column": "age", "type": "standardised"}], "question": "age"},
        {"covariates": [{"column": "stage", "type": "trend", "order": list("abcd")}], "question": "stage"},
    ],
    ids=["batch", "interaction", "number", "trend"],
)
def test_each_design_quotes_the_refit(keys):
    columns = {
        "pool": np.tile(list("pqrs"), 8),
        "sex": np.tile(["F", "M"], 16),
        "age": 20 + 2 * np.arange(32),
        "stage": np.repeat(list("abcd"), 8),
    }
    assert "'storage'" in check_advice(
        frozen(**{name: columns[name] for name in columns if name in str(keys)}), **keys
    )


@slow
def test_a_batch_that_is_left_with_one_value_goes_as_it_would_for_the_user():
    is_known = np.arange(32) % 4 > 0
    table = frozen(pool=np.where(is_known, "p", np.repeat(list("qr"), 4).tolist() * 4))
    check_advice(table.assign(storage=table["storage"].where(is_known)), batch="pool", outcomes="B")


@slow
def test_pairs():
    table = frozen().assign(donor=np.tile([f"D{number}" for number in range(16)], 2))
    assert "frozen for 13 of 16 samples in the control group" in check_advice(table, sample="group")


@slow
def test_a_curve():
    table = frozen(age=20 + 2 * np.arange(32))
    [warning] = run(table, covariates=[{"column": "age", "type": "curve"}]).design_warnings
    assert int(re.search(r"shrinks to (\d+)% of its size for B", warning)[1]) < 25


@slow
def test_gates_and_lineages():
    table = frozen()
    gates = table.assign(lymph=table[["B", "CD4", "CD8", "NK"]].sum(axis=1))
    parents = dict.fromkeys(["B", "CD4", "CD8", "NK"], "lymph")
    check_advice(gates, "B among lymph", cell_types=[*TYPES, "lymph"], parents=parents)

    long = table.melt(["donor", "group", "storage"], TYPES, "type", "n")
    long["lineage"] = np.where(long["type"].isin(["B", "NK"]), "small", "large")
    [warning] = run(
        long, cell_types=None, cell_type="type", count="n", lineages="lineage", outcomes="Mono"
    ).design_warnings
    assert "for B among small" in warning


@slow
def test_a_type_that_only_the_borrowed_controls_have():
    is_borrowed = np.arange(32) < 12
    table = study(np.where(is_borrowed, 0.0, -50), source=np.where(is_borrowed, "atlas", "lab"))
    [warning] = run(table).design_warnings
    assert "from 0 to no estimate for B" in warning


@slow
def test_columns_beyond_the_limit_of_refits_are_named(monkeypatch):
    monkeypatch.setattr(refits, "MAX_REFITS", 1)
    first, second = run(frozen(site=np.where(np.arange(32) < 13, "north", "south"))).design_warnings
    assert first.startswith("The column 'storage' may account for")
    assert "allowing for the column 'site'" in second


@slow
def test_the_saved_study_gives_the_same_warning(tmp_path):
    analysis = run(frozen())
    analysis.study.save(tmp_path / "study")
    steps.fit(settings.for_fits(analysis.config), tmp_path / "study", [], tmp_path / "fits", 1)
    assert len(analysis.design_warnings) == 1
    assert Analysis.load(tmp_path / "study", tmp_path / "fits").design_warnings == analysis.design_warnings


def test_a_type_s_own_percentage_is_no_confounder():
    table = study(0.4 * IS_CASE)
    table["extra"] = (100 * table["B"] / table[TYPES].sum(axis=1)).round(2)
    analysis = run(table)
    assert analysis.comparisons["q_value"].min() < 0.05 and not analysis.design_warnings
