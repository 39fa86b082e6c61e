"""Selects the cells and donors that enter the analysis, with the reason for every one that does not.

Here `raw` is the table of cells as it was read, under the user's column names. `cells` has the same rows,
under the names that `study.py` gives to the roles.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.cohort import (
    check_enough_donors,
    check_partly_known,
    check_samples_are_not_cells,
)
from glmmcore.abundance.checks.design import check_design
from glmmcore.abundance.checks.levels import check_spelling
from glmmcore.abundance.checks.libraries import libraries_of
from glmmcore.abundance.checks.severity import report_doubts, triage
from glmmcore.abundance.config import Config
from glmmcore.abundance.limits import MAX_DONORS, MAX_LABELS, MAX_LEVELS
from glmmcore.abundance.prepare import columns, filters
from glmmcore.abundance.prepare.exclusions import (
    ExclusionLog,
    distinct_reasons,
    exclusion_notes,
    table_of_donors,
)
from glmmcore.abundance.prepare.gates import separate_gates
from glmmcore.abundance.prepare.lineages import with_lineages
from glmmcore.abundance.prepare.unused_columns import with_unused_columns
from glmmcore.abundance.study import (
    COUNT,
    DONOR,
    LABEL,
    OVERLAP,
    ROW,
    SAMPLE,
    Doubt,
    Study,
    batch_column,
    flow_chart_row,
    group_codes,
    parent_column,
    tested_counts,
    unit_columns,
)
from glmmcore.errors import DataError
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed
from glmmcore.values import R_MISSING, R_MISSING_SPELLINGS

# The codes of the reasons for which cells are left out.
FILTERED = "filtered"
UNKNOWN = "unknown"
TOO_FEW = "too-few-cells"


def select_cohort(study: Study, settings: Config) -> Study:
    """The study with only the cells that are analysed, and with its design checked."""
    if settings["parents"]:
        study = separate_gates(study, settings["parents"], _passes_sample_filters(study, settings))
    selection = _Selection(study, settings)
    selection.apply_filters()
    selection.exclude_unknown_ids()
    selection.exclude_unknown_covariates()
    selection.exclude_small_samples()

    study = _with_kept_cells(study, selection)
    kept_rows = selection.raw[selection.is_used]
    if settings["batch"]:
        study = replace(study, names=study.names | {"batch": settings["batch"]})
    if settings["lineages"]:
        study = with_lineages(study, kept_rows, settings["lineages"], selection.unknown)
    study = _with_design_checked(study, kept_rows, selection, settings)
    return _without_redundant_sample_level(study)


class _Selection:
    """Leaves out cells in steps, and keeps the reasons, the flow chart and the doubts of each step."""

    def __init__(self, study: Study, settings: Config) -> None:
        self.settings = settings
        self.raw = study.cells
        self.roles = _role_columns(self.raw, study.names)
        self.unknown, self.notes = _unknown_values(self.raw, settings)
        self.cells = _under_role_names(self.raw, self.roles, self.unknown, settings)
        self.samples = group_codes(self.cells, unit_columns(self.cells))
        self.log = ExclusionLog(len(self.cells))
        self.stages = [flow_chart_row("Read", self.cells)]
        self.doubts: list[Doubt] = []
        self.passes_filters = self.log.is_kept
        self.is_identified = self.log.is_kept  # passes the filters, and has a donor, a sample and a type

    @property
    def is_used(self) -> np.ndarray:
        """The rows that are kept and have cells."""
        return self.log.is_kept & (tested_counts(self.cells) > 0)

    def apply_filters(self) -> None:
        """Leave out each cell for the first filter that it fails."""
        for rule in self.settings["filters"]:
            column = self.raw[rule["column"]]
            for fails, reason in filters.failures(rule, column, self.unknown[column.name], self.cells[DONOR]):
                self.log.exclude(fails & self.log.is_kept, FILTERED, reason)
            self.doubts += filters.check_values_occur(rule, column)
        self.passes_filters = self.log.is_kept
        if self.settings["filters"]:
            self._end_stage("After the filters")

    def exclude_unknown_ids(self) -> None:
        for name in dict.fromkeys(self.roles.values()):
            self._exclude_unknown(name, among=self.log.is_kept)
        self.is_identified = self.log.is_kept
        if (self.is_identified != self.passes_filters).any():
            self._end_stage("With a known donor, sample and cell type")

    def exclude_unknown_covariates(self) -> None:
        """Leave out the cells with an unknown covariate or batch, with a reason for each such column."""
        for name in self.settings["covariates"]:
            self._exclude_unknown_covariate(name)
        if self.settings["covariates"]:
            self._end_stage("With every covariate known")
        has_covariates = self.log.is_kept
        for name in self.settings["batch"]:
            self._exclude_unknown_covariate(name)
        if (self.log.is_kept != has_covariates).any():
            self._end_stage("With a known batch")

    def exclude_small_samples(self) -> None:
        min_cells = self.settings["min_cells"]
        sizes = np.bincount(self.samples, weights=self.cells[COUNT] * self.log.is_kept)
        reason = f"fewer than {min_cells:,} cells" if min_cells > 1 else "no cells"
        self.log.exclude((sizes[self.samples] < min_cells) & self.log.is_kept, TOO_FEW, reason)
        if min_cells > 1:
            self._end_stage(f"With at least {min_cells:,} cells")

    def _exclude_unknown(self, name: str, among: np.ndarray) -> None:
        column = self.raw[name]
        self.log.exclude(among & column.isna().to_numpy(), UNKNOWN, f"{name} is empty")
        for value in self.unknown[name]:
            self.log.exclude(among & (column == value).to_numpy(), UNKNOWN, f"{name} is {value}")

    def _exclude_unknown_covariate(self, name: str) -> None:
        rows = self.is_identified
        self._exclude_unknown(name, among=rows)
        column = self.raw.loc[rows, name]
        self.doubts += check_partly_known(self.cells[rows], self.samples[rows], column, self.unknown[name])

    def _end_stage(self, stage: str) -> None:
        self.stages.append(flow_chart_row(stage, self.cells[self.log.is_kept]))

    def lost_levels(self, name: str) -> dict[str, str]:
        """The covariate's levels that were lost with incomplete or small samples, each with the reason.

        A continuous covariate, or one with more than MAX_LEVELS values, has none.
        """
        column = self.cells[name]
        if not columns.is_text(column) or len(column.cat.categories) > MAX_LEVELS:
            return {}
        not_lost = {*columns.values_of(column[self.log.is_kept]), *self.unknown[name]}
        lost = {}
        for level in columns.values_of(column[self.is_identified]):
            if level not in not_lost:
                rows = self.is_identified & (column == level).to_numpy()
                donors = counted(self.cells.loc[rows, DONOR].nunique(), "donor")
                lost[level] = f"{donors}: {distinct_reasons(self.log.reasons(rows))}"
        return lost

    def lost_donors(self, name: str) -> list[str]:
        """The donors in none of whose cells this covariate or batch is known."""
        cells = self.cells[self.is_identified]
        column = self.raw.loc[self.is_identified, name]
        is_known = column.notna() & ~column.isin(self.unknown[name])
        is_known_for_donor = is_known[cells[COUNT] > 0].groupby(cells[DONOR], observed=True).any()
        return list(is_known_for_donor.index[~is_known_for_donor])

    def are_gaps_declared(self, name: str) -> bool:
        """Whether every unknown value of a column is one that the config lists as `missing`."""
        column = self.raw.loc[self.is_identified, name]
        always_unknown = set(columns.unknown_values(column, []))
        declared = set(columns.unknown_values(column, self.settings["missing"])) - always_unknown
        gaps = column[column.isna() | column.isin(self.unknown[name])]
        return bool(gaps.isin(list(declared)).all())


def _with_kept_cells(study: Study, selection: _Selection) -> Study:
    """The study with the rows that the selection kept, and its account of the others."""
    cells = selection.cells
    roles = selection.roles
    exclusions = selection.log.table(cells)
    # Rows that differed only in a filter's column are now one.
    counts = [name for name in (COUNT, OVERLAP) if name in cells]
    keys = list(cells.columns.drop(counts))
    kept = cells[selection.is_used].groupby(keys, observed=True, dropna=False)[counts].sum().reset_index()

    size_doubts = check_enough_donors(kept, roles[DONOR], exclusion_notes(exclusions))
    if study.has_cell_counts:
        size_doubts += check_samples_are_not_cells(kept, roles.get(SAMPLE, roles[DONOR]))
    study = report_doubts(study, size_doubts)

    # A type that only the excluded samples have stays a type. One that a filter dropped does not.
    labels = columns.values_of(cells.loc[selection.passes_filters, LABEL])
    kept[LABEL] = kept[LABEL].cat.set_categories(labels)
    study = replace(
        study,
        cells=kept,
        donors=table_of_donors(cells, kept, exclusions),
        exclusions=exclusions,
        lost_levels={name: selection.lost_levels(name) for name in selection.settings["covariates"]},
        stages=selection.stages,
    )
    study = study.with_messages(selection.notes + exclusion_notes(exclusions, study.has_total))
    doubts = [
        *selection.doubts,
        *check_spelling(roles[LABEL], labels, "pool them with `labels` in an outcome"),
        *check_spelling(roles[DONOR], columns.values_of(kept[DONOR]), "correct the data"),
    ]
    return report_doubts(study, doubts)


def _with_design_checked(
    study: Study, kept_rows: pd.DataFrame, selection: _Selection, settings: Config
) -> Study:
    """The study with its unused columns, and the doubts about its design, which lead its warnings."""
    libraries = libraries_of(study, kept_rows, settings)
    study = with_unused_columns(study, libraries, settings)
    lost_donors = {
        name: selection.lost_donors(name) for name in (*settings["covariates"], *settings["batch"])
    }
    doubts = check_design(study, kept_rows, libraries, lost_donors, settings)
    declared_missing = {name for name in lost_donors if selection.are_gaps_declared(name)}
    messages = triage(doubts, settings["adds_all_types"], declared_missing)
    return replace(
        study,
        doubts=doubts,
        notes=[*study.notes, *messages.notes],
        warnings=[*messages.warnings, *study.warnings],
        libraries=pd.DataFrame(),  # no later step needs them
    )


def _without_redundant_sample_level(study: Study) -> Study:
    """The study without its column of samples, if no donor has more than one."""
    if SAMPLE not in study.cells:
        return study
    if study.cells.groupby(DONOR, observed=True)[SAMPLE].nunique().max() > 1:
        return study
    note = "Every donor has one sample, so the two levels are one, and the model has a donor effect only."
    return replace(study, cells=study.cells.drop(columns=SAMPLE)).with_messages([note])


def _passes_sample_filters(study: Study, settings: Config) -> np.ndarray:
    """The rows that have a donor, and pass every filter but those of cell types.

    Only these decide how gates nest, so that a staining control which a filter drops has no part in it.
    """
    raw = study.cells
    unknown, _ = _unknown_values(raw, settings)
    donors = raw[study.names["donor"]]
    passes = (donors.notna() & ~donors.isin(unknown[donors.name])).to_numpy(copy=True)
    for rule in settings["filters"]:
        name = rule["column"]
        if name != study.names["cell_type"]:
            for fails, _ in filters.failures(rule, raw[name], unknown[name], donors):
                passes &= ~fails
    return passes


def _role_columns(raw: pd.DataFrame, names: dict[str, Any]) -> dict[str, str]:
    """The user's column for DONOR, LABEL and any SAMPLE. One that cannot be coded as ids is refused."""
    roles = {DONOR: names["donor"], SAMPLE: names["sample"], LABEL: names["cell_type"]}
    roles = {role: name for role, name in roles.items() if name is not None}
    for role, name in roles.items():
        role_name = role.strip("[]")
        n_values = len(columns.require_text(raw[name], f"the {role_name}").cat.categories)
        limit = MAX_LABELS if role == LABEL else MAX_DONORS
        if n_values > limit:
            raise DataError(
                f"{name!r} has {n_values:,} values, and the {role_name} column may have {limit:,}. "
                "Is it a column of cell barcodes?"
            )
    return roles


def _unknown_values(raw: pd.DataFrame, settings: Config) -> tuple[dict[str, list], list[str]]:
    """For each column, the values that mean "not known"; and notes on those that the config did not list."""
    unknown: dict[str, list] = {name: columns.unknown_values(raw[name], settings["missing"]) for name in raw}
    notes = [
        f"{R_MISSING} in {name!r} is how R stores a missing integer, and was read as not known."
        for name in raw.columns.drop(COUNT)
        if raw[name].isin([R_MISSING, *R_MISSING_SPELLINGS]).any()
    ]
    filtered_by_range = [rule["column"] for rule in settings["filters"] if "min" in rule or "max" in rule]
    for name in dict.fromkeys(settings["covariates"] + filtered_by_range):
        if gaps := columns.missing_among_numbers(raw[name], unknown[name]):
            unknown[name] += gaps
            notes.append(f"{listed(gaps)} among the numbers of {name!r} was read as not known.")
    return unknown, notes


def _under_role_names(
    raw: pd.DataFrame, roles: dict[str, str], unknown: dict[str, list], settings: Config
) -> pd.DataFrame:
    """The columns that the model needs, under their names in `Study.cells`. Unknown ids become NaN."""
    cells = {role: raw[name].cat.remove_categories(unknown[name]) for role, name in roles.items()}
    for name in settings["amongs"]:
        cells[parent_column(name)] = columns.require_text(raw[name], "a parent")
    for name in settings["batch"]:
        cells[batch_column(name)] = columns.require_text(raw[name], "a batch")
    for name in settings["covariates"]:
        cells[name] = raw[name]
    for name in (COUNT, OVERLAP, ROW):
        if name in raw:
            cells[name] = raw[name]
    return pd.DataFrame(cells)
