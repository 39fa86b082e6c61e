"""Convert one R file to h5ad or Feather. `copies.py` runs this module as a process of its own."""

import gc
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pyarrow
from pyarrow import feather

from glmmcore.errors import DataError
from glmmcore.files import write_text
from glmmcore.reading.r import advice, assays, cells, frames, limits
from glmmcore.reading.r.copies import EXIT_REFUSED
from glmmcore.reading.r.parsing import TooLarge, is_workspace, parse
from glmmcore.reading.r.values import RValue
from glmmcore.reading.r.writing import write_h5ad
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed

MAX_LIST_DEPTH = 2  # how deep an object is looked for: as far as a list inside a workspace
MAX_OBJECTS_LISTED = 20  # in the message that asks which one to read
RECURSION_LIMIT = 20_000  # far above Python's own: the parser recurses once for each element of a pairlist


def convert(source: Source, record_path: Path, with_expression: bool) -> None:
    """Write the copy beside `record_path`, and then the record. Any problem with the file is a DataError."""
    r_format: advice.RFormat = "rda" if is_workspace(source.location) else "rds"
    try:
        record = _write_copy(source, r_format, record_path, with_expression)
        write_text(record_path, json.dumps(record))
        return
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Could not keep a copy of {source.name} in {record_path.parent}: {error}.") from None
    except TooLarge as limit:
        problem = f"is too large to load: {limit}. In R"
    except MemoryError:
        problem = "is too large to load in the memory that is free here, or is damaged. In R"
    except (NotImplementedError, RecursionError):
        problem = "holds a kind of value that only R can read, or is damaged. In R"
    except Exception:  # a damaged file can make the parser raise anything
        problem = (
            "is an R data file that is damaged or incomplete. Copy or download it again. If R can open it"
        )
    # This is raised outside the handlers, where no traceback keeps the parsed values in memory.
    r_code = advice.export_cells(source.location, r_format, source.sheet)
    raise DataError(f"{source.name} {problem}, this line saves its table of cells, which is enough: {r_code}")


def _write_copy(
    source: Source, r_format: advice.RFormat, record_path: Path, with_expression: bool
) -> dict[str, Any]:
    """Write a single-cell object as h5ad, or a table as Feather, and return the record that describes it."""
    object_name, value = _choose_object(parse(source.location), source)
    notes = [f"read its object {object_name!r}."] if object_name else []
    no_counts = None
    if _is_single_cell_object(value):
        path = record_path.with_suffix(".h5ad")
        obs = cells.read_obs(value, notes)
        assay = None
        try:
            if with_expression:
                assay = assays.read_assay(value, obs.index)
        except assays.CountsOnDisk as reason:
            r_code = advice.embed_counts(source.location, r_format, object_name or None, reason.seurat_assay)
            no_counts = f"{reason}. In R, this line saves it with the counts inside: {r_code}"
        except assays.NoCounts as reason:
            no_counts = f"{reason}."
        write_h5ad(path, obs, cells.read_embeddings(value, obs.index, notes), assay)
    else:
        path = record_path.with_suffix(".feather")
        _write_feather(path, value, source.name, notes)
    return {"file": path.name, "kind": f"R {_describe(value)}", "notes": notes, "no_counts": no_counts}


def _is_single_cell_object(value: RValue) -> bool:
    return cells.is_seurat(value) or cells.is_single_cell_experiment(value)


def _write_feather(path: Path, value: RValue, file_name: str, notes: list[str]) -> None:
    """Write a data frame or a table of counts, with any row names as its first column."""
    read = frames.read_frame if frames.is_frame(value) else frames.read_count_table
    frame = frames.row_names_to_column(read(value, notes))
    if frame.empty:
        raise DataError(f"{file_name} holds an empty table.")
    table = pyarrow.Table.from_pandas(frame, preserve_index=False, nthreads=1)
    feather.write_feather(table, path, "uncompressed")


def _choose_object(content: RValue, source: Source) -> tuple[str, RValue]:
    """The name and value of the object to read. The name is empty if the object is all that the file holds.

    If there are several, the config's `sheet` must say which.
    """
    objects = dict(_readable_objects(content, name="", depth=0))
    if not objects:
        values = [value for _, value in content.items()] or [content]
        kinds = dict.fromkeys(map(_describe, values))
        raise DataError(
            f"{source.name} holds no Seurat object, SingleCellExperiment, data frame or table of counts, "
            f"only {listed(kinds)}. Save one that gives each cell's donor and label, or each sample's counts."
        )
    if source.sheet in objects:
        return source.sheet, objects[source.sheet]
    if "" in objects or (source.sheet is None and len(objects) == 1):
        return next(iter(objects.items()))

    choices = ", ".join(
        f"{name!r} ({_describe(objects[name])})" for name in list(objects)[:MAX_OBJECTS_LISTED]
    )
    if len(objects) > MAX_OBJECTS_LISTED:
        choices += " and more"
    if source.sheet is not None:
        choices += f", but not {source.sheet!r}"
    raise DataError(
        f"{source.name} holds {choices}. Which is to be read? Name it with --sheet, or as "
        "`sheet` beside its `path` in the config."
    )


def _readable_objects(value: RValue, name: str, depth: int) -> Iterator[tuple[str, RValue]]:
    """The name and value of each object that could be read.

    One in a list is named as R would reach it, such as `study$cells`, or by its position from 1 if the list's
    names are missing or repeat.
    """
    if _is_single_cell_object(value) or frames.is_frame(value) or frames.is_count_table(value):
        yield name, value
    elif depth < MAX_LIST_DEPTH:
        members = value.items()
        keys = [key for key, _ in members]
        if not all(keys) or len(set(keys)) < len(keys):
            keys = [str(position + 1) for position in range(len(members))]
        for key, (_, member) in zip(keys, members, strict=True):
            yield from _readable_objects(member, f"{name}${key}" if name else key, depth + 1)


def _describe(value: RValue) -> str:
    """What kind of object it is, for messages: its class, or such as "3 by 4 matrix" or "list"."""
    if value.classes:
        return "data.frame" if "data.frame" in value.classes else str(value.classes[0])
    if value.shape:
        dimensions = " by ".join(f"{size:,}" for size in value.shape)
        return f"{dimensions} matrix"
    return {"VEC": "list", "CLO": "function", "ENV": "environment"}.get(value.type.name, "vector")


def main(task: str) -> None:
    """Convert a file as `make_copy` asks in the JSON text `task`, or print why not."""
    location, sheet, record_path, with_expression = json.loads(task)
    gc.disable()  # it would go through millions of parsed strings again and again
    sys.setrecursionlimit(RECURSION_LIMIT)
    limits.cap_memory()
    try:
        convert(Source(location, sheet=sheet), Path(record_path), with_expression)
    except DataError as error:
        print(json.dumps(str(error)))
        sys.exit(EXIT_REFUSED)


if __name__ == "__main__":
    main(sys.argv[1])
