"""From placed cells to the tables of neighbourhoods, regions and cells."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.abundance.analysis import STATE_COLUMNS, Analysis, States
from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.neighbourhoods import describe
from glmmcore.abundance.neighbourhoods.cells import PlacedCells
from glmmcore.abundance.neighbourhoods.effects import neighbourhood_effects
from glmmcore.abundance.neighbourhoods.patches import Patches, find_patches
from glmmcore.abundance.neighbourhoods.regions import Local, localise
from glmmcore.abundance.pooling.errors import Columns
from glmmcore.abundance.study import LABEL
from glmmcore.errors import DesignError
from glmmcore.reading.annotated import components
from glmmcore.reading.sources import Source
from glmmcore.reading.text.vocabulary import ranked

log = logging.getLogger(__name__)

MAX_ROWS = 20_000  # of the design
MOST_POINTS = 20_000  # on the map


def find_states(
    sources: list[Source], cells: PlacedCells, config: Config, threads: int = 1, processes: int = 1
) -> States:
    study, seed = cells.study, config["neighbourhoods"]["seed"]
    model = Model(study, config["interactions"], config["contrasts"], config["slopes"], threads)
    _check(model)

    patches = find_patches(cells.places, describe.samples_of(cells), seed, processes)
    sizes = [round(each.cells) for each in patches.sizes]
    log.info("Testing %d neighbourhoods, of about %s cells", len(patches.weights), sizes)
    rows = model.regressors.row_of[cells.rows]
    columns, cautions = neighbourhood_effects(model, patches, rows, config["errors"], processes)

    terms = [*model.effects, *model.regressors.curves]
    local = _traced(model, patches, terms, columns)

    labels = study.cells[LABEL].iloc[cells.rows].reset_index(drop=True)
    names = [
        components.cell_names(source, file["cells"])
        for source, file in zip(sources, study.files, strict=True)
    ]
    regions, fitted = _regions(sources, cells, labels, local, config, processes)
    log.info("Found %d regions", len(regions))
    return States(
        _neighbourhoods(patches, terms, columns, cautions, local, labels if study.has_labels else None),
        regions,
        _cell_effects(sources, cells, names, local),
        _points(sources, cells, labels),
        fitted,
        cells.embedding,
        sizes,
        seed,
        cells.warnings,
    )


def _traced(model: Model, patches: Patches, terms: list[str], columns: Columns) -> dict[str, Local]:
    """Only the question's terms go back to cells. Regions get their names here, numbered across terms."""
    factors, found, count = {each.name: each.factor for each in model.regressors.terms}, {}, 0
    for index, term in enumerate(terms):
        if term in model.contrasts or factors.get(term, term) in model.regressors.asked:
            own = localise(patches, *(columns[name][:, index] for name in ("working", "p_value", "q_value")))
            size = own.regions.max() + 1
            # The last name is for the −1 of cells in no region.
            names = np.array([*(f"region {count + 1 + at}" for at in range(size)), ""], dtype=object)
            count += size
            found[term] = own._replace(regions=names[own.regions], of_patches=names[own.of_patches])
    return found


def _check(model: Model) -> None:
    if model.rows.size > MAX_ROWS:
        raise DesignError(
            f"The design has {model.rows.size:,} distinct rows, and the limit for `neighbourhoods` is "
            f"{MAX_ROWS:,}. Remove the covariates of single cells, or round them."
        )


def _neighbourhoods(
    patches: Patches,
    terms: list[str],
    columns: Columns,
    cautions: list[str],
    local: dict[str, Local],
    labels: pd.Series | None,
) -> pd.DataFrame:
    """Each has its commonest label, and the region of its centre."""
    members, centres = patches.members, np.concatenate([each.centres for each in patches.sizes])
    table = pd.DataFrame({"neighbourhood": np.arange(centres.size) + 1, "label": "", "reason": cautions})
    table["cells"] = (members @ np.bincount(patches.of_cells, minlength=members.shape[1])).astype(np.int64)
    if labels is not None:
        shape = members.shape[1], len(labels.cat.categories)
        counts = sparse.csr_array((np.ones(len(labels)), (patches.of_cells, labels.cat.codes)), shape=shape)
        table["label"] = labels.cat.categories[(members @ counts).argmax(axis=1).ravel()]
    parts = []
    for index, term in enumerate(terms):
        own = table.assign(term=term, region=local[term].of_patches[centres] if term in local else "")
        own = own.assign(**{name: values[:, index] for name, values in columns.items()})
        is_absent = np.isinf(own["estimate"]) & (own["reason"] == "")
        parts.append(
            own.assign(
                reason=own["reason"].mask(is_absent, "absent from a group, and tested with one cell added")
            )
        )
    return pd.concat(parts, ignore_index=True)[STATE_COLUMNS["neighbourhoods"]]


def _cell_effects(
    sources: list[Source], cells: PlacedCells, names: list[np.ndarray], local: dict[str, Local]
) -> pd.DataFrame:
    table = pd.DataFrame({"cell": np.concatenate(names)[cells.is_kept]})
    if len(sources) > 1:
        files = np.array([each.name for each in sources], dtype=object)
        table["file"] = np.repeat(files, [*map(len, names)])[cells.is_kept]
    parts = [
        table.assign(term=term, estimate=own.effects, q_value=own.q_values, region=own.regions)
        for term, own in local.items()
    ]
    return pd.concat(parts, ignore_index=True)[[*STATE_COLUMNS["cell_effects"], *table.columns[1:]]]


def _regions(
    sources: list[Source],
    cells: PlacedCells,
    labels: pd.Series,
    local: dict[str, Local],
    config: Config,
    processes: int,
) -> tuple[pd.DataFrame, Analysis | None]:
    rows, members = [], {}
    for term, own in local.items():
        for name, count in pd.Series(own.regions[own.regions != ""]).value_counts().items():
            members[name] = own.regions == name
            q_value = np.nanmin(own.q_values[members[name]])
            rows.append({"region": name, "term": term, "cells": count, "q_value": q_value})
    if not rows:
        return pd.DataFrame(columns=STATE_COLUMNS["regions"]), None
    fitted, refits = describe.fit_regions(cells, members, config, processes)
    estimates = fitted.effect_rows.set_index(["outcome", "term"])["estimate"]
    for row in rows:
        name, term = row["region"], row["term"]
        own = refits[(refits["outcome"] == name) & (refits["term"] == term) & (refits["table"] != "pairs")]
        row["labels"] = describe.label_shares(labels[members[name]]) if cells.study.has_labels else ""
        row["estimate"] = estimates[name, term]
        row |= describe.donors_behind(cells, members[name], row["estimate"], own)
    table = pd.DataFrame(rows).assign(markers=describe.marker_genes(sources, cells, list(members.values())))
    return table[STATE_COLUMNS["regions"]], _with_q_values_of(table, fitted)


def _with_q_values_of(regions: pd.DataFrame, fitted: Analysis) -> Analysis:
    """A region was picked for its effect, so a test of it afterwards would be far too sure."""
    q_values, tables = regions.set_index(["region", "term"])["q_value"], {}
    for name in ("estimates", "tests"):
        table = getattr(fitted, name)
        own = q_values.reindex(pd.MultiIndex.from_frame(table[["outcome", "term"]])).to_numpy()
        tables[name] = table.assign(p_value=np.nan, q_value=own)
    return replace(fitted, **tables, pairs=fitted.pairs.assign(p_value=np.nan, q_value=np.nan))


def _points(sources: list[Source], cells: PlacedCells, labels: pd.Series) -> pd.DataFrame:
    """Some cells in a shuffled order, on the file's own map or else on the embedding's two main axes."""
    chosen = np.random.default_rng(0).permutation(len(labels))[:MOST_POINTS]
    offered = components.offered_embeddings(sources[0]) if len(sources) == 1 else {}
    for name in ranked(offered, components.MAPS):
        places = components.read_embedding(sources[0], offered[name])
        if len(places) == cells.is_kept.size and places.shape[1] > 1:
            x, y = places[cells.is_kept][chosen, :2].T
            break
    else:
        name, places = "", cells.places[chosen] - cells.places[chosen].mean(axis=0, dtype=float)
        axes = np.linalg.eigh(places.T @ places)[1][:, ::-1][:, :2]
        axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])
        x, y = np.pad(places @ axes, [(0, 0), (0, 1)]).T[:2]
    return pd.DataFrame({"row": chosen, "x": x, "y": y, "label": labels.to_numpy()[chosen], "map": name})
