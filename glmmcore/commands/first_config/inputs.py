"""Reads files whose columns have no roles yet into one frame, and notes what else the files hold."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import pandas as pd

from glmmcore.commands.first_config.donor_table import IdsInNames, join_sheet
from glmmcore.commands.first_config.flags import Flags
from glmmcore.commands.first_config.table_shape import InputFile, read_file
from glmmcore.errors import DataError
from glmmcore.reading.annotated.raw_counts import open_raw_counts
from glmmcore.reading.annotated.stores import open_store
from glmmcore.reading.embeddings import likeliest_embedding
from glmmcore.reading.formats.detection import is_anndata
from glmmcore.reading.reshape.count_columns import has_numbers
from glmmcore.reading.sources import Source
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import ROW_NAMES, ColumnBuilder, TooManyValues, listed, strip_decimal_zeros


@dataclass(frozen=True)
class Inputs:
    """All that the guesses know of the user's files."""

    name: str  # of the first file
    frame: pd.DataFrame  # a row for each row of the files; barcodes and measurements are left out
    orders: dict[str, list[str]]  # the categories that a column declares, in their order
    is_table: bool  # no file is an AnnData
    cell_types: list[str]  # a wide table's columns of counts; `frame` then has a row for each sample
    summary_rows: Sequence[str]  # such as a row of means, which is not in `frame`
    has_expression: bool = False
    embedding: str | None = None  # its name for the user, if there is one that neighbourhoods could use
    raw_counts: str | None = None  # the layer that holds them, if every file has some
    row_names: str | None = None  # what the row names are called in `frame`
    ids_in_names: IdsInNames | None = None

    @property
    def sheet_id(self) -> str | None:
        """The column of `frame` that was taken from the samples' names, only to join the donor table on."""
        return self.ids_in_names.id_column if self.ids_in_names else None


def read_inputs(sources: Sequence[Source], flags: Flags, sheet: Source | None) -> Inputs:
    """The columns that all the files have, with those of the donor table, which is the `sheet`."""
    files = [read_file(source, flags) for source in sources]
    _require_same_cell_types(files)
    frame = _concatenate(files, flags)
    if frame.empty:
        raise DataError(f"{sources[0].name} has no cells, or no column that groups them.")
    inputs = Inputs(
        name=sources[0].name,
        frame=frame,
        orders=files[0].table.orders,
        is_table=not any(map(is_anndata, sources)),
        cell_types=files[0].cell_types,
        summary_rows=[name for file in files for name in file.summary_rows],
    )
    if not inputs.cell_types:
        inputs = replace(
            inputs,
            has_expression=all(map(_has_expression, sources)),
            embedding=_embedding(sources),
            raw_counts=_raw_counts_layer(sources),
        )
        if ROW_NAMES in frame and not _row_names_are_ids(frame):
            inputs = replace(inputs, frame=frame.drop(columns=ROW_NAMES))

    name_in_sheet = None
    if sheet is not None:
        joined = join_sheet(inputs.frame, inputs.cell_types, sheet, flags)
        orders = inputs.orders | joined.orders
        inputs = replace(inputs, frame=joined.frame, orders=orders, ids_in_names=joined.ids_in_names)
        name_in_sheet = joined.row_names
    return _with_row_names_named(inputs, [name_in_sheet, flags.sample, flags.donor, "sample"])


def _require_same_cell_types(files: list[InputFile]) -> None:
    cell_types = [set(file.cell_types) for file in files]
    if unshared := set.union(*cell_types) - set.intersection(*cell_types):
        raise DataError(
            f"The files have different columns of counts: not all have {listed(sorted(unshared))}. "
            "Give every file the same cell types, with 0 for none."
        )


def _concatenate(files: list[InputFile], flags: Flags) -> pd.DataFrame:
    """The rows of all files, in the columns that they share and that are categorical or named by the user."""
    frames = [file.table.frame for file in files]
    columns = {}
    for name in frames[0]:
        if not all(name in frame for frame in frames):
            continue
        with suppress(TooManyValues):  # as barcodes have
            builder = ColumnBuilder(name)
            for frame in frames:
                builder.add(frame[name].values)
            column = strip_decimal_zeros(builder.finish())
            if isinstance(column, pd.Categorical) or name in flags.columns:
                columns[name] = column
    return pd.DataFrame(columns, copy=False)


def _row_names_are_ids(frame: pd.DataFrame) -> bool:
    """Whether a long table's row names are its samples, and not row numbers or barcodes."""
    are_row_numbers = has_numbers(frame[ROW_NAMES]) and vocabulary.matching_names(frame, vocabulary.IDS)
    return frame[ROW_NAMES].nunique() <= len(frame) / 2 and not are_row_numbers


def _with_row_names_named(inputs: Inputs, possible_names: list[str | None]) -> Inputs:
    """The inputs with their row names under the first of these names that is free.

    If none is, then the table names its samples itself, and the row names are dropped.
    """
    if ROW_NAMES not in inputs.frame:
        return inputs
    free_names = [name for name in possible_names if name and name not in inputs.frame]
    if not free_names:
        return replace(inputs, frame=inputs.frame.drop(columns=ROW_NAMES))
    name = free_names[0]
    ids_in_names = inputs.ids_in_names
    if ids_in_names and ids_in_names.name_column == ROW_NAMES:
        ids_in_names = ids_in_names._replace(name_column=name)
    frame = inputs.frame.rename(columns={ROW_NAMES: name})
    return replace(inputs, frame=frame, row_names=name, ids_in_names=ids_in_names)


def _has_expression(source: Source) -> bool:
    if source.is_remote or not is_anndata(source):
        return False
    with open_store(source) as store:
        return "X" in store.root


def _raw_counts_layer(sources: Sequence[Source]) -> str | None:
    """The first file's layer of raw counts, if `genes` would find some in every file."""
    layers = []
    try:
        for source in sources:
            with open_raw_counts(source, None) as raw:
                layers.append(raw.layer)
    except DataError:
        return None
    return layers[0]


def _embedding(sources: Sequence[Source]) -> str | None:
    """The name of the first file's likeliest embedding, such as "PC1 to PC20". None if any file is remote."""
    if any(source.is_remote for source in sources):
        return None
    try:
        embedding = likeliest_embedding(sources[0])
    except DataError:  # a run that needs it says what is wrong
        return None
    return f"{embedding[0]} to {embedding[-1]}" if isinstance(embedding, list) else embedding
