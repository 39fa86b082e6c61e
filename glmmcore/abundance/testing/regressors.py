"""The fixed effects that every outcome shares: their terms, and the rows and columns of the design matrix.

The columns are built here and reach the library under made-up names, so no text of the user's is parsed.
"""

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from math import prod

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import MAX_DESIGN_ENTRIES, MAX_TERMS
from glmmcore.abundance.prepare.covariates import knots_of
from glmmcore.abundance.study import (
    COUNT,
    DONOR,
    LABEL,
    Covariate,
    Study,
    batch_column,
    centre_and_scale,
    group_codes,
    standardising_weights,
    tested_counts,
    unit_columns,
)
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.errors import DesignError
from glmmcore.reading.text.values import listed

# One of a covariate's columns in the design matrix: a factor's level, the index of a column of a curve's
# spline, or None for the only column of a plain number.
ColumnKey = str | int | None


def column_keys(covariate: Covariate) -> Sequence[ColumnKey]:
    """The keys of a covariate's columns. A factor has none for its reference level."""
    return covariate.levels[1:] or range(len(covariate.knots) - 1) or [None]


@dataclass(frozen=True)
class Term:
    """One column of the design matrix: a product of covariates' columns. The intercept is the empty one."""

    parts: tuple[tuple[Covariate, ColumnKey], ...]

    @property
    def name(self) -> str:
        """The name in the tables, such as `group[T.treated]:age`."""
        return ":".join(covariate.column + _suffix(key) for covariate, key in self.parts) or "Intercept"

    @property
    def factor(self) -> str:
        """The covariate or interaction whose joint test includes this term, such as `group:age`."""
        return ":".join(covariate.column for covariate, _ in self.parts)

    @property
    def columns(self) -> set[str]:
        """The names of its covariates."""
        return {covariate.column for covariate, _ in self.parts}

    @property
    def is_of_curve(self) -> bool:
        """Whether it includes a spline's column. Such a term means nothing alone, so it is tested jointly."""
        return any(covariate.knots for covariate, _ in self.parts)

    def values(self, rows: pd.DataFrame) -> np.ndarray:
        """Its value in each of these rows."""
        values = np.ones(len(rows))
        for covariate, key in self.parts:
            column = rows[covariate.column]
            if key is None:
                values *= column.to_numpy(dtype=float)
            elif isinstance(key, int):
                values *= spline_column(column.to_numpy(dtype=float), covariate.knots, key)
            else:
                values *= (column == key).to_numpy(dtype=float)
        return values


def _suffix(key: ColumnKey) -> str:
    if isinstance(key, int):
        return f"[bend {key}]" if key else "[line]"
    return "" if key is None else f"[T.{key}]"


def spline_column(x: np.ndarray, knots: list[float], index: int) -> np.ndarray:
    """One column of the basis of a natural cubic spline, at the values x.

    Column 0 is x. Each later one is d(k) − d(last knot but one) for an earlier knot k, over the knots' range,
    where d(k) = ((x − k)₊³ − (x − last knot)₊³) / (last knot − k). It is shifted to be 0 at x = 0, so that
    the other terms hold there.
    """
    if index == 0:
        return x
    last_knot = knots[-1]
    x_then_zero = np.append(x, 0.0)

    def d(knot: float) -> np.ndarray:
        cubes = np.maximum(x_then_zero - knot, 0) ** 3 - np.maximum(x_then_zero - last_knot, 0) ** 3
        return cubes / (last_knot - knot)

    column = (d(knots[index - 1]) - d(knots[-2])) / (last_knot - knots[0])
    return column[:-1] - column[-1]


class Regressors:
    """A study's fixed-effects design, and the counts of any outcome on its rows.

    The study's `cells` are merged into design rows that share a sample, its batches and all covariates.

    Attributes
    ----------
    rows
        The design rows, sorted by donor.
    row_of
        For each row of `cells`, the design row that it is merged into.
    weights
        Each design row's fraction of its donor's cells, so that each donor counts once in a mean.
    terms
        The columns of the design matrix, the intercept first.
    odds_ratio_terms
        The names of those that are log odds ratios: all but the intercept and the terms of curves.
    curves
        The covariates of each curve, and of each interaction with a curve, by its name.
    question_factors
        The same for each covariate and interaction that the study's question is about.
    """

    def __init__(self, study: Study, interactions: list[list[str]]) -> None:
        self.cells = study.cells
        self.names = study.names
        self.covariates = study.covariates
        self.interactions = interactions
        self.has_cell_counts = study.has_cell_counts
        # These are all zero if the input is pseudobulk, whose numbers of cells are not known.
        self._cell_counts = tested_counts(study.cells) * study.has_cell_counts

        self.terms = _build_terms(study.covariates, interactions)
        self.odds_ratio_terms = [term.name for term in self.terms[1:] if not term.is_of_curve]
        self.curves = {
            term.factor: [covariate for covariate, _ in term.parts] for term in self.terms if term.is_of_curve
        }
        self.question_factors = _question_factors(study, interactions)

        row_columns = [
            *unit_columns(study.cells),
            *(covariate.column for covariate in study.covariates),
            *map(batch_column, study.batches),
        ]
        self.row_of = group_codes(study.cells, row_columns)
        _, first_occurrences = np.unique(self.row_of, return_index=True)
        self.rows = study.cells[row_columns].iloc[first_occurrences].reset_index(drop=True)
        self._study_row_count = len(self.rows)  # counts keep the whole study's rows, even after `subset`

        donors = self.rows[DONOR].cat.codes.to_numpy()
        row_cells = self.sum_by_row(self.cells[COUNT].to_numpy())
        self.weights = row_cells / np.bincount(donors, row_cells)[donors]
        if len(self.rows) * len(self.terms) > MAX_DESIGN_ENTRIES:
            raise DesignError(
                f"{len(self.rows):,} distinct rows by {len(self.terms)} terms is beyond the limit of "
                f"{MAX_DESIGN_ENTRIES:,} entries. Set `subsample`, or round the covariates of single cells."
            )

    def matrix(self) -> np.ndarray:
        """The design matrix, as row × term."""
        return np.column_stack([term.values(self.rows) for term in self.terms])

    def subset(self, kept_rows: np.ndarray) -> "Regressors":
        """The design of these rows alone, with its numbers standardised again and its knots placed again."""
        rows = self.rows.iloc[kept_rows].copy()
        covariates = []
        for covariate in self.covariates:
            if covariate.over:  # it is standardised, over donors or over cells
                values = rows[covariate.column].to_numpy()
                weights = self._standardising_weights[covariate.column][kept_rows]
                centre, scale = centre_and_scale(values, weights)
                rows[covariate.column] = (values - centre) / (scale or 1.0)
            if covariate.knots:
                covariate = replace(covariate, knots=knots_of(rows, covariate))
            covariates.append(covariate)

        subset = copy.copy(self)
        subset.rows = rows
        subset.covariates = covariates
        subset.weights = self.weights[kept_rows]
        subset.terms = _build_terms(covariates, self.interactions)
        return subset

    @cached_property
    def _standardising_weights(self) -> dict[str, np.ndarray]:
        """For each standardised covariate, each design row's weight in its mean and standard deviation."""
        rows = self.rows.assign(**{COUNT: self.sum_by_row(self.cells[COUNT].to_numpy())})
        return {
            covariate.column: standardising_weights(rows, covariate.over, None)
            for covariate in self.covariates
            if covariate.over
        }

    def interacting_with(self, columns: set[str]) -> tuple[Covariate, ...]:
        """The other covariates of the interactions that include all of these covariates."""
        including = [interaction for interaction in self.interactions if columns < set(interaction)]
        other_columns = {column for interaction in including for column in interaction} - columns
        return tuple(covariate for covariate in self.covariates if covariate.column in other_columns)

    def count(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """In each design row, the cells that are the outcome and the other cells of its denominator."""
        events, trials = self.counts([outcome])[:, 0]
        return events, trials - events

    def counts(self, outcomes: Sequence[Outcome], cell_counts: np.ndarray | None = None) -> np.ndarray:
        """The events and the trials, as an array of 2 × outcome × design row.

        `cell_counts` replaces the number of cells in each row of the study's table, as a subsample does.
        """
        if cell_counts is None:
            cell_counts = self._cell_counts
        counts = np.empty((2, len(outcomes), self._study_row_count), np.int64)
        events, trials = counts
        # Most outcomes share a denominator, which is counted once: by row of `cells`, and by design row.
        denominators: dict[tuple[str, ...], tuple[np.ndarray, np.ndarray]] = {}
        for index, outcome in enumerate(outcomes):
            key = (outcome.base_column, *outcome.base_values)
            if key not in denominators:
                base_counts = cell_counts * outcome.in_base(self.cells)
                denominators[key] = base_counts, self.sum_by_row(base_counts)
            base_counts, base_totals = denominators[key]
            trials[index] = base_totals

            # A gate that overlaps others has rows of its own, which are no part of its denominator's.
            eligible_counts = cell_counts if outcome.overlaps else base_counts
            labelled = self._rows_with_labels(outcome.labels)
            events[index] = np.bincount(
                self.row_of[labelled], eligible_counts[labelled], self._study_row_count
            )
        return counts

    def _rows_with_labels(self, labels: Sequence[str]) -> np.ndarray:
        """The positions of the rows of `cells` that have any of these labels."""
        return np.concatenate([self._rows_by_label.get(label, np.zeros(0, int)) for label in set(labels)])

    @cached_property
    def _rows_by_label(self) -> dict[str, np.ndarray]:
        return self.cells.groupby(LABEL, observed=True).indices

    def sum_by_row(self, counts: np.ndarray) -> np.ndarray:
        """A count for each row of the study's `cells`, summed into the design rows."""
        return np.bincount(self.row_of, counts).astype(np.int64)

    def check(self) -> None:
        """Refuse a design that no outcome could be fitted with: one with too few donors, or aliased terms."""
        from glmmcore.many.interface import aliased_columns  # the report has no need of the library

        donor_count = self.rows[DONOR].nunique()
        donor_level_terms = [
            term for term in self.terms if all(covariate.varies_by == "donor" for covariate, _ in term.parts)
        ]
        if donor_count <= len(donor_level_terms):
            raise DesignError(
                f"{donor_count} donors are too few for {len(donor_level_terms)} donor-level coefficients "
                "with the intercept. Remove a covariate, or pool levels with `merge`."
            )
        for aliased, combination in aliased_columns(self.matrix()).items():
            culprits = [
                self.terms[index].name for index in np.flatnonzero(combination) if 0 < index < aliased
            ]
            cause = f"is fixed by {listed(culprits)}" if culprits else "is the same for every cell"
            raise DesignError(
                f"The effect of {self.terms[aliased].name!r} cannot be estimated: in this cohort its value "
                f"{cause}. Remove a covariate or interaction, or pool levels with `merge`."
            )


def _question_factors(study: Study, interactions: list[list[str]]) -> dict[str, list[Covariate]]:
    """The covariates and interactions that the question is about, by name, the most important first.

    Interactions that lie wholly inside the question lead. Its covariates follow, and then their interactions
    with covariates that are only adjusted for.
    """
    covariate_by_column = {covariate.column: covariate for covariate in study.covariates}
    asked = [covariate.column for covariate in study.question_covariates]
    inside = [columns for columns in interactions if set(columns) <= set(asked)]
    inside.sort(key=len, reverse=True)
    main_effects = [[column] for column in asked]
    touching = [columns for columns in interactions if set(columns) & set(asked)]
    return {
        ":".join(columns): [covariate_by_column[column] for column in columns]
        for columns in [*inside, *main_effects, *touching]
    }


def _build_terms(covariates: list[Covariate], interactions: list[list[str]]) -> list[Term]:
    """The intercept, the main effects and then the interactions. Too many are refused."""
    parts_by_column = {
        covariate.column: [(covariate, key) for key in column_keys(covariate)] for covariate in covariates
    }
    factors = [[], *([column] for column in parts_by_column), *interactions]
    term_count = sum(prod(len(parts_by_column[column]) for column in factor) for factor in factors)
    if term_count > MAX_TERMS:
        raise DesignError(
            f"The model has {term_count:,} terms, and the limit is {MAX_TERMS}. Pool levels with `merge`."
        )
    terms = []
    for factor in factors:
        terms += [Term(parts) for parts in product(*(parts_by_column[column] for column in factor))]
    return terms
