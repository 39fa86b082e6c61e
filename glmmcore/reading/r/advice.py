"""The lines of R code that messages offer to the user, where a file cannot be read as it is.

An `object_name` picks one object from a workspace or a list, as the config's `sheet` does: `study$cells`.
"""

import json
from pathlib import Path
from typing import Literal

RFormat = Literal["rds", "rda", "qs", "qs2"]

_R_READERS = {"rds": "readRDS", "qs": "qs::qread", "qs2": "qs2::qs_read"}
# The table of cells of any object x. R must choose, since we do not know the class of a file we cannot parse.
_CELL_TABLE = 'if (inherits(x, "Seurat")) x@meta.data else if (isS4(x)) x@colData else x'


def save_as_rds(location: str, r_format: RFormat) -> str:
    """The line that saves a file's object again, as .rds."""
    destination = _output_path(location, ".rds")
    return f"saveRDS({_R_READERS[r_format]}({_r_string(location)}), {destination})"


def export_cells(location: str, r_format: RFormat, object_name: str | None) -> str:
    """The line that saves only the table of cells, as CSV."""
    load = _load_as_x(location, r_format, object_name)
    destination = _output_path(location, ".csv")
    columns = "Filter(is.atomic, as.data.frame(x, optional = TRUE))"  # write.csv fails on a column of lists
    return f'{load}; x <- {_CELL_TABLE}; write.csv({columns}, {destination}, na = "")'


def embed_counts(location: str, r_format: RFormat, object_name: str | None, seurat_assay: str | None) -> str:
    """The line that saves an object with its counts inside. A SingleCellExperiment has no `seurat_assay`."""
    if seurat_assay is None:
        counts = 'SummarizedExperiment::assay(x, "counts")'
        convert = f'{counts} <- as({counts}, "CsparseMatrix")'
    else:
        counts = f"SeuratObject::LayerData(x, assay = {_r_string(seurat_assay)}, layer = l)"
        layers = f'SeuratObject::Layers(x, assay = {_r_string(seurat_assay)}, search = "counts")'
        convert = f'for (l in {layers}) {counts} <- as({counts}, "dgCMatrix")'
    load = _load_as_x(location, r_format, object_name)
    return f"{load}; {convert}; saveRDS(x, {_output_path(location, '.rds')})"


def _load_as_x(location: str, r_format: RFormat, object_name: str | None) -> str:
    """The code that assigns the named object to x. With no name, it takes a workspace's largest object."""
    if r_format == "rda":
        code = f"x <- mget(load({_r_string(location)}))"
        if object_name is None:
            return f"{code}; x <- x[[which.max(sapply(x, object.size))]]"
    else:
        code = f"x <- {_R_READERS[r_format]}({_r_string(location)})"
    if object_name is not None:
        for key in object_name.split("$"):
            code += f"[[{key if key.isdecimal() else _r_string(key)}]]"
    return code


def _output_path(location: str, extension: str) -> str:
    """The path of a new file beside the original, as an R string."""
    path = Path(location)
    return _r_string(str(path.with_name(f"{path.stem}_for_glmmcore{extension}")))


def _r_string(text: str) -> str:
    """The text as a string literal in R, which accepts JSON's escapes."""
    return json.dumps(text, ensure_ascii=False)
