"""A column is judged by its structure, and its name only breaks a tie. Every table here is simulated."""

import csv
from pathlib import Path

import anndata as ad
import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import analyse, study
from glmmcore.abundance.config import check_config
from glmmcore.cli import main
from glmmcore.commands.first_config.trial_models import prepare_study
from glmmcore.reading.reshape.statistics import other_statistics
from glmmcore.reading.sources import resolve_inputs
from glmmcore.reading.text.vocabulary import control_levels
from tests.studies import init

pytestmark = pytest.mark.filterwarnings("ignore::glmmcore.errors.DataWarning")

INPUTS = Path(__file__).with_name("inputs")
BOTH_WAYS = pytest.mark.parametrize("is_renamed", [False, True], ids=["as named", "renamed"])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def case(name, is_renamed=False):
    """The file, and what each of its columns is called there."""
    header, rows = (INPUTS / f"{name}.csv").read_text().split("\n", 1)
    columns = next(csv.reader([header]))
    if not is_renamed:
        return INPUTS / f"{name}.csv", {column: column for column in columns}
    names = [
        f"z{letter}q" if column else "" for column, letter in zip(columns, "abcdefghijklmnop", strict=False)
    ]
    return saved_text(",".join(names) + "\n" + rows), dict(zip(columns, names, strict=True))


def table_of(name):
    return pd.read_csv(INPUTS / f"{name}.csv")


def saved_text(text):
    Path("table.csv").write_text(text)
    return "table.csv"


def saved(table):
    return saved_text(table.to_csv(index=False))


def run(config):
    keys = {key: value for key, value in config.items() if key not in ("input", "output")}
    return analyse(config["input"], **keys)


def prepared(config):
    """The study as a run would fit it, without the time that fitting takes."""
    return prepare_study(resolve_inputs(config["input"]), config)


def design(study):
    """The numbers of donors and samples, and the covariates with the question first."""
    used = study.stages[-1]
    return used["donors"], used["samples"], [covariate.column for covariate in study.covariates]


def cells_and_base(analysis, name):
    """How many cells an outcome counts, and among how many."""
    [outcome] = [outcome for outcome in analysis.outcomes if outcome.name == name]
    cells = analysis.study.cells
    counted = study.tested_counts(cells)[cells[study.LABEL].isin(outcome.labels)]
    return [counted.sum(), cells.loc[outcome.in_base(cells), study.COUNT].sum()]


def kinds(found):
    return [doubt.kind for doubt in found.doubts]


def checks():
    return " ".join(Path("config.yaml").read_text().partition("input:")[0].replace("#", "").split())


def refusal(capsys, *arguments):
    assert main(["init", *map(str, arguments)]) == 1 and not Path("config.yaml").exists()
    return capsys.readouterr().err


@pytest.mark.system
@BOTH_WAYS
def test_overlapping_markers_are_shares_of_their_total(is_renamed):
    file, called = case("overlapping_markers", is_renamed)
    analysis = run(init(file))
    table = table_of("overlapping_markers")
    assert design(analysis.study) == (40, 40, [called["group"]]) and not analysis.warnings
    for marker in table.columns[3:]:
        outcome = f"{called[marker]} among {called['Total Cells']}"
        assert cells_and_base(analysis, outcome) == table[[marker, "Total Cells"]].sum().tolist()


def test_a_config_that_leaves_out_the_total_is_told_of_it_and_of_the_donor_that_it_loses():
    table = table_of("overlapping_markers")
    found = prepared(
        check_config({"input": saved(table), "donor": "patient", "cell_types": list(table.columns[3:])})
    )
    assert kinds(found) == ["denominator", "empty"]
    assert "'Total Cells'" in found.warnings[0] and "1 of 40 donors ('P5')" in found.warnings[1]


@pytest.mark.system
def test_init_names_a_donor_with_no_cells(capsys):
    init(saved(table_of("overlapping_markers").drop(columns="Total Cells")))
    assert "every count is 0: 1 donor ('P5')" in capsys.readouterr().out


@pytest.mark.system
def test_a_long_tables_row_of_totals_is_a_denominator_too():
    long = table_of("overlapping_markers").melt(["patient", "group"], var_name="cell_type", value_name="n")
    config = init(saved(long))
    assert list(config["parents"].values()) == ["Total Cells"] * 6 and not config["filters"]


@pytest.mark.system
@pytest.mark.parametrize(("name", "times"), [("largest", 8), ("total_reads", 5000)])
def test_a_common_type_and_a_number_of_reads_are_no_denominators(name, times):
    table = table_of("control_with_non")
    spread = np.random.default_rng(0).lognormal(0, 0.5, len(table))
    table[name] = (table.loc[:, "B":].sum(axis=1) * times * spread).astype(int)
    config = init(saved(table))
    assert "parents" not in config and (name in config["cell_types"]) == (name == "largest")


@pytest.mark.system
@BOTH_WAYS
def test_a_trait_of_single_cells_is_no_sample(is_renamed):
    file, called = case("status_of_a_cell", is_renamed)
    assert design(prepared(init(file))) == (8, 24, [called["place"]])


@pytest.mark.system
@pytest.mark.parametrize("is_shuffled", [False, True])
def test_nor_is_it_one_beside_the_question(is_shuffled):
    cells = table_of("status_of_a_cell")
    cells = cells.sample(frac=1, random_state=0) if is_shuffled else cells
    assert init(saved(cells), "--compare", "place")["sample"] == "place"
    assert "'expansion_status'" in checks()


@pytest.mark.system
def test_samples_that_were_pooled_are_still_samples():
    cells = table_of("status_of_a_cell").drop(columns="expansion_status").rename(columns={"place": "tissue"})
    cells = cells.sample(frac=1, random_state=0).sort_values("patient", kind="stable")
    assert init(saved(cells))["sample"] == "tissue" and "changes from cell to cell" in checks()


@BOTH_WAYS
def test_wells_are_no_samples(is_renamed):
    file, called = case("wells_as_samples", is_renamed)
    assert design(prepared(init(file))) == (12, 12, [called["condition"]])


@pytest.mark.system
def test_nor_are_they_donors():
    assert init(saved(table_of("wells_as_samples").rename(columns={"patient": "who"})))["donor"] == "who"


@pytest.mark.system
@BOTH_WAYS
def test_a_question_that_rests_on_a_name_is_asked_about(is_renamed):
    file, called = case("question_by_name", is_renamed)
    donors, samples, covariates = design(prepared(init(file)))
    assert (donors, samples, covariates[0]) == (10, 15, called["region"])
    assert "Which column is the question?" in checks() and called["smoking_status"] in checks()


@pytest.mark.system
def test_what_tells_a_donors_samples_apart_is_allowed_for():
    config = init(INPUTS / "question_by_name.csv", "--reference", "former")
    assert config["covariates"] == [
        {"column": "smoking_status", "type": "categorical", "reference": "former"},
        {"column": "region", "type": "categorical", "reference": "bronchus"},
    ]


@pytest.mark.system
@BOTH_WAYS
def test_each_type_is_a_share_of_its_own_panel(is_renamed):
    analysis = run(init(case("two_panels", is_renamed)[0]))
    assert design(analysis.study) == (8, 32, ["condition"]) and analysis.study.covariates[0].levels == [
        "F",
        "R",
    ]
    assert kinds(analysis.study) == ["panels"] and "share no cell type but 'Other'" in analysis.warnings[0]
    red = table_of("two_panels").query("panel == 'red'").groupby("cell_type")["n_cells"].sum()
    assert cells_and_base(analysis, "Astro among red") == [red["Astro"], red.sum()]


@BOTH_WAYS
def test_a_count_may_be_named_like_a_type(is_renamed):
    config = init(case("count_named_like_type", is_renamed)[0])
    assert prepared(config).stages[-1]["cells"] == table_of("count_named_like_type")["n_celltype"].sum()


@pytest.mark.system
def test_or_like_a_donor():
    table = table_of("count_named_like_type").set_axis(["id", "group", "label", "cells_per_patient"], axis=1)
    config = init(saved(table))
    assert (config["donor"], config["cell_type"], config["count"]) == ("id", "label", "cells_per_patient")


@pytest.mark.system
@BOTH_WAYS
def test_a_rare_types_percentage_is_no_count(is_renamed):
    file, called = case("rare_percent_column", is_renamed)
    assert init(file)["cell_types"] == list(called.values())[2:9]


@pytest.mark.parametrize("name", ["flowjo_medians", "flowjo_medians_only"])
def test_medians_are_refused(name, capsys):
    assert "do not count cells" in refusal(capsys, case(name)[0])


@BOTH_WAYS
def test_frequencies_are_refused(is_renamed, capsys):
    assert "These are shares" in refusal(capsys, case("flowjo_frequencies", is_renamed)[0])


def test_a_median_is_no_gate():
    gates = init(case("flowjo_comma_names")[0])["cell_types"]
    assert len(gates) == 10 and all(gate.endswith(",Count") for gate in gates)


def test_plain_counts_may_stand_beside_an_exports_statistics():
    table = table_of("control_with_non").assign(**{"B | Freq. of Parent": 12.5, "B | Median (PE-A)": 900})
    assert init(saved(table))["cell_types"] == ["B", "CD4 T", "CD8 T", "NK", "Mono", "DC"]


def test_a_config_that_counts_a_median_is_warned():
    table = table_of("control_with_non").rename(columns={"DC": "CD3 MFI"})
    found = prepared(
        check_config({"input": saved(table), "donor": "donor", "cell_types": ["B", "NK", "CD3 MFI"]})
    )
    assert kinds(found) == ["statistic"] and "'CD3 MFI'" in found.warnings[0]


@pytest.mark.parametrize(
    ("counts", "others"),
    [
        (["T | Count", "Top 5% | Count"], ["T | Mode (PE-A)", "T | Robust CV (PE-A)", "T | Freq. of Total"]),
        (["T,Count", "T/Q1: CD4- , CD8+,Count"], ["T,Geom. Mean,CD3", "T,SD,CD3", "T,Freq. of Parent"]),
        ([], ["Live/T | Robust SD (PE-A)", "T | MAD (PE-A)"]),
        (["T cells | CD4", "T cells, activated", "CD4 PerCP+", "PROP1+", "Freq", "Hypercellular"], []),
        (["B"], ["% B", "B (%)", "pct_B", "percentB", "B.Freq.of.Parent", "medianGenes", "CD69 gMFI"]),
    ],
)
def test_which_names_are_of_other_statistics(counts, others):
    assert other_statistics([*counts, *others]) == others


def test_a_gate_with_no_path_is_at_the_top():
    gates = prepared(init(case("flowjo_beads")[0])).gates
    roots = [gate.name for gate in gates.values() if gate.parent is None]
    assert roots == ["Beads", "Lymphocytes"] and "CHECK" not in checks()


@pytest.mark.system
@BOTH_WAYS
def test_a_control_may_be_without_something_else(is_renamed):
    assert init(case("control_with_non", is_renamed)[0])["covariates"][0]["reference"] == "healthy_non_obese"


def test_a_negation_bears_on_the_next_word():
    levels = ["not healthy", "control post", "non-diabetic control", "control arm"]
    assert control_levels(levels) == ["control arm", "control post", "non-diabetic control"]


@pytest.mark.system
@BOTH_WAYS
def test_one_donor_against_one(is_renamed, capsys):
    file, called = case("one_against_one", is_renamed)
    sentence = f"Each group of {called['condition']!r} ('disease', 'healthy') has one donor, so nothing can"
    assert sentence in refusal(capsys, file, "--compare", called["condition"])
    assert not prepared(init(file)).covariates
    shown = capsys.readouterr().err
    assert sentence in shown and "sheet" not in shown


@pytest.mark.system
def test_the_reference_may_be_named(capsys):
    file = saved(table_of("control_with_non").assign(dose=[0, 1, 5] * 4 + [0, 1]))
    assert "Nearest: 'obese'" in refusal(capsys, file, "--reference", "obes")
    assert "not a value of 'dose'" in refusal(capsys, file, "--compare", "dose", "--reference", "obese")
    assert init(file, "--reference", "obese")["covariates"][0]["reference"] == "obese"
    Path("config.yaml").unlink()
    assert init(file, "--compare", "dose", "--reference", "0")["covariates"] == [
        {"column": "dose", "type": "categorical", "reference": "0"}
    ]


def unlabelled_cells():
    """A state that is a tenth of the controls' cells, and half of the cases'."""
    random = np.random.default_rng(0)
    donors = np.repeat(np.arange(12), 100)
    places = random.normal(size=(len(donors), 5))
    places[:, 0] += 8 * (random.random(len(donors)) < np.where(donors % 2, 0.5, 0.1))
    obs = pd.DataFrame({"donor": [f"D{n}" for n in donors], "arm": np.where(donors % 2, "case", "control")})
    return obs.rename(index=str), places


def as_table(obs, places):
    return saved(obs.assign(**{f"PC{at + 1}": column for at, column in enumerate(places.T)}))


def as_anndata(obs, places):
    ad.AnnData(np.ones((len(obs), 3)), obs=obs, obsm={"X_pca": places}).write_h5ad("cells.h5ad")
    return "cells.h5ad"


@pytest.mark.system
@pytest.mark.parametrize("write", [as_table, as_anndata])
def test_an_embedding_without_labels_gets_neighbourhoods(write, capsys):
    config = init(write(*unlabelled_cells()))
    assert "neighbourhoods" in config and "markers" not in config and config["question"] == ["arm"]
    assert "neighbourhoods in " in capsys.readouterr().out


@pytest.mark.system
def test_neighbourhoods_need_a_question(capsys):
    obs, places = unlabelled_cells()
    assert "No column can be compared" in refusal(capsys, as_table(obs[["donor"]], places))
    assert init(as_anndata(obs[["donor"]], places))["markers"]
