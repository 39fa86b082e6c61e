"""Open an AnnData store, local or remote, and find its parts in any generation of the format."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import h5py
import hdf5plugin  # noqa: F401 - teaches HDF5 to unpack zstd, Blosc and LZ4

from glmmcore.errors import DataError
from glmmcore.reading.formats.detection import detect_format, plain_faults, zarr_root
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source

# By a member that only they have.
OTHER_LAYOUTS = {
    "col_attrs": "a loom file: convert it with anndata.io.read_loom, or save its cell metadata as CSV",
    "meta.data": "an h5Seurat file: convert it with SeuratDisk's Convert, or save its meta.data as CSV",
    "matrix": "a 10x matrix, which has no donors or cell types: label the cells and save them as h5ad",
    "tables": "a SpatialData store: give the path of one of the AnnData stores in its folder `tables`",
}


@dataclass(frozen=True)
class Store:
    root: Any  # an h5py or zarr group: the two are used alike
    name: str
    format: str
    size: int | None
    version: str | None = None
    no_counts: str | None = None  # why an R object has none, and the remedy

    @property
    def record(self) -> dict[str, Any]:
        return {"format": self.format, "bytes": self.size, "version": self.version}

    @property
    def has_matrix(self) -> bool:
        return "X" in self.root and bool(getattr(self.root["X"], "shape", True))

    def part(self, name: str) -> "Annotations":
        """The table of cells ("obs") or of genes ("var")."""
        if name in self.root:
            return Annotations(self, self.root[name])
        kind = next((kind for key, kind in OTHER_LAYOUTS.items() if key in self.root), None)
        advice = f"It is {kind}." if kind else "Convert it to h5ad first."
        raise DataError(f"{self.name} is not an AnnData file: it has no `{name}`. {advice}")

    def modalities(self) -> dict[str, "Store"]:
        """The AnnData stores inside a MuData."""
        return {key: replace(self, root=node) for key, node in self.members("mod").items()}

    def members(self, name: str) -> dict[str, Any]:
        """The named arrays of `obsm`, `layers` or `uns`."""
        node = self.root.get(name)
        if node is None:
            return {}
        if is_array(node):  # before anndata 0.7: one record a cell
            return {field: _field(node, field) for field in node.dtype.names or ()}
        if node.attrs.get("encoding-version") == "0.2.0":  # from anndata 0.14: names are kept apart
            return {key: node[f"item_{i}"] for i, key in enumerate(_listed(node, "dict", "keys"))}
        return {key: node[key] for key in node}


class Annotations:
    """The names of a table's columns, and where each is stored. No values are read."""

    def __init__(self, store: Store, node: Any) -> None:
        self.store, self.node = store, node
        version = None if is_array(node) else _attribute(node, "encoding-version")
        if is_array(node):  # before anndata 0.7: one record a row, the index first
            self._index, *names = node.dtype.names
            self._keys = {name: name for name in names}
        elif version == "0.3.0":  # columns are numbered, so that any text can be a name
            numbered = {f"column_{i}": name for i, name in enumerate(_listed(node, "df", "columns"))}
            self._index = f"column_{node.attrs.get('df:index')}"
            self._keys = {name: key for key, name in numbered.items() if key != self._index}
        elif version in (None, "0.1.0", "0.2.0"):
            self._index = _attribute(node, "_index")
            self._keys = {name: name for name in _texts(node.attrs.get("column-order", ()))}
        else:
            raise DataError(f"{store.name} is in a newer AnnData format ({version}). Update glmmcore.")

    @property
    def names(self) -> list[str]:
        return list(self._keys)

    def __len__(self) -> int:
        if not is_array(self.node) and "df:shape" in self.node.attrs:
            return int(self.node.attrs["df:shape"][0])
        return int(self.locate(None)[0].shape[0])

    def locate(self, name: str | None) -> tuple[Any, Any, Any]:
        """The values, mask and categories of a column (None: the index). The last two may be None."""
        key = self._index if name is None else self._keys[name]
        if is_array(self.node):
            return _field(self.node, key), None, self.store.members("uns").get(f"{key}_categories")
        column = self.node[key]
        if is_array(column):  # anndata 0.7 refers to the categories from an attribute
            reference = column.attrs.get("categories")
            return column, None, None if reference is None else self.node[reference]
        if "codes" in column:
            return column["codes"], None, column["categories"]
        if "mask" in column:
            return column["values"], column["mask"], None
        raise DataError(f"Column {name!r} of {self.store.name} does not hold one plain value a row.")


@contextmanager
def open_store(source: Source) -> Iterator[Store]:
    """The store, for reading only. Whatever goes wrong with the file meanwhile becomes a DataError."""
    with plain_faults(source.name), ExitStack() as stack:
        yield _open(source, stack)


def _open(source: Source, stack: ExitStack) -> Store:
    if source.is_remote:
        from glmmcore.reading.remote.ranges import open_remote

        file = stack.enter_context(open_remote(source))
        return Store(stack.enter_context(h5py.File(file, "r")), source.name, "h5ad", file.size, file.version)
    path = Path(source.location)
    kind = detect_format(source.location)
    if kind == "r":
        copy = copy_of(source)
        root = stack.enter_context(h5py.File(copy.path, "r", locking=False))
        return Store(root, source.name, copy.kind, path.stat().st_size, no_counts=copy.no_counts)
    if kind == "h5ad":
        root = stack.enter_context(h5py.File(path, "r", locking="best-effort"))
        return Store(root, source.name, "h5ad", path.stat().st_size)
    import zarr

    # Consolidated metadata goes stale when a column is added later.
    if path.is_dir():
        return Store(zarr.open_group(path, mode="r", use_consolidated=False), source.name, "zarr", None)
    archive = zarr.storage.ZipStore(path, mode="r")
    root = zarr.open_group(archive, mode="r", path=zarr_root(source.location), use_consolidated=False)
    stack.callback(archive.close)
    return Store(root, source.name, "zarr", path.stat().st_size)


def is_array(node: Any) -> bool:
    return hasattr(node, "dtype")


def _field(records: Any, name: str) -> Any:
    return records[name] if isinstance(records, h5py.Dataset) else records[:][name]


def _listed(node: Any, kind: str, name: str) -> list[str]:
    """anndata 0.14 keeps names in an attribute in zarr, and in an array in HDF5."""
    return _texts(node.attrs[f"{kind}:{name}"] if f"{kind}:{name}" in node.attrs else node[name][:])


def _attribute(node: Any, name: str) -> str | None:
    return next(iter(_texts(node.attrs.get(name, ()))), None)


def _texts(value: Any) -> list[str]:
    """Text as Python and R writers store it: a scalar, a list or nothing, in bytes or not."""
    values = [] if isinstance(value, h5py.Empty) else [value] if isinstance(value, str | bytes) else value
    return [each.decode(errors="replace") if isinstance(each, bytes) else str(each) for each in values]
