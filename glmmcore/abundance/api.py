"""`analyse`: the workflow's steps, run in memory."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.config import Config, check_config, settings
from glmmcore.abundance.fits import fit_study
from glmmcore.abundance.pipeline import prepare
from glmmcore.abundance.prepare.cohort import FILTERED
from glmmcore.abundance.prepare.gather import gather, sources_of
from glmmcore.abundance.study import Study
from glmmcore.errors import ConfigError, DataWarning, warn
from glmmcore.parallel import available_threads

# A list in the config, whose entries are names or mappings. A single entry needs no list.
Entries = str | Mapping[str, Any] | Sequence[str | Mapping[str, Any]]


def analyse(
    data: Any,
    *,
    donor: str | Sequence[str] | None = None,
    sample: str | Sequence[str] | None = None,
    cell_type: str | None = None,
    count: str | None = None,
    cell_types: str | Sequence[str] | None = None,
    name_pattern: str | None = None,
    donor_table: Any = None,
    covariates: Entries | None = None,
    interactions: Sequence[Sequence[str]] | None = None,
    contrasts: Mapping[str, Mapping[str, float]] | None = None,
    outcomes: Entries | None = None,
    errors: str | None = None,
    filters: Entries | None = None,
    missing: str | Sequence[str] | None = None,
    min_cells: int | None = None,
    subsample: Mapping[str, int] | None = None,
    batch: str | Sequence[str] | None = None,
    slopes: str | Sequence[str] | None = None,
    parents: Mapping[str, str] | None = None,
    figures: Mapping[str, str] | None = None,
    question: str | Sequence[str | Sequence[str]] | None = None,
    lineages: str | Sequence[str] | None = None,
    neighbourhoods: bool | Mapping[str, Any] | None = None,
    by: str | None = None,
    fdr: float | None = None,
    names: Mapping[str, str] | None = None,
    leave_one_out: str | None = None,
    genes: bool | Mapping[str, Any] | None = None,
    **unknown: Any,
) -> Analysis:
    """Model each cell type's share of the cells, as the workflow does.

    The keywords are the keys of the workflow's config, and take what they take there (docs/config.md).

    Parameters
    ----------
    data
        A path or a list of paths, an AnnData, a MuData, or a DataFrame of cells or counts.
    donor
        The column that names each donor, or the columns that together do. It is required.
    sample
        The column, or the columns, that tell a donor's samples apart.
    cell_type
        The column of labels. It is required, unless `cell_types` or `neighbourhoods` is given.
    count
        In a long table of counts, the column of numbers of cells. Without it, each row is one cell.
    cell_types
        In a wide table, the columns or rows that hold counts, or "all".
    name_pattern
        A regular expression whose named groups make columns from each sample's name.
    donor_table
        A sheet of covariates for donors or samples, as a path or a DataFrame.
    covariates
        Column names, or mappings with `column` and any of `type` ("standardised", "numeric", "curve",
        "trend" or "categorical"), `reference`, `compare`, `merge`, `order`, `colours`, `over`, `label` and
        `unit`.
    interactions
        Lists of covariates.
    contrasts
        Named sums of terms, as ``{name: {term: weight}}``.
    outcomes
        "all" (the default), labels, or mappings with any of `labels`, `name`, `among` and `reference`.
    errors
        "auto" (the default) allows for unequal spreads and for effects that vary by donor, and borrows
        strength across types. "robust" does not borrow, and "calibrated" does neither.
    filters
        Mappings with `column` and any of `keep`, `drop`, `min` and `max`.
    missing
        Spellings that mean "not known".
    min_cells
        The fewest cells that a sample may have.
    subsample
        ``{"max_cells": n, "seed": 1}`` draws at most n cells of each donor.
    batch
        Columns such as the pool or the site, each of which gets a random intercept.
    slopes
        Covariates whose effect varies from donor to donor.
    parents
        For nested counts, as of gates, each one's parent: ``{"CD4": "CD3", "CD3": "CD45"}``.
    figures
        Any of `each_type`, `scale` and `width`, for the figures that `glmmcore.report` draws.
    question
        The covariates that the study is about. The others are adjusted for. By default, all are.
    lineages
        Columns of coarser labels, the coarsest first. Each lineage and type is tested within its parent.
    neighbourhoods
        True, or ``{"embedding": key of obsm or list of columns, "seed": 1}``, also tests cell states without
        their labels.
    by
        A column within whose levels the question is asked too, with a test of whether they differ.
    fdr
        The q-value below which a result is a finding. By default, 0.05.
    names
        What the text and the figures call a type or a level: ``{"T4": "CD4 T cells", "R": "responder"}``.
    leave_one_out
        Which donors the study is refitted without, once a paragraph, a report or `leave_one_out` asks: "all"
        (the default), "needed" for those who could change a finding by a cheap screen, or "none".
    genes
        True, or a mapping with any of `layer`, `cell_types` and `min_cells`, also tests each gene within each
        cell type, from raw counts summed by sample.
    **unknown
        Any other keyword is refused, with the nearest key.

    Returns
    -------
    Analysis
        Its `comparisons` is the workflow's tables/comparisons.csv. The report's warnings are raised as
        `DataWarning`.

    Examples
    --------
    >>> from glmmcore.abundance import analyse
    >>> from glmmcore.examples import simulated_counts
    >>> result = analyse(simulated_counts(), donor="donor", cell_types=["B", "NK", "T"], covariates="group")
    >>> result.estimates.query("outcome == 'B'")["term"].tolist()
    ['Intercept', 'group[T.treated]', 'var(donor)']
    """
    # This must come first, while the only local names are the arguments.
    keywords = {key: value for key, value in locals().items() if key not in ("data", "unknown")}
    config = _as_config(keywords | unknown)
    sources = sources_of(data)
    threads = available_threads()

    # The modules of neighbourhoods and of genes are imported only for a study that has them.
    embedded_cells = None
    if "neighbourhoods" in config:
        from glmmcore.abundance.neighbourhoods.analysis import analyse_neighbourhoods
        from glmmcore.abundance.neighbourhoods.cells import place_cells

        embedded_cells = place_cells(sources, config)
    pseudobulk = None
    if "genes" in config:
        from glmmcore.abundance.genes.analysis import analyse_genes
        from glmmcore.abundance.genes.sums import sum_genes

        pseudobulk = sum_genes(sources, config)

    study = prepare(gather(sources, settings.for_reading(config)), config)
    _warn_of_dropped_cells(study)
    _warn_each(study.warnings)
    if embedded_cells:
        _warn_each(embedded_cells.warnings)
    if pseudobulk:
        _warn_each(pseudobulk.study.warnings)

    analysis = fit_study(study, settings.for_fits(config), threads).with_config(config)
    _warn_each(analysis.design_warnings + analysis.name_warnings)
    _warn_each(analysis.fit_warnings, code="no-majority")
    if pseudobulk:
        analysis = replace(
            analysis, gene_results=analyse_genes(pseudobulk, settings.for_genes(config), threads)
        )
    if embedded_cells is not None:
        states = analyse_neighbourhoods(sources, embedded_cells, config, threads)
        _warn_each(states.warnings[len(embedded_cells.warnings) :])  # the first ones were raised above
        analysis = replace(analysis, states=states).with_config(config)
    return analysis


def _as_config(keywords: dict[str, Any]) -> Config:
    """The checked config that the keywords of `analyse` stand for."""
    for key in ("input", "output", "markers", "simulation"):
        if key in keywords:
            raise ConfigError(f"`{key}` is a key of the workflow only. Leave it out of analyse().")
    # The config's schema knows a donor table only as a path, so a DataFrame is set aside during the check.
    unchecked = {}
    if isinstance(keywords["donor_table"], pd.DataFrame):
        unchecked["donor_table"] = keywords.pop("donor_table")
    return check_config(keywords, required=("donor", "cell_type")) | unchecked


def _warn_each(messages: Sequence[str], code: str = "study") -> None:
    for message in messages:
        warn(message, DataWarning, code)


def _warn_of_dropped_cells(study: Study) -> None:
    """Warn of cells that were left out though no filter asked for it, since there is no report to say so."""
    dropped = study.exclusions[study.exclusions["code"] != FILTERED]
    cell_count = dropped["cells"].sum()
    if not cell_count:
        return
    donor_count = study.donors.loc[~study.donors["kept"], "donor"].isin(dropped["donor"]).sum()
    amount = f"{cell_count:,}" if study.has_total else "Some"
    warn(
        f"{amount} cells were left out, and with them {donor_count:,} of {len(study.donors):,} donors. "
        "The result's `notes` and `donors` say why.",
        DataWarning,
        "dropped-cells",
    )
