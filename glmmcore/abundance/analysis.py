"""The result of an analysis, whether the workflow made it or a notebook."""

import math
from dataclasses import asdict, dataclass, field, fields, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from glmmcore.abundance import gene_tables, released, store
from glmmcore.abundance.columns import COLUMNS, DTYPES, STATE_COLUMNS, TEST_COLUMNS, as_table
from glmmcore.abundance.comparisons_table import comparisons_table, twins, with_leaders, with_rows_of_outcomes
from glmmcore.abundance.composition import describe_samples
from glmmcore.abundance.config import Config
from glmmcore.abundance.counts_table import binned, counts_table
from glmmcore.abundance.gene_tables import GENE_COLUMNS, GeneResults
from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.names import Names
from glmmcore.abundance.presentation import with_presentation
from glmmcore.abundance.study import Covariate, Study, unit_columns
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.errors import DataError, closest_names
from glmmcore.files import StrPath

NODES_FOLDER = "lineages"  # where the analysis of the tree's nodes is saved, inside the folder of the fits
BY = "[by]"  # the level of the index of `Analysis.shares` that holds its second covariate
_NOT_IN_RECORD = {"in_record": False}  # the metadata of a field that is saved apart, or not at all


@dataclass(frozen=True, eq=False)
class States:
    """What `neighbourhoods` finds: the cell states that differ in abundance, whatever their labels."""

    neighbourhoods: pd.DataFrame
    regions: pd.DataFrame
    cell_effects: pd.DataFrame
    points: pd.DataFrame  # the cells that are drawn: row among a term's cell effects, position and label
    fitted: "Analysis | None"  # the analysis of each region as if it were a cell type
    embedding: str  # in words
    sizes: list[int]  # of the neighbourhoods, in cells
    seed: int
    warnings: list[str]
    # Whether the tables' `term` names a comparison of the question. In release 0.3 it named a model's term.
    has_comparisons: bool = False

    def save(self, folder: StrPath) -> None:
        tables = {name: value for name, value in vars(self).items() if isinstance(value, pd.DataFrame)}
        record = {name: value for name, value in vars(self).items() if name not in (*tables, "fitted")}
        store.save(folder, tables, record)
        store.remove(Path(folder, "fits"))
        if self.fitted:
            self.fitted.study.save(Path(folder, "study"))
            self.fitted.save(Path(folder, "fits"))

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        tables, record = store.load(folder)
        fits = Path(folder, "fits")
        fitted = Analysis.load(Path(folder, "study"), fits) if store.exists(fits) else None
        return cls(**tables, **record, fitted=fitted)


@dataclass(frozen=True, repr=False, eq=False)
class Analysis:
    """What `analyse` returns. docs/outputs.md gives the columns of its tables.

    Attributes
    ----------
    comparisons : pandas.DataFrame
        The answer to the study's question, which every sentence and figure shows.
    counts : pandas.DataFrame
        The points of the figures: each outcome's cells and share in each sample, with the covariates.
    estimates, overall, lineages, tests, fold_changes, groups, pairs : pandas.DataFrame
        The workflow's tables of those names.
    effects, influence, donors, samples : pandas.DataFrame
        Likewise.
    neighbourhoods, regions, cell_effects : pandas.DataFrame
        Likewise. They have no rows unless `neighbourhoods` was set.
    genes, gene_summary, gene_samples : pandas.DataFrame
        Likewise. They have no rows unless `genes` was set.
    pseudobulk : anndata.AnnData
        With `genes`, the raw counts summed by sample and cell type.
    errors : str
        The kind of standard error that the intervals and tests use.
    notes, warnings : list of str
        What the report says of the data.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> simulated_analysis().donors["kept"].sum().item()
    16
    """

    # These fields are the one list of what is saved. Each DataFrame becomes a CSV file, whose columns
    # columns.py gives. Every other field goes in record.json under its own name, unless it is marked.
    study: Study = field(metadata=_NOT_IN_RECORD)
    outcomes: list[Outcome]
    interactions: list[list[str]]
    contrasts: dict[str, dict[str, float]]
    estimates: pd.DataFrame
    tests: pd.DataFrame
    effects: pd.DataFrame
    influence: pd.DataFrame
    curves: pd.DataFrame
    # The defaults are what a folder from release 0.1 means by leaving these out.
    fold_changes: pd.DataFrame = field(default_factory=pd.DataFrame)
    errors: str = "calibrated"
    fit_warnings: list[str] = field(default_factory=list)
    reason_codes: list[str] = field(default_factory=list)  # of `estimates` and `fold_changes`
    slopes: list[str] = field(default_factory=list)
    uses_laplace: bool = False  # some fit used Laplace's approximation
    groups: pd.DataFrame = field(default_factory=pd.DataFrame)
    pairs: pd.DataFrame = field(default_factory=pd.DataFrame)
    without_donor: pd.DataFrame = field(default_factory=pd.DataFrame)  # `analyse` leaves it empty
    overall: pd.DataFrame = field(default_factory=pd.DataFrame)
    is_widened: bool = False  # some standard error includes Kenward and Roger's term
    # The same analysis of the tree's nodes: each gate or lineage as a share of its parent.
    nodes: "Analysis | None" = field(default=None, metadata=_NOT_IN_RECORD)
    # Each entry is a node, a term, and then the siblings whose change may explain the node's in that term.
    followers: list[list[str]] = field(default_factory=list)
    states: States | None = field(default=None, metadata=_NOT_IN_RECORD)
    comparison_rows: pd.DataFrame = field(default_factory=pd.DataFrame)
    comparison_folds: pd.DataFrame = field(default_factory=pd.DataFrame)
    fdr: float = SIGNIFICANCE  # a q-value below this is a finding
    design_warnings: list[str] = field(default_factory=list)
    config: Config = field(default_factory=dict, metadata=_NOT_IN_RECORD)  # for text and figures
    leave_one_out: str = "all"  # which donors to refit without: "all", "needed" or "none"
    is_screened: bool = False  # screening.py judged that no donor outside `without_donor` changes a finding
    gene_results: GeneResults | None = field(default=None, metadata=_NOT_IN_RECORD)

    def __post_init__(self) -> None:
        """Give each table that was left out its columns."""
        for name, table in self._stored_tables().items():
            if table.columns.empty:
                object.__setattr__(self, name, as_table({}, name))  # the class is frozen

    def _stored_tables(self) -> dict[str, pd.DataFrame]:
        return {spec.name: getattr(self, spec.name) for spec in fields(self) if spec.type is pd.DataFrame}

    def with_config(self, config: Config) -> "Analysis":
        """The same results, to be named, ordered and drawn as this config says.

        Without its `covariates`, they keep the labels, colours and order that they have.
        """
        shown = with_presentation(self, config["covariates"]) if "covariates" in config else self
        nodes = self.nodes.with_config(config) if self.nodes else None
        states = self.states
        if states and states.fitted:
            states = replace(states, fitted=states.fitted.with_config(config))
        return replace(shown, config=config, nodes=nodes, states=states)

    # The model, and what was asked of it

    @cached_property
    def regressors(self) -> Regressors:
        """The fixed effects' terms and design."""
        return Regressors(self.study, self.interactions)

    @cached_property
    def question(self) -> list[Comparison]:
        """The comparisons that answer the study's question, and then the user's contrasts."""
        return question(self.regressors, self.contrasts)

    @cached_property
    def terms(self) -> list[Comparison]:
        """The model's own odds ratios and curves, those that are only adjusted for included."""
        return terms(self.regressors, self.contrasts)

    @property
    def effect_names(self) -> list[str]:
        """The rows of `estimates` that are odds ratios: not the intercept, nor the terms of a curve."""
        return [*self.regressors.odds_ratio_terms, *self.contrasts]

    def covariate(self, column: str) -> Covariate:
        """The covariate of that column."""
        by_column = {covariate.column: covariate for covariate in self.study.covariates}
        if column not in by_column:
            raise DataError(f"There is no covariate {column!r}. Nearest: {closest_names(column, by_column)}.")
        return by_column[column]

    def outcome(self, name: str | None) -> Outcome:
        """The outcome of that name. None stands for the only one."""
        names = [outcome.name for outcome in self.outcomes]
        if name is None:
            if len(names) > 1:
                raise DataError(f"There are {len(names)} outcomes. Name one, as in outcome={names[0]!r}.")
            return self.outcomes[0]
        if str(name) not in names:
            raise DataError(f"There is no outcome {name!r}. Nearest: {closest_names(name, names)}.")
        return self.outcomes[names.index(str(name))]

    @cached_property
    def fitted(self) -> set[str]:
        """The names of the outcomes that have a fit."""
        return set(self.effects["outcome"])

    @cached_property
    def twins(self) -> dict[str, str]:
        """For each node that is the same share as an outcome, that outcome's name."""
        return twins(self.nodes, self) if self.nodes else {}

    # Tables that are made on demand

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return comparisons_table(self)

    @cached_property
    def counts(self) -> pd.DataFrame:
        outcomes = {outcome.name: outcome for outcome in self.outcomes}
        nodes = self.nodes.outcomes if self.nodes else []
        for node in nodes:
            if node.name not in self.twins:
                name = f"{node.name} (lineage)" if node.name in outcomes else node.name
                outcomes[name] = node
        return counts_table(self.study, self.regressors, outcomes)

    @property
    def donors(self) -> pd.DataFrame:
        donors = self.study.donors
        return donors if self.study.has_total else donors.assign(cells=math.nan, cells_used=math.nan)

    @cached_property
    def samples(self) -> pd.DataFrame:
        return describe_samples(self.study)

    @cached_property
    def effect_rows(self) -> pd.DataFrame:
        """Each odds ratio, and each curve's joint test, with the `table` that it is from."""
        odds_ratios = self.estimates[self.estimates["term"].isin(self.effect_names)]
        curves = self.tests[self.tests["term"].isin(list(self.regressors.curves))]
        rows = pd.concat(
            [odds_ratios.assign(table="estimates"), curves.assign(table="tests", df=math.nan)],
            ignore_index=True,
        )
        rows = rows[["outcome", "term", *TEST_COLUMNS, "table"]]
        position_by_name = {outcome.name: position for position, outcome in enumerate(self.outcomes)}
        return rows.sort_values("outcome", key=lambda names: names.map(position_by_name), kind="stable")

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The significant `effect_rows`, and then the significant fold changes, each sorted by p-value.

        A fold change is left out if the share of the same outcome is significant for the same term.
        """
        tables = [self.effect_rows, self.fold_changes.assign(table="fold_changes")]
        significant = [rows[rows["q_value"] < self.fdr].sort_values("p_value") for rows in tables]
        return pd.concat(significant, ignore_index=True).drop_duplicates(["outcome", "term"])

    @cached_property
    def lineages(self) -> pd.DataFrame:
        """The `effect_rows` of each node of the tree, as a share of its parent; empty without a tree."""
        nodes = self.nodes.outcomes if self.nodes else []
        rows = (self.nodes.effect_rows if self.nodes else self.effect_rows[:0]).reset_index(drop=True)
        leaders_by_row = {(node, term): leaders for node, term, *leaders in self.followers}
        full_reasons = []
        for node, term, reason in zip(rows["outcome"], rows["term"], rows["reason"], strict=True):
            leaders = leaders_by_row.get((node, term))
            full_reasons.append(reason if leaders is None else with_leaders(reason, leaders))
        table = rows.assign(
            node=rows["outcome"].map({node.name: node.node for node in nodes}),
            parent=rows["outcome"].map({node.name: node.parent for node in nodes}),
            reason=full_reasons,
        )
        table = table[["node", "parent", "term", *TEST_COLUMNS]]
        return table.astype(dict.fromkeys(("node", "parent", "reason"), "str"))

    # Neighbourhoods

    @property
    def neighbourhoods(self) -> pd.DataFrame:
        return self._states_table("neighbourhoods")

    @property
    def regions(self) -> pd.DataFrame:
        return self._states_table("regions")

    @property
    def cell_effects(self) -> pd.DataFrame:
        return self._states_table("cell_effects")

    def _states_table(self, name: str) -> pd.DataFrame:
        return getattr(self.states, name) if self.states else pd.DataFrame(columns=STATE_COLUMNS[name])

    def of_states(self, term: str) -> Comparison:
        """The comparison that a `term` of the neighbourhoods' tables stands for.

        Release 0.3 tested the model's own term, even where an interaction makes the question's differ.
        """
        by_term = {comparison.term: comparison for comparison in self.terms}
        if self.states and self.states.has_comparisons:
            by_term |= {comparison.term: comparison for comparison in self.question}
        return by_term[term]

    # Genes

    @cached_property
    def genes(self) -> pd.DataFrame:
        if self.gene_results is None:
            return pd.DataFrame(columns=GENE_COLUMNS["genes"])
        subgroups = self.covariate(self.study.by).shown_levels if self.study.by else []
        return gene_tables.genes_table(self.gene_results, self.question, subgroups)

    @cached_property
    def gene_summary(self) -> pd.DataFrame:
        if self.gene_results is None:
            return pd.DataFrame(columns=GENE_COLUMNS["gene_summary"])
        return gene_tables.summary_table(self.gene_results, self.genes, self.fdr)

    @cached_property
    def gene_samples(self) -> pd.DataFrame:
        if self.gene_results is None:
            return pd.DataFrame(columns=GENE_COLUMNS["gene_samples"])
        return gene_tables.samples_table(self.gene_results)

    @property
    def pseudobulk(self) -> Any:
        return self.gene_results.read_sums() if self.gene_results else None

    # What the text and the figures need

    @cached_property
    def names(self) -> Names:
        """What readers see in place of each label."""
        return Names(self.study, self.config.get("names", {}))

    @cached_property
    def name_warnings(self) -> list[str]:
        """A warning for each entry of the config's `names` that matches nothing."""
        return self.names.check(outcome.name for outcome in self.outcomes)

    @property
    def notes(self) -> list[str]:
        return self.study.notes + (self.gene_results.notes if self.gene_results else [])

    @property
    def warnings(self) -> list[str]:
        return self.study_warnings + self.fit_warnings

    @property
    def study_warnings(self) -> list[str]:
        """The warnings about the data, which the top of the report shows."""
        warnings = self.study.warnings + self.design_warnings
        for results in (self.states, self.gene_results):
            if results:
                warnings += results.warnings
        return warnings

    @property
    def is_of_genes_alone(self) -> bool:
        """Whether genes are the only results: there are no neighbourhoods, and no share could be fitted.

        That is so if the input is one sorted cell type, or is pseudobulk.
        """
        return bool(self.gene_results) and not self.fitted and not self.states

    @property
    def has_shares(self) -> bool:
        """Whether the report speaks of the shares of labelled types."""
        return self.study.has_labels and not self.is_of_genes_alone

    @cached_property
    def is_of_parents(self) -> bool:
        """Whether every outcome is a gate, as a share of its parent."""
        gates = self.study.gates
        gates_in_parents = [
            (set(gate.labels), set(gates[gate.parent].labels)) for gate in gates.values() if gate.parent
        ]
        return all(
            (set(outcome.labels), set(outcome.base_values)) in gates_in_parents for outcome in self.outcomes
        )

    @cached_property
    def letter(self) -> str:
        """What the text calls a q-value: "q", or "p" where there is one outcome and so no adjustment.

        A single region is still "q", since it has a q-value and no p-value.
        """
        return "p" if len(self.outcomes) == 1 and self.effect_rows["p_value"].count() else "q"

    @cached_property
    def _curves_by_key(self) -> dict[tuple[str, str], pd.DataFrame]:
        return dict(list(self.curves.groupby(["outcome", "covariate"])))

    def curve(self, outcome: str, covariate: Covariate | str) -> pd.DataFrame:
        """The rows of `curves` for this outcome and covariate. An interaction goes by its name."""
        name = covariate if isinstance(covariate, str) else covariate.column
        return self._curves_by_key.get((outcome, name), self.curves[:0])

    def shares(self, outcome: Outcome, covariate: Covariate, by: Covariate | None = None) -> pd.DataFrame:
        """The points of a figure: `events` out of `cells`, for each sample and `value` of the covariate.

        The index names the sample, and then its level of `by`. A number is in the user's units. One that
        varies within samples is binned, and its `value` is the mean over the bin's cells.
        """
        rows = self.regressors.rows
        values = rows[covariate.column]
        keys = unit_columns(rows)
        if by:
            rows = rows.assign(**{BY: rows[by.column]})
            keys.append(BY)
        events, non_events = self.regressors.count(outcome)
        points = rows[keys].assign(events=events, cells=events + non_events)
        if covariate.levels:
            points = points.assign(value=values).groupby([*keys, "value"], observed=True).sum()
            points = points.reset_index("value")
        else:
            if covariate.varies_by == "cell":
                keys.append(binned(values))
            points["value"] = (covariate.centre + covariate.scale * values) * points["cells"]
            points = points.groupby(keys, observed=True).sum()
            points["value"] /= points["cells"]
        return points[points["cells"] > 0]

    # Saving and loading

    def save(self, folder: StrPath) -> None:
        """Write the fits to this folder. The study, the neighbourhoods and the genes are saved apart."""
        tables = self._stored_tables()
        record = {
            spec.name: getattr(self, spec.name)
            for spec in fields(self)
            if spec.name not in tables and spec.metadata.get("in_record", True)
        }
        record["outcomes"] = [asdict(outcome) for outcome in self.outcomes]
        store.save(folder, tables, record)
        store.remove(Path(folder, NODES_FOLDER))
        if self.nodes:
            self.nodes.save(Path(folder, NODES_FOLDER))

    @classmethod
    def load(
        cls, study: StrPath, folder: StrPath, states: StrPath | None = None, genes: StrPath | None = None
    ) -> Self:
        """The analysis from the folders of its study and its fits, and of any neighbourhoods and genes."""
        return replace(
            cls._load_fits(Study.load(study), Path(folder)),
            states=States.load(states) if states else None,
            gene_results=GeneResults.load(genes) if genes else None,
        )

    @classmethod
    def _load_fits(cls, study: Study, folder: Path, followers: list[list[str]] | None = None) -> Self:
        """The analysis that any release saved in this folder, with that of its nodes.

        The nodes' own folder is given the `followers`, which are saved in the folder above it.
        """
        tables, record = store.load(folder)
        record["outcomes"] = [Outcome(**outcome) for outcome in record["outcomes"]]
        for name, table in tables.items():
            for newer_column in COLUMNS[name][table.columns.size :]:
                table[newer_column] = "" if newer_column in DTYPES else math.nan
        analysis = cls(study, **record, **tables)

        nodes: Analysis | None = None
        if store.exists(folder / NODES_FOLDER):
            nodes = cls._load_fits(study, folder / NODES_FOLDER, analysis.followers)
        if "comparison_rows" not in tables:  # before release 0.4
            rows, folds = _rebuild_comparisons(analysis, followers or [])
            analysis = replace(analysis, comparison_rows=rows, comparison_folds=folds)
            nodes = with_rows_of_outcomes(nodes, analysis) if nodes else None
        return replace(analysis, nodes=nodes)

    # The one import that points upwards: a result shows itself in the report's words.
    def __repr__(self) -> str:
        from glmmcore.report import display

        return display.as_text(self)

    def _repr_html_(self) -> str:
        from glmmcore.report import display

        return display.as_html(self)


def _rebuild_comparisons(analysis: Analysis, followers: list[list[str]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """`comparison_rows` and `comparison_folds` for an older folder, made from the tables that it has."""
    tables = {name: getattr(analysis, name) for name in COLUMNS}
    rows = released.comparison_rows(tables, analysis.regressors, analysis.question, followers)
    folds = released.comparison_folds(analysis.fold_changes, analysis.question)
    return as_table(rows, "comparison_rows"), as_table(folds, "comparison_folds")
