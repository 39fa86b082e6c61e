"""Label every input's cells, and say how."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetWriter

from glmmcore.abundance.markers.genes import DEFAULT_SETS, ENSEMBL_IDS, Genes
from glmmcore.abundance.markers.scores import best_set
from glmmcore.errors import ConfigError, DataError
from glmmcore.files import atomic
from glmmcore.reading.annotated.matrix import find_counts
from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import Store, open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed

UNASSIGNED = "unassigned"
LIMITS = {"min_counts": 500, "min_genes": 200, "max_mitochondrial": 0.2}
PANEL_GENES = 5_000  # a file with fewer holds only part of each cell's counts
PANEL_LIMITS = {**LIMITS, "min_counts": 50, "min_genes": 20}
SCHEMA = pa.schema(
    [
        *((name, pa.string()) for name in ("file", "cell", "label", "failed")),
        *((name, pa.float64()) for name in ("counts", "genes", "mitochondrial")),
    ],
    metadata={"glmmcore_format": "1"},
)


def label_cells(sources: Sequence[Source], settings: object, destination: str | Path) -> dict[str, Any]:
    """Write a Parquet file with a row a cell. Returns "notes" and "warnings" for the report."""
    options = {k: v for k, v in settings.items() if v is not None} if isinstance(settings, Mapping) else {}
    sets = _sets(options.get("sets", DEFAULT_SETS))
    for source in sources:
        if source.is_remote or not is_anndata(source):
            raise DataError(
                f"`markers` needs h5ad or zarr files, or Seurat or SingleCellExperiment objects, on this "
                f"machine, and {source.name} is not one."
            )
    if repeated := [name for name, times in Counter(source.name for source in sources).items() if times > 1]:
        raise DataError(
            f"`markers` can label only one object of {repeated[0]}. Save each in a file of its own."
        )
    remarks: dict[tuple[str, str], list[str]] = {}
    labels: Counter[str] = Counter()
    failures: Counter[str] = Counter()
    with atomic(destination) as temporary, ParquetWriter(temporary, SCHEMA) as writer:
        for source in sources:
            for cells in _label_file(source, sets, options, remarks):
                writer.write_table(pa.Table.from_pandas(cells, SCHEMA, preserve_index=False))
                labels.update(cells["label"].dropna())
                failures.update(cells["failed"].dropna())
        if not labels:
            raise DataError(
                f"No cell passed quality control ({_tally(failures)}). Ease those under `markers`."
            )
    summary = _summary(sets, labels, failures)
    for (kind, remark), files in remarks.items():
        summary[kind].append(f"{listed(files, 3)}: {remark}")
    return summary


def check_defaults(source: Source) -> None:
    """Refuse a file that the default settings could not label, without reading its whole matrix."""
    with open_store(source) as store:
        genes = Genes(find_counts(store, None).var)
        _members(store, _sets(DEFAULT_SETS), [gene for gene in ENSEMBL_IDS if genes.find(gene)])


def _sets(given: Mapping[str, Sequence[str]] | Mapping[str, Mapping[str, str]]) -> dict[str, list[str]]:
    if not given or any(isinstance(genes, str) or not genes for genes in given.values()):
        raise ConfigError("markers.sets gives each label a list of genes, as in {B: [MS4A1, CD79A]}.")
    if UNASSIGNED in given:
        raise ConfigError(f"markers.sets cannot use the label {UNASSIGNED!r}, which unclear cells get.")
    return {str(label): list(dict.fromkeys(map(str, genes))) for label, genes in given.items()}


def _label_file(
    source: Source,
    sets: dict[str, list[str]],
    options: dict[str, Any],
    remarks: dict[tuple[str, str], list[str]],
) -> Iterator[pd.DataFrame]:
    from glmmcore.abundance.markers.quality import measure_cells  # scanpy takes seconds to import

    def remark(kind: str, text: str) -> None:
        remarks.setdefault((kind, text), []).append(source.name)

    with open_store(source) as store:
        matrix = find_counts(store, options.get("layer"))
        genes = Genes(matrix.var)
        positions = {gene: genes.find(gene) for markers in sets.values() for gene in markers}
        members = _members(store, sets, [gene for gene in positions if positions[gene]])
        defaults = LIMITS if matrix.shape[1] >= PANEL_GENES else PANEL_LIMITS
        limits = {name: options.get(name, default) for name, default in defaults.items()}
        remark(
            "notes",
            f"counts were taken from {matrix.name!r}. A cell needed {limits['min_counts']} counts, "
            f"{limits['min_genes']} genes and at most {limits['max_mitochondrial']:.0%} mitochondrial.",
        )
        if absent := [gene for gene in positions if not positions[gene]]:
            remark("warnings", f"markers not found, and so not used: {listed(absent, 30)}.")
        if not genes.mitochondrial():
            remark("warnings", "no mitochondrial genes were found, so their share was not checked.")
        barcodes = pa.chunked_array(map(pa.array, read_names(store.part("obs"))), pa.string())
        names = np.array([*sets, UNASSIGNED], dtype=object)
        start = 0
        for cells, counts in measure_cells(
            matrix, genes.mitochondrial(), list(filter(None, positions.values()))
        ):
            cells["mitochondrial"] /= cells["counts"].where(cells["counts"] > 0, 1)
            failed = np.full(len(cells), None)
            failed[cells["mitochondrial"] > limits["max_mitochondrial"]] = "max_mitochondrial"
            failed[cells["genes"] < limits["min_genes"]] = "min_genes"
            failed[cells["counts"] < limits["min_counts"]] = "min_counts"
            label = names[best_set(counts, cells["counts"].to_numpy(), members)]
            label[pd.notna(failed)] = None
            cell = barcodes[start : start + len(cells)].to_pylist()
            yield cells.assign(file=source.name, cell=cell, label=label, failed=failed)
            start += len(cells)


def _members(store: Store, sets: dict[str, list[str]], found: list[str]) -> np.ndarray:
    for label, markers in sets.items():
        if not set(markers) & set(found):
            raise DataError(
                f"{store.name} has none of the markers for {label!r} ({listed(markers)}). "
                "Under `markers`, give `sets` of genes that it has, named as its `var` names them."
            )
    return np.array([[gene in markers for markers in sets.values()] for gene in found], dtype=float)


def _summary(sets: dict[str, list[str]], labels: Counter[str], failures: Counter[str]) -> dict[str, Any]:
    markers = "; ".join(f"{label}: {', '.join(genes)}" for label, genes in sets.items())
    passed, failed = labels.total(), failures.total()
    notes = [
        f"Cell labels are marker-based, not curated ({markers}).",
        f"{passed:,} of {passed + failed:,} cells passed quality control ({_tally(labels)}). "
        "Unassigned cells count in each donor's total.",
        *([f"Cells that failed, by the first limit broken: {_tally(failures)}."] if failed else []),
    ]
    warnings = []
    if failed > passed / 2:
        warnings.append(
            f"{failed / (passed + failed):.0%} of cells failed quality control. Check its limits."
        )
    if labels[UNASSIGNED] > passed / 4:
        warnings.append(f"{labels[UNASSIGNED] / passed:.0%} of cells are unassigned. Check the marker sets.")
    return {"notes": notes, "warnings": warnings}


def _tally(counts: Counter[str]) -> str:
    return "; ".join(f"{name} {count:,}" for name, count in sorted(counts.items()))
