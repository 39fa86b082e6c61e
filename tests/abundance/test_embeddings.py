"""Which embedding is taken, and what is done to expression where there is none. All data are simulated."""

import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
from scipy import sparse

from glmmcore.abundance.config import check_config
from glmmcore.abundance.neighbourhoods import cells as placing
from glmmcore.abundance.neighbourhoods import expression as expressing
from glmmcore.abundance.neighbourhoods.expression import Scale, expression_of, log_normalised_blocks, scale_of
from glmmcore.errors import DataError
from glmmcore.reading.embeddings import likeliest_embedding, read_embedding
from glmmcore.reading.sources import Source

RNG = np.random.default_rng(0)
CELLS = 600
PLACES = RNG.normal(size=(CELLS, 5)).astype(np.float32)
CLUSTERS = RNG.integers(9, size=(CELLS, 5))
COUNTS = RNG.negative_binomial(2, 2 / (2 + RNG.lognormal(0, 1.2, 120)), (CELLS, 120)).astype(float)
SHARES = COUNTS / COUNTS.sum(axis=1, keepdims=True)
OBS = pd.DataFrame({"donor": np.arange(CELLS) % 8, "group": np.arange(CELLS) % 2}).rename(index="c{}".format)


def in_memory(values=None, obs=OBS, **obsm):
    return Source("data", data=anndata.AnnData(values, obs, obsm=obsm))


def stored(source, tmp_path):
    source.data.write_h5ad(tmp_path / "cells.h5ad")
    return Source(str(tmp_path / "cells.h5ad"))


def columns(stem, values):
    return pd.DataFrame(values, OBS.index).add_prefix(stem)


@pytest.mark.parametrize("is_stored", [False, True])
def test_obsm_comes_first_and_only_fractions_are_components(tmp_path, is_stored):
    source = in_memory(
        obs=OBS.join(columns("harmony_", PLACES)),
        _scvi_extra_continuous_covs=columns("covariate", PLACES),
        scvi_codes=CLUSTERS,
        scvi_subclusters=columns("level", CLUSTERS + 0.1).astype(str).astype("category"),
        X_pca=PLACES,
    )
    assert likeliest_embedding(stored(source, tmp_path) if is_stored else source) == "X_pca"


@pytest.mark.parametrize("form", ["memory", "csv", "parquet"])
def test_clusters_at_several_resolutions_are_no_embedding(tmp_path, form):
    table = columns("integrated_snn_res.0.", CLUSTERS).join(columns("PC", PLACES))
    source = Source("data", data=table)
    if form != "memory":
        getattr(table, f"to_{form}")(tmp_path / "cells")
        source = Source(str(tmp_path / "cells"))
    assert likeliest_embedding(source) == [f"PC{axis}" for axis in range(5)]


def test_a_view_is_dense_and_a_member_with_no_shape_is_passed_over():
    class Ragged:  # as an awkward array
        pass

    class Data:
        obs = OBS

        def __init__(self):
            self.obsm = {"airr": Ragged(), "X_pca": PLACES}

    assert likeliest_embedding(Source("data", data=Data())) == "X_pca"
    is_kept = np.arange(CELLS) % 3 > 0
    view = Source("data", data=in_memory(X_pca=PLACES).data[is_kept])
    assert np.array_equal(read_embedding(view, "X_pca"), PLACES[is_kept])


def test_a_modalitys_embedding_follows_its_cells_by_name(tmp_path):
    order = np.arange(CELLS)[:0:-1]  # reversed, and without the first cell
    with h5py.File(tmp_path / "cells.h5mu", "w") as file:
        anndata.io.write_elem(file, "obs", OBS)
        modalities = {"adt": in_memory().data, "rna": in_memory(X_pca=PLACES).data[order].copy()}
        anndata.io.write_elem(file, "mod", modalities)
    source = Source(str(tmp_path / "cells.h5mu"))
    assert likeliest_embedding(source) == "rna:X_pca"
    for key in ("rna:X_pca", "X_pca"):
        places = read_embedding(source, key)
        assert np.isnan(places[0]).all() and np.array_equal(places[1:], PLACES[1:])


@pytest.mark.parametrize(
    "values", [COUNTS, 1e6 * SHARES, SHARES, 0.93 * COUNTS], ids=["whole", "TPM", "shares", "fractional"]
)
def test_counts_in_any_unit_are_normalised_and_logged(values):
    with expression_of(in_memory(values)) as expression:
        [(_, _, block)] = log_normalised_blocks(expression)
    np.testing.assert_allclose(block.toarray(), np.log1p(1e4 * SHARES))


@pytest.mark.parametrize(
    ("values", "scale"),
    [(np.log2(1 + 1e6 * SHARES), Scale.LOGGED), (COUNTS - COUNTS.mean(axis=0), Scale.CENTRED)],
)
def test_logged_and_centred_values_stay_as_they_are(values, scale, monkeypatch):
    monkeypatch.setattr(expressing, "VARIABLE_GENES", 30)
    with expression_of(in_memory(values)) as expression:
        assert scale_of(expression) is scale
        chosen = expressing.variable_genes(expression, np.ones(CELLS, dtype=bool))
        kept = expressing.variable_values(expression, np.ones(CELLS, dtype=bool))
    assert np.array_equal(kept, values[:, chosen].astype(np.float32))


@pytest.mark.parametrize("layout", [sparse.csr_matrix, sparse.csc_matrix])
def test_the_variable_genes_are_scanpys(tmp_path, monkeypatch, layout):
    import scanpy

    monkeypatch.setattr(expressing, "VARIABLE_GENES", 30)
    monkeypatch.setattr("glmmcore.reading.annotated.matrix.BLOCK_VALUES", 10_000)
    is_kept = np.arange(CELLS) % 3 > 0
    theirs = anndata.AnnData(np.log1p(1e4 * SHARES[is_kept]))
    scanpy.pp.highly_variable_genes(theirs, n_top_genes=30)
    scores = theirs.var["dispersions_norm"]
    with expression_of(stored(in_memory(layout(COUNTS)), tmp_path)) as expression:
        chosen = expressing.variable_genes(expression, is_kept)
        values = expressing.variable_values(expression, is_kept)
    # By their scores, since genes tie: the higher of any two that are alone in a bin has 1/√2.
    np.testing.assert_allclose(np.sort(scores.iloc[chosen]), np.sort(scores.nlargest(30)), rtol=1e-6)
    np.testing.assert_allclose(values, theirs.X[:, chosen], rtol=1e-6)


def test_the_limit_on_computed_components_counts_the_cells_after_the_filters(monkeypatch):
    monkeypatch.setattr(placing, "MAX_CELLS_FOR_COMPONENTS", 500)
    keys = {"donor": "donor", "covariates": "group", "neighbourhoods": True}
    with pytest.raises(DataError, match="600 cells left after any filters"):
        placing.place_cells([in_memory(COUNTS)], check_config(keys, required=()))
    keys["filters"] = {"column": "donor", "drop": ["0", "1"]}
    assert placing.place_cells([in_memory(COUNTS)], check_config(keys, required=())).coordinates.shape == (
        450,
        30,
    )
