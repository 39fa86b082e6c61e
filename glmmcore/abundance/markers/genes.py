"""The default marker sets, and finding genes in a file by symbol or Ensembl id."""

import re
from collections import defaultdict

from glmmcore.reading.annotated.obs import read_names
from glmmcore.reading.annotated.stores import Annotations

# Human genes. The ids serve files that carry no symbols; the symbols also match mouse genes.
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
ENSEMBL_IDS = {symbol: gene for genes in DEFAULT_SETS.values() for symbol, gene in genes.items()}
MITOCHONDRIAL_IDS = {  # the 13 that code for proteins
    f"ENSG00000{number}"
    for number in (
        198888,
        198763,
        198804,
        198712,
        228253,
        198899,
        198938,
        198840,
        212907,
        198886,
        198786,
        198695,
        198727,
    )
}
NAME_COLUMN = re.compile(r"symbol|ensembl|^(gene|feature)?[_. ]?(name|id)?s?$", re.IGNORECASE)


class Genes:
    """Every name that `var` gives a gene, in its index or in a column such as gene_ids or feature_name."""

    def __init__(self, var: Annotations) -> None:
        self._places: dict[str, set[int]] = defaultdict(set)
        for column in [None, *filter(NAME_COLUMN.search, var.names)]:
            names = (name for chunk in read_names(var, column) for name in chunk)
            for position, name in enumerate(names):
                self._places[_key(name)].add(position)

    def find(self, gene: str) -> list[int]:
        key = _key(gene)
        return sorted(self._places.get(key) or self._places.get(ENSEMBL_IDS.get(key, key)) or ())

    def mitochondrial(self) -> list[int]:
        names = [name for name in self._places if name.startswith("MT-") or name in MITOCHONDRIAL_IDS]
        return sorted({position for name in names for position in self._places[name]})


def _key(name: str) -> str:
    """Upper case, and an Ensembl id without its version."""
    return re.sub(r"^(ENS[A-Z]*\d+)\.\d+$", r"\1", name.strip().upper())
