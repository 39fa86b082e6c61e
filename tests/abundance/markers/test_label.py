import anndata as ad
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from glmmcore.abundance.markers.genes import ENSEMBL_IDS
from glmmcore.abundance.markers.label import label_cells
from glmmcore.errors import GLMMError
from glmmcore.reading.annotated import matrix
from glmmcore.reading.cells import read_cells
from glmmcore.reading.sources import resolve_inputs

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore::FutureWarning")

GENES = {
    **{g: ENSEMBL_IDS[g] for g in ("PTPRC", "EPCAM", "DCN")},
    "MT-CO1": "ENSG00000198804",
    "A": "1",
    "B": "2",
}
CELLS = [  # made up: counts of GENES, then the label and the limit broken
    ([5, 0, 0, 0, 50, 45], "Immune", None),
    ([0, 9, 0, 20, 40, 31], "Epithelial", None),
    ([0, 0, 2, 0, 50, 48], "Stromal", None),
    ([9, 8, 0, 0, 50, 33], "unassigned", None),  # a doublet
    ([1, 0, 0, 0, 50, 49], "unassigned", None),  # one stray molecule
    ([0, 0, 0, 1, 50, 49], "unassigned", None),
    ([5, 0, 0, 21, 40, 34], None, "max_mitochondrial"),
    ([5, 0, 0, 0, 95, 0], None, "min_genes"),
    ([5, 0, 0, 0, 50, 44], None, "min_counts"),
    ([0, 0, 0, 0, 0, 0], None, "min_counts"),
]
COUNTS = np.array([row[0] for row in CELLS], dtype="float32")
LIMITS = {"min_counts": 100, "min_genes": 3}


def cells(counts=COUNTS, names=tuple(GENES), **var):
    obs = pd.DataFrame({"donor": 1}, index=[f"cell{i}" for i in range(len(CELLS))])
    return ad.AnnData(counts, obs=obs, var=pd.DataFrame(var, index=list(names)))


def normalised(**where):
    data = cells(np.log1p(COUNTS))
    data.layers.update(where.get("layers", {}))
    data.raw = where.get("raw")
    return data


FORMS = {
    "dense": cells,
    "by cell": lambda: cells(sparse.csr_matrix(COUNTS.astype("uint8"))),
    "by gene": lambda: cells(sparse.csc_matrix(COUNTS)),
    "Ensembl ids with versions": lambda: cells(names=[f"{each}.7" for each in GENES.values()]),
    "symbols in a column": lambda: cells(names=list("uvwxyz"), feature_name=pd.Categorical(list(GENES))),
    "mouse symbols": lambda: cells(names=[each.capitalize() for each in GENES]),
    "counts in a layer": lambda: normalised(layers={"counts": sparse.csr_matrix(COUNTS)}),
    "counts in raw": lambda: normalised(raw=cells(COUNTS[:, ::-1], list(GENES)[::-1])),
}


def label(data, folder, settings, name="cells.h5ad"):
    (data.write_zarr if name.endswith("zarr") else data.write_h5ad)(folder / name)
    return label_cells(resolve_inputs(folder / name), settings, folder / "labels.parquet")


@pytest.mark.parametrize(("form", "name"), [*((form, "a.h5ad") for form in FORMS), ("by gene", "a.zarr")])
@pytest.mark.parametrize("block", [7, 1000])
def test_labels_do_not_depend_on_storage_or_chunks(tmp_path, monkeypatch, form, name, block):
    monkeypatch.setattr(matrix, "BLOCK_VALUES", block)
    label(FORMS[form](), tmp_path, LIMITS, name)
    found = pd.read_parquet(tmp_path / "labels.parquet")
    assert list(found["cell"]) == [f"cell{i}" for i in range(len(CELLS))]
    assert list(found["label"].fillna("")) == [row[1] or "" for row in CELLS]
    assert list(found["failed"].fillna("")) == [row[2] or "" for row in CELLS]
    np.testing.assert_array_equal(found["counts"], COUNTS.sum(axis=1))
    np.testing.assert_array_equal(found["genes"], (COUNTS > 0).sum(axis=1))


def test_labels_reach_the_cell_table_and_the_notes(tmp_path):
    cells().write_h5ad(tmp_path / "a.h5ad")
    cells()[:2].copy().write_h5ad(tmp_path / "b.h5ad")
    sources = resolve_inputs([{"path": tmp_path / f"{n}.h5ad", "columns": {"file": n}} for n in "ab"])
    summary = label_cells(sources, LIMITS, tmp_path / "labels.parquet")
    table = read_cells(sources, ["file", "type"], labels=("type", tmp_path / "labels.parquet"))
    assert list(table.table["type"][-2:]) == ["Epithelial", "Immune"]
    assert list(table.counts) == [4, 1, 1, 1, 3, 1, 1]
    assert "marker-based" in summary["notes"][0] and "8 of 12 cells passed" in summary["notes"][1]
    assert any("markers not found" in each and "'KRT8'" in each for each in summary["warnings"])


@pytest.mark.parametrize(
    ("data", "settings", "message"),
    [
        (normalised, LIMITS, "no raw counts"),
        (lambda: cells(COUNTS - 1), {"layer": "X"}, "negative or missing values"),
        (lambda: cells(None), LIMITS, "no expression matrix"),
        (cells, {"layer": "spliced"}, "no layer 'spliced', only 'X'"),
        (cells, {"sets": {"B": ["MS4A1"]}}, "none of the markers for 'B'"),
        (cells, {"sets": {"B": "MS4A1"}}, "a list of genes"),
        (cells, True, r"No cell passed quality control \(min_counts 1; min_genes 9\)"),
    ],
)
def test_a_refusal_leaves_no_file(tmp_path, data, settings, message):
    with pytest.raises(GLMMError, match=message):
        label(data(), tmp_path, settings)
    assert [each.name for each in tmp_path.iterdir()] == ["cells.h5ad"]


def test_real_blood_cells_get_their_authors_labels(shared, tmp_path):
    path = shared / "data/h5ad/sceasy_batch.h5ad"
    sets = {
        "B": ["MS4A1", "CD79A", "CD79B"],
        "T or NK": ["CD3D", "CD3E", "TRAC", "NKG7", "GNLY"],
        "Myeloid": ["LYZ", "CD14", "FCN1", "LST1", "AIF1"],
    }
    label_cells(resolve_inputs(path), {"sets": sets}, tmp_path / "labels.parquet")
    kinds = {
        "B cell": "B",
        "T cell": "T or NK",
        "killer": "T or NK",
        "monocyte": "Myeloid",
        "Dendritic": "Myeloid",
    }
    theirs = [
        next((kind for word, kind in kinds.items() if word in each), "other")
        for each in ad.read_h5ad(path).obs["cell_type"]
    ]
    ours = pd.read_parquet(tmp_path / "labels.parquet")["label"]
    # Of all cells: failed, unassigned and "other" ones all count against us.
    assert (ours == theirs).mean() >= 0.9
