"""The expression matrices of an AnnData, a MuData or an R object, alike whether on disk or in memory."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmmcore.reading.annotated import matrix
from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import Store, open_store
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import as_text
from glmmcore.reading.text.vocabulary import matching_names

SYMBOL_COLUMNS = ("(gene|feature)?(symbol|name)s?",)  # the columns of `var` that may hold gene symbols


class Expression(NamedTuple):
    """One matrix of cells by genes. Its values are read only when they are asked for."""

    ids: np.ndarray  # the index of `var`
    genes: np.ndarray  # their symbols if `var` has any, and else the ids again
    cells: int  # the number of rows
    by_gene: bool  # whether it is stored column by column (CSC)
    blocks: Callable[[], Iterator[matrix.Block]]  # as `Matrix.blocks`


@contextmanager
def open_expression(source: Source) -> Iterator[dict[str, Expression]]:
    """The input's layers, `X` and `raw` by name, or none for a table or a remote file.

    The matrices of a modality have a prefix, as in `rna:counts`.
    """
    if source.is_remote or not is_anndata(source):
        yield {}
    elif source.data is not None:
        objects = getattr(source.data, "mod", {None: source.data})
        yield _with_prefixes({modality: _matrices_in_memory(data) for modality, data in objects.items()})
    else:
        with open_store(source) as root:
            stores = root.modalities().items() or [(None, root)]
            yield _with_prefixes({modality: _matrices_in_store(store) for modality, store in stores})


def _with_prefixes(by_modality: Mapping[str | None, dict[str, Expression]]) -> dict[str, Expression]:
    """All the matrices in one dictionary, each under its modality's prefix, if it has a modality."""
    prefixed = {}
    for modality, matrices in by_modality.items():
        prefix = "" if modality is None else f"{modality}:"
        for name, expression in matrices.items():
            prefixed[prefix + name] = expression
    return prefixed


def _matrices_in_store(store: Store) -> dict[str, Expression]:
    matrices = {}
    for name, stored in matrix.matrices_of(store).items():
        ids = np.concatenate(list(read_names(stored.var)))
        symbol_columns = matching_names(stored.var.names, SYMBOL_COLUMNS)
        symbols = np.concatenate(list(read_names(stored.var, symbol_columns[0]))) if symbol_columns else ids
        matrices[name] = Expression(ids, symbols, stored.shape[0], stored.by_gene, stored.blocks)
    return matrices


def _matrices_in_memory(data: Any) -> dict[str, Expression]:
    """An AnnData's layers, `X` and `raw` by name, without any that is absent or empty."""
    values_and_var = {name: (values, data.var) for name, values in data.layers.items() if name is not None}
    values_and_var["X"] = (data.X, data.var)
    if data.raw is not None:
        values_and_var["raw"] = (data.raw.X, data.raw.var)
    matrices = {}
    for name, (values, var) in values_and_var.items():
        if values is None or 0 in values.shape:
            continue
        ids = _as_texts(var.index)
        symbol_columns = matching_names(map(str, var), SYMBOL_COLUMNS)
        symbols = _as_texts(var[symbol_columns[0]]) if symbol_columns else ids
        by_gene = getattr(values, "format", None) == "csc"
        blocks = partial(_blocks_in_memory, values, by_gene)
        matrices[name] = Expression(ids, symbols, values.shape[0], by_gene, blocks)
    return matrices


def _as_texts(names: Any) -> np.ndarray:
    return np.array([as_text(name) or "" for name in names], dtype=object)


def _blocks_in_memory(values: Any, by_gene: bool) -> Iterator[matrix.Block]:
    """`Matrix.blocks` for a dense or sparse matrix in memory."""
    n_cells, n_genes = values.shape
    if by_gene:
        step = max(matrix.BLOCK_VALUES // n_cells, 1)
        for start in range(0, n_genes, step):
            genes = slice(start, start + step)
            yield genes, sparse.csr_matrix(values[:, genes], dtype=float)
    else:
        step = max(matrix.BLOCK_VALUES // n_genes, 1)
        for start in range(0, n_cells, step):
            yield matrix.ALL_GENES, sparse.csr_matrix(values[start : start + step], dtype=float)
