"""Describes a region: its labels, its genes, its share in each group, and whether one donor drives it."""

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config, settings
from glmmcore.abundance.fits import fit_outcomes, study_model
from glmmcore.abundance.neighbourhoods.cells import PlacedCells
from glmmcore.abundance.neighbourhoods.expression import expression_of, group_sums, top_markers
from glmmcore.abundance.stability import Refits
from glmmcore.abundance.study import COUNT, DONOR, LABEL, ROW, Study, group_codes
from glmmcore.abundance.testing.outcomes import resolve_outcomes
from glmmcore.progress import progress
from glmmcore.reading.sources import Source

# Rules of thumb, which keep a region's description short.
MAX_LABELS = 3  # that are named
MIN_LABEL_SHARE = 0.1  # of a region's cells, for any label but the commonest to be named
# A donor that drives a region has this many times the next donor's share of it. A rule of thumb: a majority
# alone is no sign, since of two or three donors one nearly always has it.
MIN_DONOR_LEAD = 3


def fit_regions(
    cells: PlacedCells, members: dict[str, np.ndarray], config: Config, processes: int
) -> tuple[Analysis, pd.DataFrame]:
    """The analysis of the regions as if they were cell types, and the table of its refits without each donor.

    `members` says which cells each region holds. Regions of different terms overlap, so a cell's label here
    is the set of regions that hold it, and a region is an outcome of several labels.
    """
    label_of_cell = np.zeros(cells.rows.size, dtype=np.int64)
    for is_inside in members.values():
        label_of_cell = pd.factorize(2 * label_of_cell + is_inside)[0]  # splits every label in two
    study = _relabelled_study(cells, label_of_cell)
    outcomes = [
        {"name": name, "labels": [str(label) for label in np.unique(label_of_cell[is_inside])]}
        for name, is_inside in members.items()
    ]
    # A region's driver is judged by the estimate and not by significance, so no donor can be screened out.
    fit_settings = settings.for_fits(config) | {"leave_one_out": "all"}
    model = study_model(study, fit_settings)
    regions = resolve_outcomes(study, outcomes)
    refits = Refits(model, regions, fit_settings).table(slice(None), processes)
    return fit_outcomes(study, model, regions, fit_settings, processes=processes), refits


def _relabelled_study(cells: PlacedCells, label_of_cell: np.ndarray) -> Study:
    """The study, with its cells counted again by these integer labels."""
    label_count = label_of_cell.max() + 1
    pair_codes, counts = np.unique(cells.rows * label_count + label_of_cell, return_counts=True)
    rows, labels = np.divmod(pair_codes, label_count)
    table = cells.study.cells.drop(columns=ROW).iloc[rows].reset_index(drop=True)
    table = table.assign(**{LABEL: pd.Categorical(labels.astype(str)), COUNT: counts})
    return replace(cells.study, cells=table, lineages={}, by="")


def label_shares(labels: pd.Series) -> str:
    """The commonest labels with their shares, as in "T (80%), NK (15%)"."""
    shares = labels.value_counts(normalize=True)[:MAX_LABELS]
    return ", ".join(
        f"{label} ({share:.0%})"
        for rank, (label, share) in enumerate(shares.items())
        if rank == 0 or share >= MIN_LABEL_SHARE
    )


def donor_columns(
    cells: PlacedCells, is_inside: np.ndarray, estimate: float, refits: pd.DataFrame
) -> dict[str, object]:
    """A region's columns `donors`, `top_donor`, `top_donor_share` and `driven_by`.

    Donors are compared by the fraction of their own cells that lie in the region. A donor drives the region
    if its fraction is over half of the sum of all, and over MIN_DONOR_LEAD times the next donor's. Failing
    that, it does so if less than half of `estimate` is left in `refits` without it. A loss of significance is
    not used, since a study of few donors loses that without any one of them.
    """
    donors = cells.study.cells[DONOR]
    donor_of_cell = donors.cat.codes.to_numpy()[cells.rows]
    shares_inside = np.bincount(donor_of_cell, is_inside) / np.maximum(np.bincount(donor_of_cell), 1)
    top_donor = donors.cat.categories[shares_inside.argmax()]
    top_donor_share = shares_inside.max() / shares_inside.sum()
    effect_left = refits["estimate"] / estimate  # without each donor

    driver = ""
    if top_donor_share > 0.5 and shares_inside.max() > MIN_DONOR_LEAD * np.sort(shares_inside)[-2]:
        driver = top_donor
    if not driver and np.isfinite(estimate) and effect_left.min() < 0.5:
        driver = refits["donor"].iloc[effect_left.argmin()]
    return {
        "donors": np.count_nonzero(shares_inside),
        "top_donor": top_donor,
        "top_donor_share": top_donor_share,
        "driven_by": driver,
    }


def marker_genes(sources: list[Source], cells: PlacedCells, members: list[np.ndarray]) -> list[str]:
    """Each region's marker genes as one text, which is empty if any input has no expression."""
    groups = _regions_and_backgrounds(cells, members)
    input_positions = np.flatnonzero(cells.is_kept)
    cells_by_group = [input_positions[is_member] for is_member in groups]
    group_sizes = np.array([len(positions) for positions in cells_by_group])
    file_bounds = np.cumsum([0, *(file["cells"] for file in cells.study.files)])
    entries = (np.repeat(np.arange(len(groups)), group_sizes), np.concatenate(cells_by_group))
    membership = sparse.csc_array(  # group × cell of the inputs
        (np.ones(group_sizes.sum(), dtype=np.int8), entries), shape=(len(groups), file_bounds[-1])
    )

    sums_by_file = []
    with progress("Finding marker genes", len(sources)) as advance:
        for source, start, end in zip(sources, file_bounds, file_bounds[1:], strict=False):
            with expression_of(source) as expression:
                if expression is None:
                    return [""] * len(members)
                sums_by_file.append(group_sums(expression, membership[:, start:end]))
            advance()
    sums = sum(sums_by_file[1:], sums_by_file[0]).dropna()  # without the genes that some input lacks
    return top_markers(sums, group_sizes)


def _regions_and_backgrounds(cells: PlacedCells, members: list[np.ndarray]) -> list[np.ndarray]:
    """Masks of cells: the first region, the background of its markers, the second region, and so on.

    The background is the rest of the region's commonest label if that outnumbers the region, and else all
    other cells.
    """
    labels = group_codes(cells.study.cells, [LABEL])[cells.rows]
    groups = []
    for is_inside in members:
        commonest_label = np.bincount(labels[is_inside]).argmax()
        is_rest_of_label = (labels == commonest_label) & ~is_inside
        is_background = is_rest_of_label if is_rest_of_label.sum() > is_inside.sum() else ~is_inside
        groups += [is_inside, is_background]
    return groups
