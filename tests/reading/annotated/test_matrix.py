import anndata as ad
import numpy as np
import pytest

from glmmcore.errors import DataError
from glmmcore.reading.annotated.matrix import find_counts
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.sources import Source


def test_two_layers_of_whole_numbers_are_offered_as_a_choice(tmp_path):
    counts = np.arange(6.0).reshape(3, 2)
    data = ad.AnnData(np.log1p(counts), layers={"spliced": counts, "unspliced": counts})
    data.write_h5ad(tmp_path / "cells.h5ad")
    with open_store(Source(str(tmp_path / "cells.h5ad"))) as store:
        with pytest.raises(DataError, match=r"'spliced', 'unspliced' of .* could each be its raw counts"):
            find_counts(store, None)
        assert find_counts(store, "spliced").name == "spliced"
