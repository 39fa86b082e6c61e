from types import SimpleNamespace

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest

from glmmcore.reading.colours import read_colours
from glmmcore.reading.sources import Source, resolve_inputs
from glmmcore.reading.stamps import stamps

# The categories are in neither the order of the alphabet nor that of the cells, and one has no cells.
CATEGORIES = ["T", "unused", "B", "NK"]
STORED = ["#FF0000", "#111111", "tab:blue", "#00ff00ff"]
WANTED = {"T": "#ff0000", "unused": "#111111", "B": "#1f77b4", "NK": "#00ff00"}


def cells(colours=STORED, categories=CATEGORIES, labels=("NK", "B", "T")):
    obs = pd.DataFrame({"type": pd.Categorical(list(labels), categories)}, index=["a", "b", "c"])
    return anndata.AnnData(obs=obs, uns={} if colours is None else {"type_colors": colours})


def in_memory(*data):
    return [Source(f"File {place}", data=one) for place, one in enumerate(data, 1)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["memory", "h5ad", "zarr"])
def test_colours_go_by_the_order_of_the_categories(kind, tmp_path):
    data = cells()
    data.uns["ranked_genes"] = {"names": np.rec.fromarrays([np.array(["CD3E"], dtype=object)], names="T")}
    sources = in_memory(data)
    if kind != "memory":
        getattr(data, f"write_{kind}")(tmp_path / f"cells.{kind}")
        sources = resolve_inputs(tmp_path / f"cells.{kind}")
    assert read_colours(sources, "type") == (WANTED, [])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_in_whole", [False, True])
def test_a_modality_s_colours_are_found_under_either_name(is_in_whole, tmp_path):
    rna = cells(None if is_in_whole else STORED)
    whole = {"obs": rna.obs[[]], "uns": {"rna:type_colors": STORED} if is_in_whole else {}}
    with h5py.File(tmp_path / "cells.h5mu", "w") as file:
        for key, part in (*whole.items(), ("mod", {"rna": rna})):
            anndata.io.write_elem(file, key, part)
    data = type("MuData", (SimpleNamespace,), {"obs": None})(**whole, mod={"rna": rna})
    for sources in (in_memory(data), resolve_inputs(tmp_path / "cells.h5mu")):
        for column in ("type", "rna:type"):
            assert read_colours(sources, column) == (WANTED, [])


@pytest.mark.parametrize(
    ("stored", "fault"),
    [
        (STORED[:3], "has 3 colours for 4 labels"),
        ([*STORED, "red"], "has 5 colours for 4 labels"),
        ([*STORED[:3], "reddish"], "has 'reddish', which is not a colour"),
        ([*STORED[:3], "none"], "has 'none', which is not a colour"),
        ([1, 2, 3, 4], "has '1', which is not a colour"),
        ("blue", "is not a list of colours"),
        ({"T": "red"}, "is not a list of colours"),
    ],
)
def test_colours_that_do_not_fit_are_left_with_a_note(stored, fault, tmp_path):
    cells(stored).write_h5ad(tmp_path / "cells.h5ad")
    for sources in (in_memory(cells(stored)), resolve_inputs(tmp_path / "cells.h5ad")):
        colours, [note] = read_colours(sources, "type")
        assert colours == {} and f"uns['type_colors'] {fault}" in note


@pytest.mark.system
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", ["h5ad", "zarr"])
def test_a_rerun_sees_a_change_of_colours_alone(kind, tmp_path):
    path = tmp_path / f"cells.{kind}"
    found = []
    for colours in (STORED, STORED, STORED[::-1]):
        getattr(cells(colours), f"write_{kind}")(path)
        found.append(stamps(resolve_inputs(path)))
    assert found[0] == found[1] != found[2]


def test_a_damaged_uns_does_not_stop_the_analysis(tmp_path):
    cells().write_h5ad(tmp_path / "cells.h5ad")
    with h5py.File(tmp_path / "cells.h5ad", "a") as file:
        file["uns/gone"] = h5py.SoftLink("/nowhere")
    colours, [note] = read_colours(resolve_inputs(tmp_path / "cells.h5ad"), "type")
    assert colours == {} and "`uns` cannot be read" in note


def test_numbers_are_spelled_as_the_cells_labels_are():
    data = cells(np.eye(3), ["2.0", "0.0", "1.0"], ["0.0", "1.0", "2.0"])
    assert read_colours(in_memory(data), "type")[0] == {"2": "#ff0000", "0": "#00ff00", "1": "#0000ff"}


def test_files_that_were_coloured_apart_never_give_two_types_one_colour():
    first = cells(["red", "blue"], ["B", "T"], "BTT")
    second = cells(["red", "green", "black"], ["A", "B", "C"], "ABC")
    colours, [note] = read_colours(in_memory(first, cells(None), second), "type")
    assert colours == {"B": "#ff0000", "T": "#0000ff", "C": "#000000"} and note.startswith("File 3")
    assert read_colours(in_memory(first, first), "type")[1] == []
