"""Runs the neighbourhood analysis, and makes its tables of neighbourhoods, regions and cells."""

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
from glmmcore.abundance.neighbourhoods.effects import centred_effects, compare_neighbourhoods
from glmmcore.abundance.neighbourhoods.patches import Patches, find_patches
from glmmcore.abundance.neighbourhoods.regions import CellEffects, effects_by_cell
from glmmcore.abundance.remarks import Remarks
from glmmcore.abundance.study import LABEL
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.compare import are_mostly_absent
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.results import Results
from glmmcore.errors import DesignError
from glmmcore.reading import embeddings
from glmmcore.reading.sources import Source
from glmmcore.reading.text.vocabulary import matching_names

log = logging.getLogger(__name__)

# Round limits, which bound the time of the fits and the size of the figures.
MAX_DESIGN_ROWS = 20_000
MAX_MAP_POINTS = 20_000


def analyse_neighbourhoods(
    sources: list[Source], cells: PlacedCells, config: Config, threads: int = 1, processes: int = 1
) -> States:
    """The whole neighbourhood analysis: form and test the neighbourhoods, then find and describe regions."""
    study = cells.study
    seed = config["neighbourhoods"]["seed"]
    model = study_model(study, config, threads)
    _check_design_size(model)

    patches = find_patches(cells.coordinates, cells.samples, seed, processes)
    sizes = [round(size.cells) for size in patches.sizes]
    log.info("Testing %d neighbourhoods, of about %s cells", len(patches.fdr_weights), sizes)

    asked = question(model.regressors, config["contrasts"])
    # Every term is tested. The question's comparison replaces a term of the same name, which may hold at only
    # one level of another covariate.
    by_term = {comparison.term: comparison for comparison in terms(model.regressors, config["contrasts"])}
    by_term |= {comparison.term: comparison for comparison in asked}
    tested = list(by_term.values())
    row_of_cell = model.regressors.row_of[cells.rows]
    results = compare_neighbourhoods(model, patches, row_of_cell, tested, processes)

    # Only the question's comparisons get regions.
    with_regions = [comparison for comparison in tested if comparison in asked]
    cell_effects = _cell_effects_by_term(model, patches, results, with_regions, config["fdr"])
    labels = study.cells[LABEL].iloc[cells.rows].reset_index(drop=True)
    cell_names = [
        embeddings.cell_names(source, file["cells"])
        for source, file in zip(sources, study.files, strict=True)
    ]
    regions, region_analysis = _describe_regions(sources, cells, labels, cell_effects, config, processes)
    log.info("Found %d regions", len(regions))
    return States(
        _neighbourhood_table(patches, results, tested, cell_effects, labels if study.has_labels else None),
        regions,
        _cell_table(sources, cells, cell_names, cell_effects),
        _map_points(sources, cells, labels),
        region_analysis,
        cells.embedding,
        sizes,
        seed,
        cells.warnings + _no_overlap_warnings(patches, results, asked),
        has_comparisons=True,
    )


def _check_design_size(model: Model) -> None:
    if model.rows.size > MAX_DESIGN_ROWS:
        raise DesignError(
            f"The design has {model.rows.size:,} distinct rows, and the limit for `neighbourhoods` is "
            f"{MAX_DESIGN_ROWS:,}. Remove the covariates of single cells, or round them."
        )


def _cell_effects_by_term(
    model: Model, patches: Patches, results: Results, comparisons: list[Comparison], fdr: float
) -> dict[str, CellEffects]:
    """By term, each comparison's results for the cells, with a name in place of each region's number.

    The names, "region 1" and so on, are numbered across all terms. A cell or patch in no region has "".
    """
    by_term = {}
    next_number = 1
    for comparison in comparisons:
        effects = centred_effects(model, patches, results, comparison)
        p_values = results.column(comparison, "p_value")
        q_values = results.column(comparison, "q_value")
        by_cell = effects_by_cell(patches, effects, p_values, q_values, fdr)

        region_count = by_cell.regions.max() + 1
        region_names = [f"region {next_number + region}" for region in range(region_count)]
        next_number += region_count
        names = np.array([*region_names, ""], dtype=object)  # the last is for the −1 of no region
        by_term[comparison.term] = by_cell._replace(
            regions=names[by_cell.regions], patch_regions=names[by_cell.patch_regions]
        )
    return by_term


def _no_overlap_warnings(patches: Patches, results: Results, comparisons: list[Comparison]) -> list[str]:
    """A warning for each comparison whose groups hardly overlap in the embedding."""
    smallest = patches.positions_by_size[0]
    return [
        f"For {comparison.label!r}, the groups do not overlap in the embedding: most neighbourhoods have "
        "cells of one group only. That is what an embedding looks like that was not integrated, and the "
        "regions would then show batches and not cell states. Give integrated components as the `embedding`."
        for comparison in comparisons
        if are_mostly_absent(select_outcomes(results.estimate(comparison), smallest))
    ]


def _neighbourhood_table(
    patches: Patches,
    results: Results,
    comparisons: list[Comparison],
    cell_effects: dict[str, CellEffects],
    labels: pd.Series | None,
) -> pd.DataFrame:
    """A row for each neighbourhood and term, with its test, its commonest label and its centre's region."""
    members = patches.members
    patch_count = members.shape[1]
    centres = np.concatenate([size.centres for size in patches.sizes])
    table = pd.DataFrame({"neighbourhood": np.arange(centres.size) + 1, "label": ""})
    table["cells"] = (members @ np.bincount(patches.patch_of_cell, minlength=patch_count)).astype(np.int64)
    if labels is not None:
        label_counts = sparse.csr_array(  # patch × label
            (np.ones(len(labels)), (patches.patch_of_cell, labels.cat.codes)),
            shape=(patch_count, len(labels.cat.categories)),
        )
        table["label"] = labels.cat.categories[(members @ label_counts).argmax(axis=1).ravel()]

    tables = []
    for comparison in comparisons:
        term = comparison.term
        rows = results.rows([comparison])
        remarks = Remarks(rows)
        remarks.add_cautions(results.fitted.reasons)
        remarks.add(rows["has_one_cell"] & (remarks.texts == ""), reasons.ABSENT_NEIGHBOURHOOD)
        remarks.add_conditions([comparison])
        regions = cell_effects[term].patch_regions[centres] if term in cell_effects else ""
        rows = rows.assign(term=term, region=regions, reason=remarks.texts)
        if comparison.is_curve:
            rows = rows.assign(df=np.nan)
        tables.append(table.join(rows))
    return pd.concat(tables, ignore_index=True)[STATE_COLUMNS["neighbourhoods"]]


def _cell_table(
    sources: list[Source],
    cells: PlacedCells,
    cell_names: list[np.ndarray],
    cell_effects: dict[str, CellEffects],
) -> pd.DataFrame:
    """The table `cell_effects`: a row for each analysed cell and term. `cell_names` is by input."""
    table = pd.DataFrame({"cell": np.concatenate(cell_names)[cells.is_kept]})
    columns = list(STATE_COLUMNS["cell_effects"])
    if len(sources) > 1:
        files = np.array([source.name for source in sources], dtype=object)
        table["file"] = np.repeat(files, [len(names) for names in cell_names])[cells.is_kept]
        columns.append("file")
    tables = [
        table.assign(term=term, estimate=by_cell.effects, q_value=by_cell.q_values, region=by_cell.regions)
        for term, by_cell in cell_effects.items()
    ]
    return pd.concat(tables, ignore_index=True)[columns]


def _describe_regions(
    sources: list[Source],
    cells: PlacedCells,
    labels: pd.Series,
    cell_effects: dict[str, CellEffects],
    config: Config,
    processes: int,
) -> tuple[pd.DataFrame, Analysis | None]:
    """The table `regions`, and the analysis of the regions as if they were cell types, if there are any."""
    rows = []
    members = {}
    for term, by_cell in cell_effects.items():
        cell_counts = pd.Series(by_cell.regions[by_cell.regions != ""]).value_counts()
        for name, count in cell_counts.items():
            members[name] = by_cell.regions == name
            q_value = np.nanmin(by_cell.q_values[members[name]])
            rows.append({"region": name, "term": term, "cells": count, "q_value": q_value})
    if not rows:
        return pd.DataFrame(columns=STATE_COLUMNS["regions"]), None

    analysis, refits = describe.fit_regions(cells, members, config, processes)
    positions = {comparison.term: position for position, comparison in enumerate(analysis.question)}
    estimates = analysis.comparison_rows.set_index(["outcome", "comparison"])["estimate"]
    refit_rows = refits.groupby(["outcome", "table", "term"]).indices
    for row in rows:
        name = row["region"]
        position = positions[row["term"]]
        region_refits = refits.iloc[refit_rows.get((name, *analysis.question[position].key), [])]
        row["labels"] = describe.label_shares(labels[members[name]]) if cells.study.has_labels else ""
        row["estimate"] = estimates[name, position]
        row |= describe.donor_columns(cells, members[name], row["estimate"], region_refits)
    table = pd.DataFrame(rows).assign(markers=describe.marker_genes(sources, cells, list(members.values())))
    return table[STATE_COLUMNS["regions"]], _with_region_q_values(analysis, table)


def _with_region_q_values(analysis: Analysis, regions: pd.DataFrame) -> Analysis:
    """The regions' analysis without its own tests, and with the q-values that came from the neighbourhoods.

    A region was picked for its effect, so a test of it afterwards would have far too small a p-value.
    """
    rows = analysis.comparison_rows
    row_terms = [analysis.question[position].term for position in rows["comparison"]]
    keys = pd.MultiIndex.from_arrays([rows["outcome"], row_terms])
    q_values = regions.set_index(["region", "term"])["q_value"].reindex(keys).to_numpy()
    without_tests = {
        name: getattr(analysis, name).assign(p_value=np.nan, q_value=np.nan)
        for name in ("estimates", "tests", "pairs")
    }
    return replace(analysis, **without_tests, comparison_rows=rows.assign(p_value=np.nan, q_value=q_values))


def _map_points(sources: list[Source], cells: PlacedCells, labels: pd.Series) -> pd.DataFrame:
    """The positions of at most MAX_MAP_POINTS cells to plot, drawn at random, with their labels.

    A single input's own UMAP or the like is used if it has one, and else the embedding's two principal axes.
    """
    plotted = np.random.default_rng(0).permutation(len(labels))[:MAX_MAP_POINTS]
    offered = embeddings.offered_embeddings(sources[0]) if len(sources) == 1 else {}
    for map_name in matching_names(offered, embeddings.PLOTTING_EMBEDDINGS):
        coordinates = embeddings.read_embedding(sources[0], offered[map_name])
        if len(coordinates) == cells.is_kept.size and coordinates.shape[1] > 1:
            x, y = coordinates[cells.is_kept][plotted, :2].T
            break
    else:
        map_name = ""
        x, y = _on_principal_axes(cells.coordinates[plotted]).T
    return pd.DataFrame(
        {"row": plotted, "x": x, "y": y, "label": labels.to_numpy()[plotted], "map": map_name}
    )


def _on_principal_axes(coordinates: np.ndarray) -> np.ndarray:
    """Point × its first two principal components. The second is 0 if there is only one dimension."""
    centred = coordinates - coordinates.mean(axis=0, dtype=float)
    eigenvectors = np.linalg.eigh(centred.T @ centred)[1]
    axes = eigenvectors[:, ::-1][:, :2]
    # An eigenvector's sign is arbitrary, so its largest entry is made positive.
    axes *= np.sign(axes[np.abs(axes).argmax(axis=0), range(axes.shape[1])])
    return np.pad(centred @ axes, [(0, 0), (0, 1)])[:, :2]
