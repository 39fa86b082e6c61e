"""Open an AnnData store (h5ad or zarr, local or remote), and find its parts in any version of the format.

A "node" is a group or an array inside the store. h5py and zarr give those the same interface.
"""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import hdf5plugin  # noqa: F401 - lets HDF5 decompress zstd, Blosc and LZ4

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import detect_format, zarr_root
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.read_errors import explain_read_errors
from glmmcore.reading.sources import Source

# HDF5 and zarr stores that are not AnnData: a top-level name that gives each away, and what to say of it.
OTHER_STORES = {
    "col_attrs": "a loom file: convert it with anndata.io.read_loom, or save its cell metadata as CSV",
    "meta.data": "an h5Seurat file: convert it with SeuratDisk's Convert, or save its meta.data as CSV",
    "matrix": "a 10x matrix, which has no donors or cell types: label the cells and save them as h5ad",
    "tables": "a SpatialData store: give the path of one of the AnnData stores in its folder `tables`",
}


@dataclass(frozen=True)
class Store:
    """An open AnnData or MuData, or one modality of a MuData."""

    root: Any  # an h5py or zarr group
    name: str  # of the input, for messages
    format: str  # "h5ad", "zarr", or the class of a converted R object
    size: int | None  # in bytes. None for a folder
    version: str | None = None  # of a remote file
    no_counts: str | None = None  # why a converted R object has no counts, and the remedy

    @property
    def file_info(self) -> dict[str, Any]:
        """What the report says of the file."""
        return {"format": self.format, "bytes": self.size, "version": self.version}

    @property
    def has_matrix(self) -> bool:
        """Whether it has an `X`."""
        return has_matrix_at(self.root, "X")

    def part(self, name: str) -> "StoredFrame":
        """The table of cells ("obs") or of genes ("var"). A store that lacks it is refused."""
        if name in self.root:
            return StoredFrame(self, self.root[name])
        description = next((text for key, text in OTHER_STORES.items() if key in self.root), None)
        advice = f"It is {description}." if description else "Convert it to h5ad first."
        raise DataError(f"{self.name} is not an AnnData file: it has no `{name}`. {advice}")

    def modalities(self) -> dict[str, "Store"]:
        """The AnnData stores inside a MuData. Empty for an AnnData."""
        return {key: replace(self, root=node) for key, node in self.members("mod").items()}

    def members(self, name: str) -> dict[str, Any]:
        """The nodes of a mapping such as `obsm`, `layers` or `uns`, by key. Empty if it is absent."""
        node = self.root.get(name)
        if node is None:
            return {}
        if is_array(node):  # before anndata 0.7: a structured array, with a field for each key
            return {field: _read_field(node, field) for field in node.dtype.names or ()}
        if (
            node.attrs.get("encoding-version") == "0.2.0"
        ):  # from anndata 0.14: numbered, with keys listed apart
            keys = _listed_names(node, "dict", "keys")
            return {key: node[f"item_{position}"] for position, key in enumerate(keys)}
        return {key: node[key] for key in node}


class ColumnNodes(NamedTuple):
    """The stored arrays that make up one column."""

    values: Any  # the codes, if it is categorical
    mask: Any = None  # true where a value is missing, if it is of a nullable type
    categories: Any = None


class StoredFrame:
    """A stored data frame such as `obs`: its columns' names, and where each lies. No values are read."""

    def __init__(self, store: Store, node: Any) -> None:
        self.store = store
        self.node = node
        # `_keys` gives each column's key within the node, and `_index_key` that of the index.
        if is_array(node):  # before anndata 0.7: a structured array, whose first field is the index
            self._index_key, *names = node.dtype.names
            self._keys = {name: name for name in names}
            return
        version = _text_attribute(node, "encoding-version")
        if version == "0.3.0":  # columns are numbered, so that any text can be a name
            names = _listed_names(node, "df", "columns")
            name_of_key = {f"column_{position}": name for position, name in enumerate(names)}
            self._index_key = f"column_{node.attrs.get('df:index')}"
            self._keys = {name: key for key, name in name_of_key.items() if key != self._index_key}
        elif version in (None, "0.1.0", "0.2.0"):
            self._index_key = _text_attribute(node, "_index")
            self._keys = {name: name for name in _as_texts(node.attrs.get("column-order", ()))}
        else:
            raise DataError(f"{store.name} is in a newer AnnData format ({version}). Update glmmcore.")

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __len__(self) -> int:
        if not is_array(self.node) and "df:shape" in self.node.attrs:
            return int(self.node.attrs["df:shape"][0])
        return int(self.locate(None).values.shape[0])

    def locate(self, name: str | None) -> ColumnNodes:
        """The arrays of the named column or, for None, of the index."""
        key = self._index_key if name is None else self._keys[name]
        if is_array(self.node):  # before anndata 0.7, categories were kept in `uns`
            values = _read_field(self.node, key)
            return ColumnNodes(values, categories=self.store.members("uns").get(f"{key}_categories"))
        column = self.node[key]
        if is_array(column):
            reference = column.attrs.get("categories")  # anndata 0.7 points to them from an attribute
            return ColumnNodes(column, categories=None if reference is None else self.node[reference])
        if "codes" in column:
            return ColumnNodes(column["codes"], categories=column["categories"])
        if "mask" in column:
            return ColumnNodes(column["values"], mask=column["mask"])
        raise DataError(f"Column {name!r} of {self.store.name} does not hold one plain value a row.")


@contextmanager
def open_store(source: Source) -> Iterator[Store]:
    """Open the store for reading. Whatever goes wrong with the file meanwhile becomes a DataError."""
    with explain_read_errors(source.name), ExitStack() as stack:
        yield _open_remote(source, stack) if source.is_remote else _open_local(source, stack)


def _open_remote(source: Source, stack: ExitStack) -> Store:
    from glmmcore.reading.remote.ranges import open_remote  # requests is slow to import

    file = stack.enter_context(open_remote(source))
    root = stack.enter_context(h5py.File(file, "r"))
    return Store(root, source.name, "h5ad", file.size, file.version)


def _open_local(source: Source, stack: ExitStack) -> Store:
    """An h5ad file, a zarr store, or the h5ad copy of an R object. `stack` will close it."""
    path = Path(source.location)
    file_format = detect_format(source.location)
    if file_format == "r":
        converted = copy_of(source)
        root = stack.enter_context(h5py.File(converted.path, "r", locking=False))
        return Store(root, source.name, converted.kind, path.stat().st_size, no_counts=converted.no_counts)
    if file_format == "h5ad":
        root = stack.enter_context(h5py.File(path, "r", locking="best-effort"))
        return Store(root, source.name, "h5ad", path.stat().st_size)
    return _open_zarr(source, stack)


def _open_zarr(source: Source, stack: ExitStack) -> Store:
    """A zarr folder or zip. Consolidated metadata is ignored: it goes stale when a column is added later."""
    import zarr

    path = Path(source.location)
    if path.is_dir():
        return Store(zarr.open_group(path, mode="r", use_consolidated=False), source.name, "zarr", None)
    archive = zarr.storage.ZipStore(path, mode="r")
    root = zarr.open_group(archive, mode="r", path=zarr_root(source.location), use_consolidated=False)
    stack.callback(archive.close)
    return Store(root, source.name, "zarr", path.stat().st_size)


def is_array(node: Any) -> bool:
    """Whether the node is an array, and not a group."""
    return hasattr(node, "dtype")


def has_matrix_at(group: Any, key: str) -> bool:
    """Whether the key holds a sparse matrix (a group), or an array that is not an empty placeholder."""
    return key in group and bool(getattr(group[key], "shape", True))


def _read_field(records: Any, name: str) -> Any:
    """One field of a structured array. h5py can read it alone, while zarr reads all the fields."""
    return records[name] if isinstance(records, h5py.Dataset) else records[:][name]


def _listed_names(node: Any, prefix: str, name: str) -> list[str]:
    """The names of numbered members, which anndata 0.14 keeps in an attribute (zarr) or an array (HDF5)."""
    attribute = f"{prefix}:{name}"
    return _as_texts(node.attrs[attribute] if attribute in node.attrs else node[name][:])


def _text_attribute(node: Any, name: str) -> str | None:
    texts = _as_texts(node.attrs.get(name, ()))
    return texts[0] if texts else None


def _as_texts(value: Any) -> list[str]:
    """A list of strings, from any way that Python and R store text: a scalar, a list or nothing, or bytes."""
    if isinstance(value, h5py.Empty):
        return []
    texts = [value] if isinstance(value, str | bytes) else value
    return [text.decode(errors="replace") if isinstance(text, bytes) else str(text) for text in texts]
