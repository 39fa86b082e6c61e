"""Matches the genes of one or several inputs by their ids, and gives each gene a unique name."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import listed


class GeneList(NamedTuple):
    """One input's genes, in its order."""

    file: str
    ids: np.ndarray
    symbols: np.ndarray


def match_genes(inputs: Sequence[GeneList]) -> tuple[pd.DataFrame, list[np.ndarray]]:
    """The table of all genes, and for each input each gene's position among the shared genes, or −1.

    The table has `gene`, `gene_id` and `is_shared`. A gene is shared if every input has it. An input that
    lacks a gene has not shown it to be zero, so such a gene cannot be compared.
    """
    unique_ids = [_make_unique(genes.ids) for genes in inputs]
    tables = [
        pd.DataFrame({"gene": genes.symbols, "gene_id": genes.ids}, index=ids)
        for genes, ids in zip(inputs, unique_ids, strict=True)
    ]
    _check_repeated_ids(inputs, unique_ids)
    table = pd.concat(tables)
    table["is_shared"] = table.groupby(level=0)["gene"].transform("size") == len(inputs)
    table = table[~table.index.duplicated()]
    if not table["is_shared"].any():
        examples = [f"{genes.file} has {genes.ids[0]!r}" for genes in inputs[:3]]
        raise DataError(
            f"No gene is in every input: {', and '.join(examples)}. Name the genes alike in all, by symbol "
            "or by Ensembl id."
        )
    shared_ids = table.index[table["is_shared"]]
    positions = [shared_ids.get_indexer(ids) for ids in unique_ids]
    return table.assign(gene=_unique_gene_names(table)).reset_index(drop=True), positions


def _make_unique(names: np.ndarray) -> pd.Index:
    """The names, with -1, -2 and so on after those that repeat an earlier one, as anndata makes them."""
    unique = pd.Series(names, dtype=object)
    while True:  # a name with its new suffix may itself repeat another
        earlier_uses = unique.groupby(unique).cumcount()
        if not earlier_uses.any():
            return pd.Index(unique)
        unique = unique.where(earlier_uses == 0, unique + "-" + earlier_uses.astype(str))


def _check_repeated_ids(inputs: Sequence[GeneList], unique_ids: Sequence[pd.Index]) -> None:
    """Refuse an input that repeats an id, unless all inputs list the same genes in the same order.

    Genes that share an id can be matched across inputs only by their positions.
    """
    if all(ids.equals(unique_ids[0]) for ids in unique_ids):
        return
    for genes, ids in zip(inputs, unique_ids, strict=True):
        is_repeat = ids != genes.ids
        if is_repeat.any():
            raise DataError(
                f"{genes.file} has several genes called {listed(pd.unique(genes.ids[is_repeat]), 3)}, which "
                "cannot be matched with those of the other inputs. Name the genes by their Ensembl ids."
            )


def _unique_gene_names(table: pd.DataFrame) -> pd.Index:
    """Each gene's symbol; its id if it has none; or SYMBOL_ID if several have that symbol, as in scater."""
    ids = table.index.to_series()
    symbols = table["gene"].where(table["gene"] != "", ids)
    is_ambiguous = symbols.duplicated(keep=False) & (symbols != ids)
    names = symbols.where(~is_ambiguous, symbols + "_" + ids)
    # A symbol that is just the gene's id takes the id's suffix, if it got one.
    names = names.where(symbols != table["gene_id"], ids)
    return _make_unique(names.to_numpy())
