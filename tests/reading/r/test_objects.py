"""The expected values are those that files/make.R puts in, or R's own reading of real files."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from glmmcore.abundance.markers.label import label_cells
from glmmcore.abundance.neighbourhoods.cells import choose_embedding
from glmmcore.abundance.neighbourhoods.expression import expression_of
from glmmcore.errors import DataError
from glmmcore.reading import embeddings
from glmmcore.reading.contents import read_columns
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import ROW_NAMES, numbers_of

GENES = ["PTPRC", "EPCAM", "DCN", "MT-CO1", "G5"]
COUNTS = np.outer(np.arange(1, 13), np.arange(1, 6)) % 7
PLACES = np.add.outer(np.arange(1, 13), np.arange(1, 5) / 8)


def values_of(table):
    return {
        name: [None if pd.isna(value) else value for value in column] for name, column in table.frame.items()
    }


@pytest.mark.parametrize("name", ["types.rds", "types_version_2.rds"])
def test_every_type_of_column_keeps_its_values_and_its_gaps(r_file, name):
    table = read_columns(r_file(name))
    assert values_of(table) == {
        "text": ["café", None, "NA"],
        "whole": ["1", None, "3"],
        "real": ["0.5", None, None],
        "latin": ["é", "a", None],
        "flag": ["TRUE", None, "FALSE"],
        "level": ["b", None, "a"],
        "na_level": ["b", None, "a"],
        "day": ["2020-02-29", None, "1969-12-31"],
        "time": ["2020-06-01 23:30:00", None, "2020-01-01 00:00:01"],
        "down": ["3", "2", "1"],
        "deferred": ["1e+05", None, "0.25"],
        "sorted": ["1", "2", "3"],
        "scaled": ["-1", "0", "1"],
        "long": ["-2", None, "9007199254740993"],
        "whole.1": ["7", "8", "9"],
    }
    assert table.orders["level"] == ["b", "a"]
    assert "'whole.1'" in table.notes[0] and "left out 'nested'" in table.notes[1]


def test_a_file_saved_as_text(r_file):
    assert values_of(read_columns(r_file("as_text.rds")))["stage"] == ["late", "early"] * 6


def test_tables_and_matrices_are_read_as_counts(r_file):
    def read(name):
        return values_of(read_columns(r_file("several.RData", name)))

    assert read("two_ways") == {"donor": ["D1", "D2", "D3"], "B": list("111"), "T": list("333")}
    assert read("unnamed") == {ROW_NAMES: ["D1", "D2", "D3"], "B": list("123"), "T": list("456")}
    long = {"a": list("yx" * 4), "b": list("ppqq" * 2), "c": list("uuuuvvvv"), "Freq": list("12345678")}
    assert read("three_ways") == long
    assert pd.DataFrame(read("flat")).sort_values("Freq").to_dict("list") == long
    assert read("study$cells")["donor"] == ["D1", "D2", "D3"] * 4


@pytest.mark.parametrize("sheet", [None, "two_way"])
def test_a_workspace_with_several_objects_asks_which(r_file, sheet):
    with pytest.raises(DataError, match=r"'two_ways' \(table\).*'study\$cells' \(data.frame\).*--sheet"):
        read_columns(r_file("several.RData", sheet))


def test_code_beside_the_data_is_passed_over_and_never_run(r_file, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = read_columns(r_file("with_code.rda"))
    assert values_of(table)["donor"] == ["D1", "D2", "D3"] * 4
    assert "read its object 'obs'" in table.notes[0]
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["seurat_assay.rds", "seurat_split.rds", "experiment.rds"])
def test_cells_embeddings_and_counts_stay_together(r_file, name):
    source = r_file(name)
    table = read_columns(source)
    assert values_of(table)["donor"] == ["D1", "D2", "D3"] * 4
    assert values_of(table)["stage"] == ["late", "early"] * 6
    assert embeddings.cell_names(source, 12).tolist() == [f"c{cell}" for cell in range(1, 13)]
    assert choose_embedding([source], None) == "pca"
    assert np.array_equal(embeddings.read_embedding(source, "pca"), PLACES)
    expected = pd.DataFrame(COUNTS, columns=GENES, copy=True)
    if name == "seurat_split.rds":
        expected.loc[:5, "EPCAM"] = 0
        assert values_of(table)["ident"] == ["T"] * 3 + ["B"] * 9
        assert table.orders["ident"] == ["T", "B"]
    else:
        assert "ident" not in table.frame
        assert table.orders["stage"] == ["late", "unused", "early"]
    with expression_of(source) as expression:
        counts = sparse.vstack([block for _, block in expression.blocks()]).toarray()
        assert np.array_equal(counts, expected[expression.genes])
        assert sorted(expression.genes) == sorted(GENES)


def test_parts_that_cannot_be_matched_by_name_are_not_matched_by_position(r_file):
    source = r_file("seurat_without_names.rds")
    assert "left out the embedding 'pca'" in read_columns(source).notes[0]
    with pytest.raises(DataError, match=r"not the row names of meta\.data"):
        choose_embedding([source], None)


def test_counts_kept_outside_stop_only_what_needs_them(r_file, tmp_path):
    source = r_file("experiment_delayed.rds")
    assert len(read_columns(source).frame) == 12
    assert choose_embedding([source], None) == "pca"
    with pytest.raises(DataError, match=r"outside the object, as a DelayedMatrix.*saveRDS"):
        label_cells([source], {}, tmp_path / "labels.parquet")


def test_counts_alone_are_refused(r_file):
    with pytest.raises(DataError, match=r"holds no Seurat object.*only 'dgCMatrix'"):
        read_columns(r_file("only_counts.rds"))


@pytest.mark.parametrize(
    "name",
    [
        *("sce_onek1k_b", "seurat3_aml", "seurat4_scfeatures"),
        *("seurat4_scpubr_sct", "seurat4_wg3_40donors", "seurat5_kang_split"),
    ],
)
def test_real_objects_equal_their_reading_by_r(shared, r_file, name):
    folder = shared / "data/r_objects"
    ours = read_columns(Source(str(folder / f"{name}.rds"))).frame
    theirs = pd.read_csv(
        folder / f"{name}.metadata.csv.gz", dtype=str, keep_default_na=False, na_values=["NA", ""]
    )
    assert list(ours) == list(theirs)
    for column in theirs:
        assert ours[column].isna().equals(theirs[column].isna()), column
        differs = (ours[column].astype(object) != theirs[column]) & theirs[column].notna()
        # R writes fifteen digits.
        numbers = numbers_of(ours[column].values)[differs]
        np.testing.assert_allclose(numbers, theirs[column][differs].to_numpy().astype(float), rtol=1e-14)
