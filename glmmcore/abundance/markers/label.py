"""Labels the cells of every input by their marker genes, and writes notes on it for the report."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow.parquet import ParquetWriter

from glmmcore.abundance.markers.genes import DEFAULT_SETS, ENSEMBL_IDS, GeneIndex
from glmmcore.abundance.markers.scores import best_set
from glmmcore.errors import ConfigError, DataError
from glmmcore.files import atomic
from glmmcore.reading.annotated.matrix import find_counts
from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import Store, open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed

UNASSIGNED = "unassigned"  # the label of a cell that passes quality control, but has no clear best set

# The default limits of quality control. They are common rules of thumb, and a config can set each of them.
QC_LIMITS = {"min_counts": 500, "min_genes": 200, "max_mitochondrial": 0.2}
# A file with fewer genes than this is taken for a targeted panel. It holds only part of each cell's
# counts, and so gets lower limits.
PANEL_GENES = 5_000
PANEL_QC_LIMITS = {**QC_LIMITS, "min_counts": 50, "min_genes": 20}

LABELS_SCHEMA = pa.schema(
    [
        ("file", pa.string()),
        ("cell", pa.string()),  # the cell's barcode
        ("label", pa.string()),  # missing if the cell failed quality control
        ("failed", pa.string()),  # the first limit that it broke, if any
        ("counts", pa.float64()),  # its total over all genes
        ("genes", pa.float64()),  # the number of genes that it expresses
        ("mitochondrial", pa.float64()),  # as a share of its counts
    ],
    metadata={"glmmcore_format": "1"},
)


@dataclass
class _FileMessages:
    """The notes and the warnings about single files. Each maps a message to the files that it concerns."""

    notes: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    warnings: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))


def label_cells(sources: Sequence[Source], settings: object, destination: str | Path) -> dict[str, Any]:
    """Write a Parquet file with a row for each cell, and return "notes" and "warnings" for the report.

    `settings` is the config's `markers`: a mapping, or True for the defaults.
    """
    options = {}
    if isinstance(settings, Mapping):
        options = {key: value for key, value in settings.items() if value is not None}
    sets = _checked_sets(options.get("sets", DEFAULT_SETS))
    _check_sources(sources)

    messages = _FileMessages()
    label_counts: Counter[str] = Counter()
    failure_counts: Counter[str] = Counter()
    with atomic(destination) as temporary, ParquetWriter(temporary, LABELS_SCHEMA) as writer:
        for source in sources:
            for cells in _label_file(source, sets, options, messages):
                writer.write_table(pa.Table.from_pandas(cells, LABELS_SCHEMA, preserve_index=False))
                label_counts.update(cells["label"].dropna())
                failure_counts.update(cells["failed"].dropna())
        if not label_counts:
            raise DataError(
                f"No cell passed quality control ({_format_counts(failure_counts)}). "
                "Ease those under `markers`."
            )
    return {
        "notes": _overall_notes(sets, label_counts, failure_counts) + _with_file_names(messages.notes),
        "warnings": _overall_warnings(label_counts, failure_counts) + _with_file_names(messages.warnings),
    }


def check_defaults(source: Source) -> None:
    """Refuse a file that has no counts, or that lacks all the markers of one of the default sets.

    It does not read the whole matrix.
    """
    with open_store(source) as store:
        genes = GeneIndex(find_counts(store, None).var)
        present = [gene for gene in ENSEMBL_IDS if genes.find(gene)]
        _check_every_set_is_present(store, _checked_sets(DEFAULT_SETS), present)


def _checked_sets(
    sets: Mapping[str, Sequence[str]] | Mapping[str, Mapping[str, str]],
) -> dict[str, list[str]]:
    """The marker sets as a list of distinct genes for each label."""
    if not sets or any(isinstance(genes, str) or not genes for genes in sets.values()):
        raise ConfigError("markers.sets gives each label a list of genes, as in {B: [MS4A1, CD79A]}.")
    if UNASSIGNED in sets:
        raise ConfigError(f"markers.sets cannot use the label {UNASSIGNED!r}, which unclear cells get.")
    return {str(label): list(dict.fromkeys(map(str, genes))) for label, genes in sets.items()}


def _check_sources(sources: Sequence[Source]) -> None:
    """Refuse an input that is not a local file with expression, or that shares its name with another."""
    for source in sources:
        if source.is_remote or not is_anndata(source):
            raise DataError(
                f"`markers` needs h5ad or zarr files, or Seurat or SingleCellExperiment objects, on this "
                f"machine, and {source.name} is not one."
            )
    for name, count in Counter(source.name for source in sources).items():
        if count > 1:
            raise DataError(f"`markers` can label only one object of {name}. Save each in a file of its own.")


def _check_every_set_is_present(store: Store, sets: dict[str, list[str]], present: list[str]) -> None:
    """Refuse a file in which some set has none of its markers among the genes that are `present`."""
    for label, markers in sets.items():
        if set(markers).isdisjoint(present):
            raise DataError(
                f"{store.name} has none of the markers for {label!r} ({listed(markers)}). "
                "Under `markers`, give `sets` of genes that it has, named as its `var` names them."
            )


def _label_file(
    source: Source, sets: dict[str, list[str]], options: dict[str, Any], messages: _FileMessages
) -> Iterator[pd.DataFrame]:
    """One file's cells in chunks, with the columns of `LABELS_SCHEMA`. It adds to the `messages`."""
    from glmmcore.abundance.markers.quality import measure_cells  # scanpy takes seconds to import

    with open_store(source) as store:
        matrix = find_counts(store, options.get("layer"))
        genes = GeneIndex(matrix.var)
        mitochondrial = genes.mitochondrial()
        positions = {gene: genes.find(gene) for markers in sets.values() for gene in markers}
        present = [gene for gene in positions if positions[gene]]
        absent = [gene for gene in positions if not positions[gene]]
        _check_every_set_is_present(store, sets, present)
        membership = np.array(
            [[gene in markers for markers in sets.values()] for gene in present], dtype=float
        )
        defaults = QC_LIMITS if matrix.shape[1] >= PANEL_GENES else PANEL_QC_LIMITS
        limits = {name: options.get(name, default) for name, default in defaults.items()}

        note = (
            f"counts were taken from {matrix.name!r}. A cell needed {limits['min_counts']} counts, "
            f"{limits['min_genes']} genes and at most {limits['max_mitochondrial']:.0%} mitochondrial."
        )
        messages.notes[note].append(source.name)
        if absent:
            warning = f"markers not found, and so not used: {listed(absent, 30)}."
            messages.warnings[warning].append(source.name)
        if not mitochondrial:
            warning = "no mitochondrial genes were found, so their share was not checked."
            messages.warnings[warning].append(source.name)

        barcodes = pa.chunked_array(map(pa.array, read_names(store.part("obs"))), pa.string())
        label_names = np.array([*sets, UNASSIGNED], dtype=object)  # so that the index −1 is unassigned
        marker_positions = [positions[gene] for gene in present]
        start = 0
        for cells, marker_counts in measure_cells(matrix, mitochondrial, marker_positions):
            cells["mitochondrial"] /= cells["counts"].where(cells["counts"] > 0, 1)
            failed = _first_limit_broken(cells, limits)
            labels = label_names[best_set(marker_counts, cells["counts"].to_numpy(), membership)]
            labels[pd.notna(failed)] = None
            end = start + len(cells)
            yield cells.assign(
                file=source.name, cell=barcodes[start:end].to_pylist(), label=labels, failed=failed
            )
            start = end


def _first_limit_broken(cells: pd.DataFrame, limits: dict[str, float]) -> np.ndarray:
    """For each cell, the name of the first limit of quality control that it breaks, or None."""
    failed = np.full(len(cells), None)
    # From last to first, so that an earlier limit overwrites a later one.
    failed[cells["mitochondrial"] > limits["max_mitochondrial"]] = "max_mitochondrial"
    failed[cells["genes"] < limits["min_genes"]] = "min_genes"
    failed[cells["counts"] < limits["min_counts"]] = "min_counts"
    return failed


def _overall_notes(
    sets: dict[str, list[str]], label_counts: Counter[str], failure_counts: Counter[str]
) -> list[str]:
    """The notes on all the files together: the marker sets, and what became of the cells."""
    markers = "; ".join(f"{label}: {', '.join(genes)}" for label, genes in sets.items())
    passed = label_counts.total()
    failed = failure_counts.total()
    notes = [
        f"Cell labels are marker-based, not curated ({markers}).",
        f"{passed:,} of {passed + failed:,} cells passed quality control ({_format_counts(label_counts)}). "
        "Unassigned cells count in each donor's total.",
    ]
    if failed:
        notes.append(f"Cells that failed, by the first limit broken: {_format_counts(failure_counts)}.")
    return notes


def _overall_warnings(label_counts: Counter[str], failure_counts: Counter[str]) -> list[str]:
    """A warning if over a third of all cells failed, and one if over a quarter of the rest are unassigned."""
    passed = label_counts.total()
    failed = failure_counts.total()
    unassigned = label_counts[UNASSIGNED]
    warnings = []
    if failed > passed / 2:
        warnings.append(
            f"{failed / (passed + failed):.0%} of cells failed quality control. Check its limits."
        )
    if unassigned > passed / 4:
        warnings.append(f"{unassigned / passed:.0%} of cells are unassigned. Check the marker sets.")
    return warnings


def _with_file_names(files_by_message: dict[str, list[str]]) -> list[str]:
    """Each message, preceded by the names of the files that it concerns."""
    return [f"{listed(files, 3)}: {message}" for message, files in files_by_message.items()]


def _format_counts(counts: Counter[str]) -> str:
    """Counts by name in alphabetical order, such as "B 120; T 1,050"."""
    return "; ".join(f"{name} {count:,}" for name, count in sorted(counts.items()))
