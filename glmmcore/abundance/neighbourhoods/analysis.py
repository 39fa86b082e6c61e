"""From placed cells to the tables of neighbourhoods, regions and cells."""

import logging
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.abundance.analysis import Analysis, States
from glmmcore.abundance.columns import STATE_COLUMNS
from glmmcore.abundance.config import Config
from glmmcore.abundance.fits import study_model
from glmmcore.abundance.neighbourhoods import describe
from glmmcore.abundance.neighbourhoods.cells import PlacedCells
from glmmcore.abundance.neighbourhoods.effects import compare_neighbourhoods, local_effects
from glmmcore.abundance.neighbourhoods.patches import Patches, find_patches
from glmmcore.abundance.neighbourhoods.regions import Local, localise
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import LABEL
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import are_mostly_absent
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.fits import of_outcomes
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.results import Results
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
    model = study_model(study, config, threads)
    _check(model)

    patches = find_patches(cells.places, describe.samples_of(cells), seed, processes)
    sizes = [round(each.cells) for each in patches.sizes]
    log.info("Testing %d neighbourhoods, of about %s cells", len(patches.weights), sizes)
    rows = model.regressors.row_of[cells.rows]
    asked = question(model.regressors, config["contrasts"])
    # The question's own comparison stands in for a term that holds at one level of another covariate only.
    shown = list({one.term: one for one in (*terms(model.regressors, config["contrasts"]), *asked)}.values())
    results = compare_neighbourhoods(model, patches, rows, shown, processes)
    local = _traced(model, patches, results, [one for one in shown if one in asked], config["fdr"])

    labels = study.cells[LABEL].iloc[cells.rows].reset_index(drop=True)
    names = [
        components.cell_names(source, file["cells"])
        for source, file in zip(sources, study.files, strict=True)
    ]
    regions, fitted = _regions(sources, cells, labels, local, config, processes)
    log.info("Found %d regions", len(regions))
    return States(
        _neighbourhoods(patches, results, shown, local, labels if study.has_labels else None),
        regions,
        _cell_effects(sources, cells, names, local),
        _points(sources, cells, labels),
        fitted,
        cells.embedding,
        sizes,
        seed,
        cells.warnings + _of_groups_apart(patches, results, asked),
        has_comparisons=True,
    )


def _traced(
    model: Model, patches: Patches, results: Results, comparisons: list[Comparison], fdr: float
) -> dict[str, Local]:
    """Each comparison taken back to the cells, by its term. Regions are named here, numbered across terms."""
    found = {}
    count = 0
    for comparison in comparisons:
        effects = local_effects(model, patches, results, comparison)
        p_values, q_values = (results.column(comparison, name) for name in ("p_value", "q_value"))
        local = localise(patches, effects, p_values, q_values, fdr)
        size = local.regions.max() + 1
        # The last name is for the −1 of cells in no region.
        names = np.array([*(f"region {count + 1 + at}" for at in range(size)), ""], dtype=object)
        count += size
        found[comparison.term] = local._replace(
            regions=names[local.regions], of_patches=names[local.of_patches]
        )
    return found


def _of_groups_apart(patches: Patches, results: Results, comparisons: list[Comparison]) -> list[str]:
    """A warning for each comparison whose groups have next to no place in common."""
    return [
        f"For {comparison.label!r}, the groups do not overlap in the embedding: most neighbourhoods have "
        "cells of one group only. That is what an embedding looks like that was not integrated, and the "
        "regions would then show batches and not cell states. Give integrated components as the `embedding`."
        for comparison in comparisons
        if are_mostly_absent(of_outcomes(results.estimate(comparison), patches.by_size[0]))
    ]


def _check(model: Model) -> None:
    if model.rows.size > MAX_ROWS:
        raise DesignError(
            f"The design has {model.rows.size:,} distinct rows, and the limit for `neighbourhoods` is "
            f"{MAX_ROWS:,}. Remove the covariates of single cells, or round them."
        )


def _neighbourhoods(
    patches: Patches,
    results: Results,
    comparisons: list[Comparison],
    local: dict[str, Local],
    labels: pd.Series | None,
) -> pd.DataFrame:
    """Each has its commonest label, and the region of its centre."""
    members, centres = patches.members, np.concatenate([each.centres for each in patches.sizes])
    table = pd.DataFrame({"neighbourhood": np.arange(centres.size) + 1, "label": ""})
    table["cells"] = (members @ np.bincount(patches.of_cells, minlength=members.shape[1])).astype(np.int64)
    if labels is not None:
        shape = members.shape[1], len(labels.cat.categories)
        counts = sparse.csr_array((np.ones(len(labels)), (patches.of_cells, labels.cat.codes)), shape=shape)
        table["label"] = labels.cat.categories[(members @ counts).argmax(axis=1).ravel()]
    parts = []
    for comparison in comparisons:
        rows = results.rows([comparison])
        remarks = Remarks(rows)
        remarks.add_cautions(results.fitted.reasons)
        remarks.add(rows["has_one_cell"] & (remarks.texts == ""), reasons.ABSENT_NEIGHBOURHOOD)
        remarks.add_conditions([comparison])
        regions = local[comparison.term].of_patches[centres] if comparison.term in local else ""
        rows = rows.assign(term=comparison.term, region=regions, reason=remarks.texts)
        parts.append(table.join(rows.assign(df=np.nan) if comparison.is_curve else rows))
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
    positions = {comparison.term: position for position, comparison in enumerate(fitted.question)}
    estimates = fitted.comparison_rows.set_index(["outcome", "comparison"])["estimate"]
    refits_of = refits.groupby(["outcome", "table", "term"]).indices
    for row in rows:
        name = row["region"]
        position = positions[row["term"]]
        of_region = refits.iloc[refits_of.get((name, *fitted.question[position].key), [])]
        row["labels"] = describe.label_shares(labels[members[name]]) if cells.study.has_labels else ""
        row["estimate"] = estimates[name, position]
        row |= describe.donors_behind(cells, members[name], row["estimate"], of_region)
    table = pd.DataFrame(rows).assign(markers=describe.marker_genes(sources, cells, list(members.values())))
    return table[STATE_COLUMNS["regions"]], _with_q_values_of(table, fitted)


def _with_q_values_of(regions: pd.DataFrame, fitted: Analysis) -> Analysis:
    """A region was picked for its effect, so a test of it afterwards would be far too sure."""
    rows = fitted.comparison_rows
    keys = pd.MultiIndex.from_arrays(
        [rows["outcome"], [fitted.question[at].term for at in rows["comparison"]]]
    )
    q_values = regions.set_index(["region", "term"])["q_value"].reindex(keys).to_numpy()
    untested = {
        name: getattr(fitted, name).assign(p_value=np.nan, q_value=np.nan)
        for name in ("estimates", "tests", "pairs")
    }
    return replace(fitted, **untested, comparison_rows=rows.assign(p_value=np.nan, q_value=q_values))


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
