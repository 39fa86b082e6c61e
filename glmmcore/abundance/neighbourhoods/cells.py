"""Gives each analysed cell its coordinates in an embedding and its row of the study, and checks both."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.config import Config
from glmmcore.abundance.neighbourhoods.expression import (
    expression_of,
    principal_components,
    scale_of,
    variable_values,
)
from glmmcore.abundance.prepare.follow import follow_cells
from glmmcore.abundance.prepare.inputs import is_demo
from glmmcore.abundance.study import DONOR, Study, group_codes, unit_columns
from glmmcore.errors import DataError
from glmmcore.reading import embeddings
from glmmcore.reading.embeddings import Embedding
from glmmcore.reading.formats.detection import is_r_file
from glmmcore.reading.r.copies import copy_of
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import listed
from glmmcore.reading.text.vocabulary import matching_names

# Round limits, which bound the memory and the time. docs/config.md lists them.
MAX_CELLS = 5_000_000  # in the inputs, before any filter
MAX_DIMENSIONS = 500
MAX_CELLS_FOR_COMPONENTS = 200_000  # of those analysed: their variable genes are held in memory
# With fewer cells, even the largest neighbourhoods (an eighth of them) are tiny. Both are rules of thumb.
FEWEST_CELLS = 400
MIN_CELLS_PER_SAMPLE = 10  # on average
# A group with fewer donors gets a warning, since false regions are then too common.
MIN_DONORS_PER_GROUP = 3


class PlacedCells(NamedTuple):
    """The analysed cells one by one, where a `Study` only counts them."""

    study: Study
    is_kept: np.ndarray  # for each cell of the inputs, whether it is analysed
    rows: np.ndarray  # for each kept cell, its row of `study.cells`
    coordinates: np.ndarray  # kept cell × dimension
    embedding: str  # where the coordinates came from, in words
    warnings: list[str]

    @property
    def samples(self) -> np.ndarray:
        """The code of each kept cell's sample."""
        return group_codes(self.study.cells, unit_columns(self.study.cells))[self.rows]


def place_cells(sources: list[Source], config: Config, labels: Path | None = None) -> PlacedCells:
    """The cohort's cells with their coordinates. Every cell is used, whatever `subsample` says.

    The cohort is the same as for cell types. `labels` is the file of marker-based labels, if there is one.
    """
    embedding = choose_embedding(sources, config["neighbourhoods"].get("embedding"))
    study, rows = follow_cells(sources, config, labels)
    _check_limit(rows.size, MAX_CELLS, "cells", "Analyse one lineage at a time")
    _check_enough_cells(study)
    is_kept = rows >= 0
    warnings = _small_group_warnings(study)
    if embedding is None:
        coordinates, description = _compute_components(sources[0], is_kept)
    else:
        coordinates, description, embedding_warnings = _read_embedding(sources, embedding, is_kept)
        warnings += embedding_warnings
    return PlacedCells(study, is_kept, rows[is_kept], coordinates, description, warnings)


def check_before_run(sources: list[Source], config: Config) -> None:
    """Refuse, before any job starts, inputs that can be seen at once to have no usable embedding."""
    if is_demo(config):
        raise DataError("The demonstration has no embedding and no expression. Remove `neighbourhoods`.")
    is_slow_to_open = any(source.is_remote or is_r_file(source) for source in sources)
    if not is_slow_to_open:
        choose_embedding(sources, config["neighbourhoods"].get("embedding"))


def choose_embedding(sources: list[Source], requested: Embedding | None) -> Embedding | None:
    """The embedding to read, or None if principal components must be computed.

    It reads no coordinates, so that a fault is met before any long work.
    """
    embedding = requested or embeddings.likeliest_embedding(sources[0])
    if embedding is None:
        _check_components_can_be_computed(sources)
        return None
    shapes = [embeddings.shape_of(source, embedding) for source in sources]
    cell_counts, dimensions = zip(*shapes, strict=True)
    if len(set(dimensions)) > 1:
        raise DataError(
            f"{embedding!r} has {listed(sorted(set(dimensions)))} dimensions in different inputs. Embed them "
            "together."
        )
    _check_limit(dimensions[0], MAX_DIMENSIONS, "dimensions", "Give some tens of principal components")
    known_cells = sum(count for count in cell_counts if count)
    _check_limit(known_cells, MAX_CELLS, "cells", "Analyse one lineage at a time")
    return embedding


def _check_components_can_be_computed(sources: list[Source]) -> None:
    """Refuse anything but a single local AnnData or R object that has expression."""
    first = sources[0]
    with expression_of(first) as expression:
        if is_r_file(first) and (reason := copy_of(first).no_counts):
            raise DataError(
                f"{first.name} has no principal or integrated components, and they cannot be computed: "
                f"{reason}"
            )
        if expression is None or len(sources) > 1:
            offered = listed(embeddings.offered_embeddings(first)) or "none"
            raise DataError(
                f"{first.name} has no principal or integrated components, and they can be computed only "
                "for one AnnData or R object on this machine that has expression. Add them, or name an "
                f"`embedding` under `neighbourhoods`. It offers {offered}."
            )


def _check_limit(count: int, limit: int, noun: str, remedy: str) -> None:
    if count > limit:
        raise DataError(
            f"The input has {count:,} {noun}, and the limit for `neighbourhoods` here is {limit:,}. {remedy}."
        )


def _check_enough_cells(study: Study) -> None:
    cohort = study.stages[-1]
    min_cells = max(FEWEST_CELLS, MIN_CELLS_PER_SAMPLE * cohort["samples"])
    if cohort["cells"] < min_cells:
        raise DataError(
            f"The study has {cohort['cells']:,} cells in {cohort['samples']:,} samples, and neighbourhoods "
            f"need {min_cells:,}. Remove `neighbourhoods`, and test the cell types."
        )


def _small_group_warnings(study: Study) -> list[str]:
    """A warning for each factor of the question that has a level with too few donors."""
    factors = [covariate.column for covariate in study.question_covariates if covariate.levels]
    warnings = []
    for column in factors:
        donors = study.cells.groupby(column, observed=True)[DONOR].nunique()
        small_levels = list(donors.index[donors < MIN_DONORS_PER_GROUP])
        if small_levels:
            warnings.append(
                f"Only one or two donors have {listed(small_levels)} as their {column!r}. Among so many "
                "neighbourhoods, two donors often agree by chance, so confirm any region in other donors."
            )
    return warnings


def _compute_components(source: Source, is_kept: np.ndarray) -> tuple[np.ndarray, str]:
    """The kept cells' principal components, and how they were made, in words."""
    remedy = "Add principal components to the file, or keep fewer cells with `filters`"
    _check_limit(int(is_kept.sum()), MAX_CELLS_FOR_COMPONENTS, "cells left after any filters", remedy)
    with expression_of(source) as expression:
        assert expression
        if expression.cells != is_kept.size:
            raise DataError(
                f"{source.name} has expression for {expression.cells:,} of its {is_kept.size:,} cells. "
                "Write the file again."
            )
        if not all(np.isfinite(block.data).all() for _, block in expression.blocks()):
            raise DataError(
                f"The expression of {source.name} has missing or infinite values, so no components can be "
                "computed. Give it raw counts, or add an embedding."
            )
        scale = scale_of(expression)
        values = variable_values(expression, is_kept)
    if values.shape[1] < 2 or not np.ptp(values, axis=0).any():
        raise DataError(
            f"The expression of {source.name} varies too little for components. Add an embedding."
        )
    coordinates = principal_components(values)
    genes = f"{values.shape[1]:,} genes ({scale.value})"
    return coordinates, f"{coordinates.shape[1]} principal components of {genes}, computed with scanpy"


def _read_embedding(
    sources: list[Source], embedding: Embedding, is_kept: np.ndarray
) -> tuple[np.ndarray, str, list[str]]:
    """The kept cells' coordinates in the inputs' own embedding, its description, and any warnings."""
    coordinates = np.concatenate([embeddings.read_embedding(source, embedding) for source in sources])
    name = embedding if isinstance(embedding, str) else f"the columns {embedding[0]} to {embedding[-1]}"
    if len(coordinates) != is_kept.size:
        raise DataError(
            f"The embedding, {name}, has {len(coordinates):,} rows for {is_kept.size:,} cells. Write the "
            "file again."
        )
    coordinates = coordinates[is_kept]
    incomplete = np.flatnonzero(~np.isfinite(coordinates).all(axis=1))
    if incomplete.size:
        first_row = np.flatnonzero(is_kept)[incomplete[0]] + 1
        raise DataError(
            f"The embedding, {name}, lacks a number for {incomplete.size:,} of the analysed cells. The first "
            f"is in row {first_row:,}. Embed them, or leave them out with `filters`."
        )
    if not np.ptp(coordinates, axis=0).any():
        raise DataError(f"The embedding, {name}, is the same for every cell. Name another.")

    description = f"{name} ({coordinates.shape[1]} dimensions)"
    warnings = []
    if (
        matching_names([name], embeddings.PLOTTING_EMBEDDINGS)
        or coordinates.shape[1] < embeddings.FEWEST_DIMENSIONS
    ):
        warnings.append(
            f"The embedding, {description}, looks like a UMAP or another map made for plotting. Such maps "
            "tear states apart and crowd others together. Give principal or integrated components instead."
        )
    if len(sources) > 1:
        warnings.append(
            f"The {len(sources)} inputs are taken to share one embedding. If each was embedded alone, the "
            "regions mean nothing."
        )
    return coordinates, description, warnings
