"""Catch cells that would be counted twice: a copy of a file, or an atlas listed beside one of its subsets."""

import filecmp
from collections import defaultdict
from collections.abc import Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.reshape.tally import Cells
from glmmcore.reading.sources import Source


def check_repeats(sources: Sequence[Source], cells_by_file: Sequence[Cells]) -> tuple[str, ...]:
    """A warning for each pair of AnnData inputs in which most of the smaller one's barcodes are in the other.

    A file that is an exact copy of another is refused. Remote inputs are not compared.
    """
    if len(sources) < 2:
        return ()
    barcodes: dict[int, np.ndarray] = {}  # by the input's position, so that each is read once
    warnings = []
    for i, j in _pairs_with_a_common_row(sources, cells_by_file):
        first, second = sources[i], sources[j]
        if first.sheet == second.sheet and filecmp.cmp(first.location, second.location, shallow=False):
            raise DataError(f"{second.name} is a copy of {first.name}: its cells would be counted twice.")
        if not (is_anndata(first) and is_anndata(second)):
            continue
        for position in (i, j):
            if position not in barcodes:
                barcodes[position] = _barcode_hashes(sources[position])
        smaller, larger = sorted((barcodes[i], barcodes[j]), key=len)
        n_shared = _count_shared(smaller, larger)
        # Separate libraries share a few barcodes by chance, never most.
        if n_shared > len(smaller) / 2:
            warnings.append(
                f"{first.name} and {second.name} share {n_shared:,} cell barcodes, and donors too. "
                "If one is a subset of the other, those cells are counted twice: list only one."
            )
    return tuple(warnings)


def _pairs_with_a_common_row(
    sources: Sequence[Source], cells_by_file: Sequence[Cells]
) -> list[tuple[int, int]]:
    """The pairs of local inputs, by position, that share a row of donor, cell type and other categories.

    Only those can share cells, so the others need not be compared.
    """
    files_by_row = defaultdict(list)
    for position, cells in enumerate(cells_by_file):
        if sources[position].is_remote:
            continue
        categorical = cells.table.select_dtypes("category")
        if categorical.size:
            for row_hash in pd.util.hash_pandas_object(categorical, index=False).unique():
                files_by_row[row_hash].append(position)
    file_groups = set(map(tuple, files_by_row.values()))
    return sorted({pair for group in file_groups for pair in combinations(group, 2)})


def _barcode_hashes(source: Source) -> np.ndarray:
    """The sorted hashes of the cells' names. Empty if the names are only row numbers."""
    hashes = [np.empty(0, dtype=np.uint64)]
    with open_store(source) as store:
        for names in read_names(store.part("obs")):
            if all(name.isdigit() for name in names[:100]):
                break
            hashes.append(pd.util.hash_array(names, categorize=False))
    return np.sort(np.concatenate(hashes))


def _count_shared(smaller: np.ndarray, larger: np.ndarray) -> int:
    """How many values of one sorted array are in the other."""
    positions = np.searchsorted(larger, smaller) % max(len(larger), 1)  # one past the end wraps round
    return int((larger[positions] == smaller).sum())
