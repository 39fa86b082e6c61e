"""Catch cells that come in twice: a copy of a file, or an atlas listed beside one of its subsets."""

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


def check_repeats(sources: Sequence[Source], parts: Sequence[Cells]) -> tuple[str, ...]:
    """Refuse a copy, and warn of an overlap. Only files that have a row in common are compared."""
    if len(sources) < 2:
        return ()
    holders = defaultdict(list)
    for i, part in enumerate(parts):
        if not sources[i].is_remote:
            groups = part.table.select_dtypes("category")
            for row in pd.util.hash_pandas_object(groups, index=False).unique() if groups.size else ():
                holders[row].append(i)
    pairs = {pair for files in set(map(tuple, holders.values())) for pair in combinations(files, 2)}
    barcodes: dict[int, np.ndarray] = {}
    warnings = []
    for i, j in sorted(pairs):
        first, second = sources[i], sources[j]
        if first.sheet == second.sheet and filecmp.cmp(first.location, second.location, shallow=False):
            raise DataError(f"{second.name} is a copy of {first.name}: its cells would be counted twice.")
        if is_anndata(first) and is_anndata(second):
            barcodes.update({k: _barcodes(sources[k]) for k in (i, j) if k not in barcodes})
            fewer, more = sorted((barcodes[i], barcodes[j]), key=len)
            shared = int((more[np.searchsorted(more, fewer) % max(len(more), 1)] == fewer).sum())
            # Separate libraries share a few barcodes by chance, never most.
            if shared > len(fewer) / 2:
                warnings.append(
                    f"{first.name} and {second.name} share {shared:,} cell barcodes, and donors too. "
                    "If one is a subset of the other, those cells are counted twice: list only one."
                )
    return tuple(warnings)


def _barcodes(source: Source) -> np.ndarray:
    """Sorted hashes of the cells' names, or none if the names are only row numbers."""
    hashes = [np.empty(0, dtype=np.uint64)]
    with open_store(source) as store:
        for names in read_names(store.part("obs")):
            if all(name.isdigit() for name in names[:100]):
                break
            hashes.append(pd.util.hash_array(names, categorize=False))
    return np.sort(np.concatenate(hashes))
