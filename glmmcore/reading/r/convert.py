"""Convert one R file. `copies.py` runs this module as a process of its own."""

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
from glmmcore.reading.r import advice, cells, frames, limits
from glmmcore.reading.r.copies import REFUSED
from glmmcore.reading.r.parsing import TooLarge, is_workspace, parse
from glmmcore.reading.r.values import Value
from glmmcore.reading.r.writing import write_h5ad
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed

DEEPEST_LIST = 2  # in which an object is sought
MOST_RECURSION = 20_000  # the parser goes a level deeper for each element of a pairlist


def convert(source: Source, record: Path, with_expression: bool) -> None:
    """Write the copy beside `record`, and then that record. Any fault of the file is a DataError."""
    container: advice.Container = "rda" if is_workspace(source.location) else "rds"
    try:
        write_text(record, json.dumps(_write_copy(source, container, record, with_expression)))
        return
    except DataError:
        raise
    except OSError as error:
        raise DataError(f"Could not keep a copy of {source.name} in {record.parent}: {error}.") from None
    except TooLarge as limit:
        fault = f"is too large to load: {limit}. In R"
    except MemoryError:
        fault = "is too large to load in the memory that is free here, or is damaged. In R"
    except (NotImplementedError, RecursionError):
        fault = "holds a kind of value that only R can read, or is damaged. In R"
    except Exception:  # the parser meets damage with whichever error comes first
        fault = "is an R data file that is damaged or incomplete. Copy or download it again. If R can open it"
    # Raised out here, where the parsed values have been let go.
    line = advice.export_cells(source.location, container, source.sheet)
    raise DataError(f"{source.name} {fault}, this line saves its table of cells, which is enough: {line}")


def _write_copy(
    source: Source, container: advice.Container, record: Path, with_expression: bool
) -> dict[str, Any]:
    """The record of the copy that was written."""
    name, value = _choose(parse(source.location), source)
    notes = [f"read its object {name!r}."] if name else []
    no_counts = None
    if cells.is_seurat(value) or cells.is_experiment(value):
        path = record.with_suffix(".h5ad")
        obs = cells.read_obs(value, notes)
        expression = None
        try:
            expression = cells.read_expression(value, obs.index) if with_expression else None
        except cells.CountsOutside as reason:
            line = advice.embed_counts(source.location, container, name or None, reason.assay)
            no_counts = f"{reason}. In R, this line saves it with the counts inside: {line}"
        except cells.NoCounts as reason:
            no_counts = f"{reason}."
        write_h5ad(path, obs, cells.read_embeddings(value, obs.index, notes), expression)
    else:
        path = record.with_suffix(".feather")
        read = frames.read_frame if frames.is_frame(value) else frames.read_count_table
        table = frames.with_row_names(read(value, notes))
        if table.empty:
            raise DataError(f"{source.name} holds an empty table.")
        feather.write_feather(
            pyarrow.Table.from_pandas(table, preserve_index=False, nthreads=1), path, "uncompressed"
        )
    return {"file": path.name, "kind": f"R {_kind(value)}", "notes": notes, "no_counts": no_counts}


def _choose(whole: Value, source: Source) -> tuple[str, Value]:
    """The object to read, and its name, which is empty if it is all that the file holds."""
    found = dict(_candidates(whole, "", 0))
    if not found:
        kinds = dict.fromkeys(_kind(value) for _, value in whole.items() or [("", whole)])
        raise DataError(
            f"{source.name} holds no Seurat object, SingleCellExperiment, data frame or table of counts, "
            f"only {listed(kinds)}. Save one that gives each cell's donor and label, or each sample's counts."
        )
    if source.sheet in found:
        return source.sheet, found[source.sheet]
    if "" in found or (source.sheet is None and len(found) == 1):
        return next(iter(found.items()))
    choices = ", ".join(f"{name!r} ({_kind(value)})" for name, value in list(found.items())[:20])
    lacking = "" if source.sheet is None else f", but not {source.sheet!r}"
    more = " and more" if len(found) > 20 else ""
    raise DataError(
        f"{source.name} holds {choices}{more}{lacking}. Which is to be read? Name it with --sheet, or as "
        "`sheet` beside its `path` in the config."
    )


def _candidates(value: Value, name: str, depth: int) -> Iterator[tuple[str, Value]]:
    """The objects that could be read. One in a list is named as R would reach it, such as `study$cells`."""
    if (
        cells.is_seurat(value)
        or cells.is_experiment(value)
        or frames.is_frame(value)
        or frames.is_count_table(value)
    ):
        yield name, value
    elif depth < DEEPEST_LIST:
        members = value.items()
        keys = [key for key, _ in members]
        are_distinct = all(keys) and len(set(keys)) == len(keys)
        for position, (key, member) in enumerate(members):
            part = key if are_distinct else str(position + 1)
            yield from _candidates(member, f"{name}${part}" if name else part, depth + 1)


def _kind(value: Value) -> str:
    if value.classes:
        return "data.frame" if "data.frame" in value.classes else str(value.classes[0])
    if value.shape:
        return f"{' by '.join(f'{size:,}' for size in value.shape)} matrix"
    return {"VEC": "list", "CLO": "function", "ENV": "environment"}.get(value.type.name, "vector")


def main(task: str) -> None:
    """Convert a file as `make_copy` asks, or print why not."""
    location, sheet, record, with_expression = json.loads(task)
    gc.disable()  # it would go through millions of parsed texts again and again
    sys.setrecursionlimit(MOST_RECURSION)
    limits.cap_memory()
    try:
        convert(Source(location, sheet=sheet), Path(record), with_expression)
    except DataError as error:
        print(json.dumps(str(error)))
        sys.exit(REFUSED)


if __name__ == "__main__":
    main(sys.argv[1])
