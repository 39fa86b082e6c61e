"""The lines of R that are offered where a file cannot be read as it is."""

import json
from pathlib import Path
from typing import Literal

Container = Literal["rds", "rda", "qs", "qs2"]

_READERS = {"rds": "readRDS", "qs": "qs::qread", "qs2": "qs2::qs_read"}
# Whatever holds the cells' table. The class is not known where the file was never parsed.
_CELLS = 'if (inherits(x, "Seurat")) x@meta.data else if (isS4(x)) x@colData else x'


def save_as_rds(location: str, container: Container) -> str:
    """The line that saves a file's object again, in R's own format."""
    return f"saveRDS({_READERS[container]}({_quoted(location)}), {_beside(location, '_for_glmmcore.rds')})"


def export_cells(location: str, container: Container, name: str | None) -> str:
    """The line that saves only the cells' table. Of a workspace, it takes the named object or the largest."""
    destination = _beside(location, "_for_glmmcore.csv")
    plain = "Filter(is.atomic, as.data.frame(x, optional = TRUE))"  # write.csv fails on a column of lists
    return f'{_load(location, container, name)}; x <- {_CELLS}; write.csv({plain}, {destination}, na = "")'


def embed_counts(location: str, container: Container, name: str | None, assay: str | None) -> str:
    """The line that saves an object with its counts inside it. `assay` is None unless it is Seurat's."""
    if assay is None:
        counts = 'SummarizedExperiment::assay(x, "counts")'
        change = f'{counts} <- as({counts}, "CsparseMatrix")'
    else:
        counts = f"SeuratObject::LayerData(x, assay = {_quoted(assay)}, layer = l)"
        layers = f'SeuratObject::Layers(x, assay = {_quoted(assay)}, search = "counts")'
        change = f'for (l in {layers}) {counts} <- as({counts}, "dgCMatrix")'
    destination = _beside(location, "_for_glmmcore.rds")
    return f"{_load(location, container, name)}; {change}; saveRDS(x, {destination})"


def _load(location: str, container: Container, name: str | None) -> str:
    if container == "rda":
        whole = f"mget(load({_quoted(location)}))"
        if name is None:
            return f"x <- {whole}; x <- x[[which.max(sapply(x, object.size))]]"
    else:
        whole = f"{_READERS[container]}({_quoted(location)})"
    parts = [] if name is None else name.split("$")
    return f"x <- {whole}" + "".join(f"[[{part if part.isdecimal() else _quoted(part)}]]" for part in parts)


def _beside(location: str, ending: str) -> str:
    return _quoted(str(Path(location).with_name(Path(location).stem + ending)))


def _quoted(text: str) -> str:
    """R reads JSON's escapes."""
    return json.dumps(text, ensure_ascii=False)
