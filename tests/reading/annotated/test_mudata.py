from types import SimpleNamespace

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.annotated import obs
from glmmcore.reading.annotated.umap import read_umap
from glmmcore.reading.cells import read_cells
from glmmcore.reading.columns import Layout
from glmmcore.reading.contents import read_columns
from glmmcore.reading.sources import Source


@pytest.fixture
def source(tmp_path):
    """Cells a to d, as MuData lays them out. Each modality has its own order, and lacks one."""
    own = pd.DataFrame({"donor": [1, 1, 2, 2]}, index=list("abcd"))
    rna = pd.DataFrame({"type": ["T", "B", "NK"], "site": [2, 1, 1], "depth": [1, 2, 3]}, index=list("cab"))
    protein = pd.DataFrame({"site": ["2", "1", "2"], "depth": [7, 8, 9]}, index=list("dbc"))
    coda = ad.AnnData(np.array([[5.0, 6], [7, 8]]), var=pd.DataFrame(index=["B", "T"]))
    with h5py.File(tmp_path / "cells.h5mu", "w", userblock_size=512) as file:
        ad.io.write_elem(file, "obs", own)
        for key, data in {"rna": ad.AnnData(obs=rna), "prot": ad.AnnData(obs=protein), "coda": coda}.items():
            ad.io.write_elem(file.require_group("mod"), key, data)
            file[f"obsmap/{key}"] = (data.obs_names.get_indexer(own.index) + 1).astype("u4")[:, None]
    return Source(str(tmp_path / "cells.h5mu"))


def test_a_column_comes_from_whichever_modality_has_the_cell(source, rows):
    found = read_columns(source, ["donor", "type", "site", "prot:depth"]).frame
    assert rows(found) == [
        ("1", "B", "1", None),
        ("1", "NK", "1", "8"),
        ("2", "T", "2", "9"),
        ("2", None, "2", "7"),
    ]
    assert set(read_columns(source).frame) == {"donor", "type", "site", "rna:depth", "prot:depth"}


def test_modalities_that_disagree_are_refused(source):
    with pytest.raises(DataError, match=r"disagree about 'depth'. Choose 'prot:depth' or 'rna:depth'"):
        read_columns(source, ["depth"])


def test_a_modality_of_samples_by_types(source, rows):
    cells = read_cells([source], ["sample", "cell_type"], Layout(donor="sample", cell_types=["B", "T"]))
    assert rows(cells) == [("0", "B", 5), ("0", "T", 6), ("1", "B", 7), ("1", "T", 8)]


@pytest.fixture(params=["file", "memory"])
def changed(request, tmp_path):
    """A MuData whose modalities were cut down to the given rows after its last update().

    A cell's donor, type and place in the UMAP all hold its first row number.
    """

    def make(names="abcd", rename=str, has_obsmap=True, **kept):
        index, numbers = list(names), np.arange(len(names))
        own = pd.DataFrame({"donor": numbers}, index)
        cells = pd.DataFrame({"type": [f"t{each}" for each in numbers]}, list(map(rename, index)))
        modalities = {key: cells.iloc[rows] for key, rows in kept.items()}
        obsmap = {key: numbers + 1 for key in kept if has_obsmap}
        if request.param == "memory":
            mod = {key: SimpleNamespace(obs=each) for key, each in modalities.items()}
            return Source("the MuData", data=SimpleNamespace(obs=own, mod=mod, obsmap=obsmap))
        with h5py.File(tmp_path / "changed.h5mu", "w") as file:
            ad.io.write_elem(file, "obs", own)
            ad.io.write_elem(file, "obsmap", obsmap)
            file["obsm/X_umap"] = np.column_stack([numbers, numbers])
            for key, each in modalities.items():
                ad.io.write_elem(file.require_group(f"mod/{key}"), "obs", each)
        return Source(str(tmp_path / "changed.h5mu"))

    return make


@pytest.mark.parametrize("has_obsmap", [True, False])
@pytest.mark.parametrize("kept", [[3, 2, 1, 0], [0, 2, 1, 3], [0, 2], [3, 1], []])
def test_a_sorted_or_filtered_modality_is_matched_by_name(changed, rows, kept, has_obsmap):
    source = changed(rna=kept, prot=[0, 1, 2, 3], has_obsmap=has_obsmap)
    expected = [(str(cell), f"t{cell}" if cell in kept else None) for cell in range(4)]
    assert rows(read_columns(source, ["donor", "rna:type"]).frame) == expected


def test_cells_that_every_modality_has_lost_are_left_out(changed, rows):
    source = changed(rna=[3, 0], prot=[2, 3])
    table = read_columns(source, ["donor"])
    assert list(table.frame["donor"].cat.categories) == list(table.frame["donor"]) == ["0", "2", "3"]
    assert "left out 1 of the cells" in table.notes[0]
    assert rows(read_columns(source, ["type"]).frame) == [("t0",), ("t2",), ("t3",)]


@pytest.mark.parametrize("changed", ["file"], indirect=True)
def test_the_umap_keeps_each_cell_with_its_label(changed, rows):
    assert sorted(rows(read_umap([changed(rna=[3, 1])], "type"))) == [(1, 1, "t1"), (3, 3, "t3")]


def test_cells_of_one_name_are_read_while_their_order_is_known(changed, rows):
    found = read_columns(changed("abab", rna=[0, 1, 2, 3]), ["donor", "type"]).frame
    assert rows(found) == [(str(cell), f"t{cell}") for cell in range(4)]


@pytest.mark.parametrize("kept", [[3, 2, 1, 0], [2, 3]])
def test_cells_of_one_name_are_refused_once_moved(changed, kept):
    with pytest.raises(DataError, match=r"'rna' .* some share a name"):
        read_columns(changed("abab", rna=kept), ["type"])


def test_renamed_cells_are_refused(changed):
    with pytest.raises(DataError, match=r"lacks the names of 4 of its 4 cells. Call update\(\)"):
        read_columns(changed(rename=str.upper, rna=[0, 1, 2, 3]), ["type"])


@pytest.mark.parametrize("changed", ["file"], indirect=True)
def test_shared_columns_need_no_names_while_a_modality_has_every_cell(changed, monkeypatch):
    source = changed(rna=[3, 1], prot=[0, 1, 2, 3])
    monkeypatch.delattr(obs, "read_names")
    assert list(read_columns(source, ["donor"]).frame["donor"]) == list("0123")
