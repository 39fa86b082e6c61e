"""The default marker sets, and finding genes in a file by symbol or Ensembl id."""

import itertools
import re
from collections import defaultdict

from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import StoredFrame

# Widely used human markers, chosen by a language model, as label → symbol → Ensembl id. The ids serve files
# that carry no symbols; the symbols also match mouse genes.
DEFAULT_SETS = {
    "Immune": {
        "PTPRC": "ENSG00000081237",
        "CD52": "ENSG00000169442",
        "CORO1A": "ENSG00000102879",
        "LAPTM5": "ENSG00000162511",
        "CD3E": "ENSG00000198851",
        "CD79A": "ENSG00000105369",
        "NKG7": "ENSG00000105374",
        "TYROBP": "ENSG00000011600",
    },
    "Epithelial": {
        "EPCAM": "ENSG00000119888",
        "CDH1": "ENSG00000039068",
        "KRT5": "ENSG00000186081",
        "KRT8": "ENSG00000170421",
        "KRT14": "ENSG00000186847",
        "KRT17": "ENSG00000128422",
        "KRT18": "ENSG00000111057",
        "KRT19": "ENSG00000171345",
    },
    "Stromal": {
        "COL1A1": "ENSG00000108821",
        "COL1A2": "ENSG00000164692",
        "DCN": "ENSG00000011465",
        "LUM": "ENSG00000139329",
        "PDGFRB": "ENSG00000113721",
        "RGS5": "ENSG00000143248",
        "CDH5": "ENSG00000179776",
        "VWF": "ENSG00000110799",
    },
}
ENSEMBL_IDS = {symbol: gene_id for genes in DEFAULT_SETS.values() for symbol, gene_id in genes.items()}
MITOCHONDRIAL_IDS = {  # the 13 human mitochondrial genes that code for proteins
    "ENSG00000198888",
    "ENSG00000198763",
    "ENSG00000198804",
    "ENSG00000198712",
    "ENSG00000228253",
    "ENSG00000198899",
    "ENSG00000198938",
    "ENSG00000198840",
    "ENSG00000212907",
    "ENSG00000198886",
    "ENSG00000198786",
    "ENSG00000198695",
    "ENSG00000198727",
}
# The columns of `var` that may name genes, such as gene_ids, gene_symbols and feature_name.
NAME_COLUMN = re.compile(r"symbol|ensembl|^(gene|feature)?[_. ]?(name|id)?s?$", re.IGNORECASE)


class GeneIndex:
    """Looks up a file's genes by any name that its `var` gives them, in the index or in a column."""

    def __init__(self, var: StoredFrame) -> None:
        self._positions: dict[str, set[int]] = defaultdict(set)
        name_columns = [column for column in var.names if NAME_COLUMN.search(column)]
        for column in [None, *name_columns]:  # None is the index
            names = itertools.chain.from_iterable(read_names(var, column))
            for position, name in enumerate(names):
                self._positions[_normalised(name)].add(position)

    def find(self, gene: str) -> list[int]:
        """The positions in the file of every gene of this name, whatever its letter case.

        If the file has no such name, a default marker is sought by its Ensembl id. The list may be empty.
        """
        name = _normalised(gene)
        if name not in self._positions:
            name = ENSEMBL_IDS.get(name, name)
        return sorted(self._positions.get(name, ()))

    def mitochondrial(self) -> list[int]:
        """The positions of the mitochondrial genes."""
        positions: set[int] = set()
        for name, positions_of_name in self._positions.items():
            if name.startswith("MT-") or name in MITOCHONDRIAL_IDS:
                positions |= positions_of_name
        return sorted(positions)


def _normalised(name: str) -> str:
    """The name in upper case, and without the version that an Ensembl id may end in."""
    return re.sub(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", name.strip().upper())
