"""The mixed model that every outcome of a study is fitted by. Its design is coded once."""

import copy
import itertools
import math
import re
from collections.abc import Sequence
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from glmmcore.abundance.study import DONOR, SAMPLE, Study, batch_column, group_codes
from glmmcore.abundance.testing.outcome_kinds import SHARES, OutcomeKind
from glmmcore.abundance.testing.outcomes import Outcome
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.abundance.work import Work
from glmmcore.errors import ConfigError
from glmmcore.many.interface import Counts, Request, SharedDesign

# Random slopes for each donor. With the intercept, five already have 21 variances and correlations.
MOST_SLOPES = 5


class Model:
    """A study's fixed and random effects, in the form that the model library takes.

    There is a random intercept for each donor, for each batch, and for each sample where donors have
    several. The library sees only made-up keys such as `term1` and `batch0`, so it parses no user's text.

    Attributes
    ----------
    regressors
        The fixed effects.
    kind
        What the outcomes are: shares of cells, or counts of genes.
    se_type
        The config's `errors`: "auto", "robust" or "calibrated".
    request
        What the library computes for each fit.
    names
        The user's name for each parameter, by its key: the coefficients, and then the `spreads`.
    spreads
        The keys of the random effects' variances and correlations.
    slopes
        The keys of the coefficients that vary by donor.
    rows
        Which rows of the whole study's design are used. That is all of them, except after `without`.
    donors
        The code of the donor of each of those rows.
    design
        The library's coded design, which does the fitting.
    """

    def __init__(
        self,
        study: Study,
        interactions: list[list[str]],
        slopes: Sequence[str] = (),
        errors: str = "auto",
        threads: int = 1,
        kind: OutcomeKind = SHARES,
    ) -> None:
        self.regressors = Regressors(study, interactions)
        self.kind = kind
        self.se_type = errors
        self.request = Request(
            robust=errors != "calibrated",
            precision=kind.precision,
            threads=threads,
            fitted_sampling=kind.blends_model_variance,
        )

        terms = self.regressors.terms
        self._term_keys = ["Intercept", *(f"term{index}" for index in range(1, len(terms)))]
        self._batch_keys = [f"batch{index}" for index in range(len(study.batches))]
        self._group_names, self._group_codes = self._grouping_factors(study)
        self.slopes = self._slope_keys(slopes)

        term_names = {key: term.name for key, term in zip(self._term_keys, terms, strict=True)}
        spread_names = self._spread_names(term_names)
        self.names = term_names | spread_names
        self.spreads = list(spread_names)
        self._code_design(np.arange(len(self.regressors.rows)))

    def _grouping_factors(self, study: Study) -> tuple[dict[str, str], dict[str, np.ndarray]]:
        """By the key of each grouping factor: the user's name for it, and its code in each row."""
        rows = self.regressors.rows
        names = {"donor": study.names["donor"]}
        codes = {"donor": rows[DONOR].cat.codes.to_numpy(np.int64)}
        if SAMPLE in rows:
            names["sample"] = study.names["sample"]
            codes["sample"] = group_codes(rows, [DONOR, SAMPLE])
        for key, name in zip(self._batch_keys, study.batches, strict=True):
            names[key] = name
            codes[key] = group_codes(rows, [batch_column(name)])
        return names, codes

    def _slope_keys(self, slopes: Sequence[str]) -> list[str]:
        """The keys of these covariates' main effects. Slopes that cannot be fitted are refused."""
        for covariate in self.regressors.covariates:
            if covariate.column in slopes and covariate.varies_by == "donor":
                raise ConfigError(
                    f"Each donor has one value of {covariate.column!r}, so its effect cannot vary by donor. "
                    "Remove it from `slopes`."
                )
        keys = [
            key
            for key, term in zip(self._term_keys, self.regressors.terms, strict=True)
            if len(term.parts) == 1 and term.factor in slopes
        ]
        if len(keys) > MOST_SLOPES:
            raise ConfigError(
                f"`slopes` comes to {len(keys)} effects for each donor, and the limit is {MOST_SLOPES}. Pool "
                "levels with `merge`, or give an ordered covariate `type: trend`."
            )
        return keys

    def _spread_names(self, term_names: dict[str, str]) -> dict[str, str]:
        """The user's name for each variance and correlation of the random effects, by its key."""
        donor = self._group_names["donor"]
        names = {f"var({key})": f"var({name})" for key, name in self._group_names.items()}
        for key in self.slopes:
            names[f"var(donor: {key})"] = f"var({donor}: {term_names[key]})"
        for first, second in itertools.combinations(["Intercept", *self.slopes], 2):
            names[f"cor(donor: {first}, {second})"] = (
                f"cor({donor}: {term_names[first]}, {term_names[second]})"
            )
        return names

    def _code_design(self, rows: np.ndarray) -> None:
        """Set `rows`, `donors`, `donor_count` and `design` for these rows of the whole study."""
        self.rows = rows
        self.donors = self._group_codes["donor"][rows]
        self.donor_count = np.unique(self.donors).size
        columns = pd.DataFrame(self.regressors.matrix(), columns=self._term_keys)
        clusters = pd.DataFrame({key: codes[rows] for key, codes in self._group_codes.items()})
        clusters[self.slopes] = columns[self.slopes]
        has_repeated_samples = "sample" in clusters and clusters["sample"].nunique() > self.donor_count
        formulas = self._random_formulas(has_repeated_samples)
        batch_levels = sum(self._group_codes[key].max() + 1 for key in self._batch_keys)
        self.design = SharedDesign(columns, clusters, formulas, "donor", self.spreads, batch_levels)

    def _random_formulas(self, has_repeated_samples: bool) -> list[str]:
        """Formulas of the random terms. An outcome gets the first whose variances its rows identify."""
        donor_term = f"({' + '.join(['1', *self.slopes])} | donor)"
        batch_terms = [f"(1 | {key})" for key in self._batch_keys]
        without_samples = f"~ {' + '.join([donor_term, *batch_terms])}"
        if not has_repeated_samples:
            return [without_samples]
        with_samples = f"{without_samples} + (1 | donor:sample)"
        # If a donor has one sample at each level, as in a paired study, the slopes already give each sample
        # its own effect. The samples' variance is then not identified.
        return [with_samples, without_samples] if self.slopes else [with_samples]

    def without(self, donor: int) -> "Model":
        """The model as it would be coded had the study never had the donor with that code."""
        model = copy.copy(self)
        rows = np.flatnonzero(self.donors != donor)
        model.regressors = self.regressors.subset(rows)
        model._code_design(rows)  # noqa: SLF001 (it is our own copy)
        return model

    def with_request(self, **request: float | bool) -> "Model":
        """A copy of the model, with these fields of its `request` changed."""
        model = copy.copy(self)
        model.request = self.request._replace(**request)  # type: ignore[arg-type]
        return model

    @property
    def work(self) -> Work:
        """The size of one fit, from which its time is estimated."""
        return Work(
            donors=self.donor_count,
            samples=self.design.most_clusters,
            rows=self.rows.size,
            is_batched=self.design.is_batched,
            has_batches=bool(self._batch_keys),
            block_seconds=self.kind.block_seconds,
        )

    def blocks(self, outcomes: np.ndarray) -> list[np.ndarray]:
        """These outcomes, split evenly into the blocks that are fitted together."""
        block_count = max(1, math.ceil(outcomes.size / self.work.block))
        return np.array_split(outcomes, block_count)

    def with_user_names(self, message: str) -> str:
        """A message of the library's, with the user's names in place of its keys."""
        names = self.names | {key: self._group_names[key] for key in self._batch_keys}
        key_pattern = r"\b(term|batch)\d+\b|var\((donor|sample)\)"
        return re.sub(key_pattern, lambda match: names.get(match[0], match[0]), message)

    def sum_by_donor(self, values: np.ndarray) -> np.ndarray:
        """From outcome × row to outcome × donor, for the donors that have rows. Rows are sorted by donor."""
        first_rows = np.flatnonzero(np.diff(self.donors, prepend=-1))
        return np.add.reduceat(values, first_rows, axis=1)


class ModelCounts(Protocol):
    """The counts of some outcomes on a model's rows: of cell types, or of genes."""

    @property
    def model(self) -> Model: ...

    @property
    def size(self) -> int:
        """The number of outcomes."""

    def of(self, outcomes: np.ndarray) -> Counts:
        """The events and trials of the outcomes at these positions, as outcome × row."""

    def _replace(self, *, model: Model) -> Self:
        """The same counts, for another model with the same rows."""


class CellCounts(NamedTuple):
    """The `ModelCounts` of cell types. They are counted on demand, so only one block is held at a time."""

    model: Model
    outcomes: Sequence[Outcome]

    @property
    def size(self) -> int:
        return len(self.outcomes)

    def of(self, outcomes: np.ndarray) -> Counts:
        events, trials = self.model.regressors.counts([self.outcomes[index] for index in outcomes])
        return Counts(events, trials).of(slice(None), self.model.rows)
