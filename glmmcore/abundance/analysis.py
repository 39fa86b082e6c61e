"""The result of an analysis, whether the workflow made it or a notebook."""

import math
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import pandas as pd

from glmmcore.abundance import gene_tables, released, store
from glmmcore.abundance.columns import COLUMNS, STATE_COLUMNS, TESTED, TYPES, as_table
from glmmcore.abundance.comparisons_table import comparisons_table, twins, with_rows_of_outcomes
from glmmcore.abundance.composition import describe_samples
from glmmcore.abundance.config import Config
from glmmcore.abundance.counts_table import binned, counts_table
from glmmcore.abundance.gene_tables import GENE_COLUMNS, GeneResults
from glmmcore.abundance.limits import SIGNIFICANCE
from glmmcore.abundance.names import Names
from glmmcore.abundance.presentation import presented
from glmmcore.abundance.study import Covariate, Study, unit_columns
from glmmcore.abundance.testing import reasons
from glmmcore.abundance.testing.comparisons import Comparison, question, terms
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.errors import DataError, nearest
from glmmcore.files import StrPath
from glmmcore.reading.text.values import listed

NODES = "lineages"  # the folder of their own analysis, inside that of the fits

BY = "[by]"


@dataclass(frozen=True, eq=False)
class States:
    """What `neighbourhoods` finds."""

    neighbourhoods: pd.DataFrame
    regions: pd.DataFrame
    cell_effects: pd.DataFrame
    points: pd.DataFrame  # the cells that are drawn: row among a term's cell effects, place and label
    fitted: "Analysis | None"  # of each region as if it were a cell type
    embedding: str  # in words
    sizes: list[int]
    seed: int
    warnings: list[str]
    has_comparisons: bool = False  # its terms are the question's comparisons, as from release 0.4

    def save(self, folder: StrPath) -> None:
        tables = {name: each for name, each in vars(self).items() if isinstance(each, pd.DataFrame)}
        record = {name: each for name, each in vars(self).items() if name not in (*tables, "fitted")}
        store.save(folder, tables, record)
        store.remove(Path(folder, "fits"))
        if self.fitted:
            self.fitted.study.save(Path(folder, "study"))
            self.fitted.save(Path(folder, "fits"))

    @classmethod
    def load(cls, folder: StrPath) -> Self:
        (tables, record), fits = store.load(folder), Path(folder, "fits")
        return cls(
            **tables,
            **record,
            fitted=Analysis.load(fits.with_name("study"), fits) if store.exists(fits) else None,
        )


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
        The kind of error that the intervals and tests use.
    notes, warnings : list of str
        What the report says of the data.

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> simulated_analysis().donors["kept"].sum().item()
    16
    """

    study: Study
    outcomes: list[Outcome]
    interactions: list[list[str]]
    contrasts: dict[str, dict[str, float]]
    estimates: pd.DataFrame
    tests: pd.DataFrame
    effects: pd.DataFrame
    influence: pd.DataFrame
    curves: pd.DataFrame
    # The defaults are what a folder from release 0.1 means by leaving these out.
    fold_changes: pd.DataFrame = field(default_factory=lambda: as_table({}, "fold_changes"))
    errors: str = "calibrated"
    fit_warnings: list[str] = field(default_factory=list)
    reason_codes: list[str] = field(default_factory=list)  # of `estimates` and `fold_changes`
    slopes: list[str] = field(default_factory=list)
    uses_laplace: bool = False
    groups: pd.DataFrame = field(default_factory=lambda: as_table({}, "groups"))
    pairs: pd.DataFrame = field(default_factory=lambda: as_table({}, "pairs"))
    # Only the workflow fills this.
    without_donor: pd.DataFrame = field(default_factory=lambda: as_table({}, "without_donor"))
    overall: pd.DataFrame = field(default_factory=lambda: as_table({}, "overall"))
    is_widened: bool = False  # any error, by Kenward and Roger's term
    nodes: "Analysis | None" = None  # the same analysis of each gate or lineage as a share of its parent
    followers: list[list[str]] = field(default_factory=list)  # a node, a term, and whom it made room for
    states: States | None = None
    comparison_rows: pd.DataFrame = field(default_factory=lambda: as_table({}, "comparison_rows"))
    comparison_folds: pd.DataFrame = field(default_factory=lambda: as_table({}, "comparison_folds"))
    fdr: float = SIGNIFICANCE  # a q-value below this is a finding
    design_warnings: list[str] = field(default_factory=list)
    config: Config = field(default_factory=dict)  # for text and figures; not saved with the fits
    leave_one_out: str = "all"  # the config's key
    is_screened: bool = False  # every donor that `without_donor` lacks was cleared by the screen
    gene_results: GeneResults | None = None

    def with_config(self, config: Config) -> "Analysis":
        """The same results, to be named, ordered and drawn as this config says.

        Without its `covariates`, they keep the labels, colours and order that they have.
        """
        shown = presented(self, config["covariates"]) if "covariates" in config else self
        nodes = self.nodes and self.nodes.with_config(config)
        states = self.states
        if states and states.fitted:
            states = replace(states, fitted=states.fitted.with_config(config))
        return replace(shown, config=config, nodes=nodes, states=states)

    @cached_property
    def names(self) -> Names:
        return Names(self.study, self.config.get("names", {}))

    @cached_property
    def name_warnings(self) -> list[str]:
        return self.names.check(outcome.name for outcome in self.outcomes)

    @cached_property
    def question(self) -> list[Comparison]:
        return question(self.regressors, self.contrasts)

    @cached_property
    def terms(self) -> list[Comparison]:
        """The model's own odds ratios and curves, those that are only adjusted for included."""
        return terms(self.regressors, self.contrasts)

    @cached_property
    def comparisons(self) -> pd.DataFrame:
        return comparisons_table(self)

    @cached_property
    def counts(self) -> pd.DataFrame:
        outcomes = {outcome.name: outcome for outcome in self.outcomes}
        for node in self.nodes.outcomes if self.nodes else []:
            if node.name not in self.twins:
                outcomes[f"{node.name} (lineage)" if node.name in outcomes else node.name] = node
        return counts_table(self.study, self.regressors, outcomes)

    @cached_property
    def twins(self) -> dict[str, str]:
        """For each node that is the same share as an outcome, that outcome's name."""
        return twins(self.nodes, self) if self.nodes else {}

    @property
    def neighbourhoods(self) -> pd.DataFrame:
        return self._of_states("neighbourhoods")

    @property
    def regions(self) -> pd.DataFrame:
        return self._of_states("regions")

    @property
    def cell_effects(self) -> pd.DataFrame:
        return self._of_states("cell_effects")

    def of_states(self, term: str) -> Comparison:
        """What a term of the neighbourhoods compares. Release 0.3 traced an interacting term as it was."""
        comparisons = (
            [*self.terms, *self.question] if self.states and self.states.has_comparisons else self.terms
        )
        return {comparison.term: comparison for comparison in comparisons}[term]

    def _of_states(self, name: str) -> pd.DataFrame:
        return getattr(self.states, name) if self.states else pd.DataFrame(columns=STATE_COLUMNS[name])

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
        return self.gene_results and self.gene_results.read_sums()

    @property
    def is_of_genes_alone(self) -> bool:
        """Whether genes were asked for and no share could be fitted, as of one sorted type or of sums."""
        return bool(self.gene_results) and not self.fitted and not self.states

    @property
    def has_shares(self) -> bool:
        """Whether the report speaks of the shares of labelled types."""
        return self.study.has_labels and not self.is_of_genes_alone

    @property
    def donors(self) -> pd.DataFrame:
        donors = self.study.donors
        return donors if self.study.has_total else donors.assign(cells=float("nan"), cells_used=float("nan"))

    @cached_property
    def samples(self) -> pd.DataFrame:
        return describe_samples(self.study)

    @cached_property
    def effect_rows(self) -> pd.DataFrame:
        """Each odds ratio, and each curve's joint test, with the `table` that it is from."""
        ratios = self.estimates[self.estimates["term"].isin(self.effect_names)].assign(table="estimates")
        curves = self.tests[self.tests["term"].isin(list(self.regressors.curves))].assign(
            table="tests", df=math.nan
        )
        rows = pd.concat([ratios, curves], ignore_index=True)[["outcome", "term", *TESTED, "table"]]
        order = {each.name: index for index, each in enumerate(self.outcomes)}
        return rows.sort_values("outcome", key=lambda names: names.map(order), kind="stable")

    @cached_property
    def findings(self) -> pd.DataFrame:
        """The strongest first: each clear change in a share, and then each clear fold change without one."""
        tables = self.effect_rows, self.fold_changes.assign(table="fold_changes")
        clear = [rows[rows["q_value"] < self.fdr].sort_values("p_value") for rows in tables]
        return pd.concat(clear, ignore_index=True).drop_duplicates(["outcome", "term"])

    @cached_property
    def lineages(self) -> pd.DataFrame:
        nodes = self.nodes or self
        rows = nodes.effect_rows[: None if self.nodes else 0].reset_index(drop=True)
        remarks = {
            (name, term): reasons.made_room(listed(leaders)).text for name, term, *leaders in self.followers
        }
        own = [remarks.get(key, "") for key in zip(rows["outcome"], rows["term"], strict=True)]
        texts = ["; ".join(filter(None, pair)) for pair in zip(rows["reason"], own, strict=True)]
        places = {
            column: rows["outcome"].map({each.name: getattr(each, column) for each in nodes.outcomes})
            for column in ("node", "parent")
        }
        table = rows.assign(**places, reason=texts)[["node", "parent", "term", *TESTED]]
        return table.astype(dict.fromkeys(("node", "parent", "reason"), "str"))

    @property
    def notes(self) -> list[str]:
        return self.study.notes + (self.gene_results.notes if self.gene_results else [])

    @property
    def warnings(self) -> list[str]:
        return self.study_warnings + self.fit_warnings

    @property
    def study_warnings(self) -> list[str]:
        """Those about the data, which the report's top shows."""
        of_parts = [warning for part in (self.states, self.gene_results) if part for warning in part.warnings]
        return self.study.warnings + self.design_warnings + of_parts

    @cached_property
    def is_of_parents(self) -> bool:
        """Whether every outcome is a gate, as a share of its parent."""
        gates = self.study.gates
        usual = [(set(gate.labels), set(gates[gate.parent].labels)) for gate in gates.values() if gate.parent]
        return all((set(each.labels), set(each.base_values)) in usual for each in self.outcomes)

    @cached_property
    def letter(self) -> str:
        """What a q-value is called: with one outcome it is the p-value. A region has a q-value alone."""
        return "p" if len(self.outcomes) == 1 and self.effect_rows["p_value"].count() else "q"

    @cached_property
    def fitted(self) -> set[str]:
        """The outcomes that have a fit."""
        return set(self.effects["outcome"])

    @cached_property
    def _curve_of(self) -> dict[tuple[str, str], pd.DataFrame]:
        return dict(list(self.curves.groupby(["outcome", "covariate"])))

    def curve(self, outcome: str, covariate: Covariate | str) -> pd.DataFrame:
        """The rows of `curves` for these two. An interaction goes by its name."""
        name = covariate if isinstance(covariate, str) else covariate.column
        return self._curve_of.get((outcome, name), self.curves[:0])

    def covariate(self, column: str) -> Covariate:
        known = {each.column: each for each in self.study.covariates}
        if column not in known:
            raise DataError(f"There is no covariate {column!r}. Nearest: {nearest(column, known)}.")
        return known[column]

    @cached_property
    def regressors(self) -> Regressors:
        return Regressors(self.study, self.interactions)

    @property
    def effect_names(self) -> list[str]:
        """The rows of `estimates` that are odds ratios: not the intercept, nor the terms of a curve."""
        return [*self.regressors.odds_ratio_terms, *self.contrasts]

    def outcome(self, name: str | None) -> Outcome:
        names = [outcome.name for outcome in self.outcomes]
        if name is None and len(names) > 1:
            raise DataError(f"There are {len(names)} outcomes. Name one, as in outcome={names[0]!r}.")
        if name is not None and str(name) not in names:
            raise DataError(f"There is no outcome {name!r}. Nearest: {nearest(name, names)}.")
        return self.outcomes[0 if name is None else names.index(str(name))]

    def shares(self, outcome: Outcome, covariate: Covariate, by: Covariate | None = None) -> pd.DataFrame:
        """`events` of `cells` for each sample and `value` of the covariate, in the covariate's own units.

        The index names the sample, and then its level of `by`.
        """
        rows = self.regressors.rows
        events, others = self.regressors.count(outcome)
        value, keys = rows[covariate.column], unit_columns(rows)
        if by:
            rows, keys = rows.assign(**{BY: rows[by.column]}), [*keys, BY]
        points = rows[keys].assign(events=events, cells=events + others)
        if covariate.levels:
            points = points.assign(value=value).groupby([*keys, "value"], observed=True).sum()
            points = points.reset_index("value")
        else:
            if covariate.varies_by == "cell":
                keys.append(binned(value))
            points["value"] = (covariate.centre + covariate.scale * value) * points["cells"]
            points = points.groupby(keys, observed=True).sum()
            points["value"] /= points["cells"]
        return points[points["cells"] > 0]

    def save(self, folder: StrPath) -> None:
        """All but the study, which the step before has saved."""
        outcomes = [asdict(outcome) for outcome in self.outcomes]
        names = (
            *("interactions", "contrasts", "errors", "fit_warnings", "reason_codes", "slopes"),
            *("uses_laplace", "is_widened", "followers", "fdr", "design_warnings"),
            *("leave_one_out", "is_screened"),
        )
        record = {"outcomes": outcomes} | {name: getattr(self, name) for name in names}
        store.save(folder, {name: getattr(self, name) for name in COLUMNS}, record)
        store.remove(Path(folder, NODES))
        if self.nodes:
            self.nodes.save(Path(folder, NODES))

    @classmethod
    def load(
        cls, study: StrPath, folder: StrPath, states: StrPath | None = None, genes: StrPath | None = None
    ) -> Self:
        return replace(
            cls._of(Study.load(study), Path(folder)),
            states=States.load(states) if states else None,
            gene_results=GeneResults.load(genes) if genes else None,
        )

    @classmethod
    def _of(cls, study: Study, folder: Path, followers: list[list[str]] | None = None) -> Self:
        tables, record = store.load(folder)
        record["outcomes"] = [Outcome(**outcome) for outcome in record["outcomes"]]
        for name, table in tables.items():  # a release had fewer columns
            for column in COLUMNS[name][table.columns.size :]:
                table[column] = "" if column in TYPES else math.nan
        analysis = cls(study, **record, **tables)
        nodes = cls._of(study, folder / NODES, analysis.followers) if store.exists(folder / NODES) else None
        if "comparison_rows" not in tables:  # before release 0.4
            stored = {name: getattr(analysis, name) for name in COLUMNS}
            rows = released.comparison_rows(stored, analysis.regressors, analysis.question, followers or [])
            folds = released.comparison_folds(analysis.fold_changes, analysis.question)
            analysis = replace(
                analysis,
                comparison_rows=as_table(rows, "comparison_rows"),
                comparison_folds=as_table(folds, "comparison_folds"),
            )
            return replace(analysis, nodes=with_rows_of_outcomes(nodes, analysis) if nodes else None)
        return replace(analysis, nodes=nodes)

    # The one import that points upwards: a result shows itself in the report's words.
    def __repr__(self) -> str:
        from glmmcore.report import display

        return display.as_text(self)

    def _repr_html_(self) -> str:
        from glmmcore.report import display

        return display.as_html(self)
