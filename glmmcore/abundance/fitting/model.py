"""The mixed model that every outcome is fitted by."""

import itertools
import re
import warnings
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property, partial

import numpy as np
import pandas as pd

import glmmcore
from glmmcore.abundance.fitting.outcomes import Outcome
from glmmcore.abundance.fitting.records import Reason
from glmmcore.abundance.fitting.regressors import Regressors
from glmmcore.abundance.study import DONOR, SAMPLE, Study, batch_column, group_codes
from glmmcore.errors import ConfigError, DataError, DesignError, GLMMError, GLMMWarning, nearest
from glmmcore.inference.fit.result import clustered_by
from glmmcore.numerics.linalg import r_factor, variances_of
from glmmcore.reading.text.spelling import counted

# Below these, the likelihood holds next to nothing on either the effects or the variance.
LEAST_CELLS, LEAST_DONORS = 10, 3
MOST_SLOPES = 5  # they have 21 variances and correlations with the intercept
FORMULAS = {"binomial": "cbind(events, others) ~ ", "poisson": "events ~ offset(log(cells)) + "}
FAILURES = {
    "unbounded-variance": "a variance has no finite estimate, as too few samples have a mix of types",
    "not-converged": "the fit did not converge",
}


class Model:
    """A study as the library takes it. The library knows each parameter by a key, and the user by a name."""

    def __init__(
        self,
        study: Study,
        interactions: list[list[str]],
        contrasts: Mapping[str, Mapping[str, float]],
        slopes: list[str],
        threads: int | None,
        allow_aliased: bool = False,
    ) -> None:
        self.regressors, self.threads = Regressors(study, interactions), threads
        self.regressors.check()
        self.allow_aliased = allow_aliased
        terms, rows = self.regressors.terms, self.regressors.rows
        self.keys = ["Intercept", *(f"term{index}" for index in range(1, len(terms)))]
        self.names = {key: term.name for key, term in zip(self.keys, terms, strict=True)}
        self._columns = self.regressors.matrix()
        self.frame = pd.DataFrame(self._columns[:, 1:], columns=self.keys[1:])
        self.frame["donor"] = rows[DONOR].cat.codes.astype(np.int64)
        self._groups = {"donor": study.names["donor"]}
        if SAMPLE in rows:
            self.frame["sample"], self._groups["sample"] = (
                group_codes(rows, [DONOR, SAMPLE]),
                study.names["sample"],
            )
        self.batches = [f"batch{index}" for index in range(len(study.batches))]
        for key, name in zip(self.batches, study.batches, strict=True):
            self.frame[key], self._groups[key] = group_codes(rows, [batch_column(name)]), name
        self._arrays = {name: each.to_numpy() for name, each in self.frame.items()}
        self._slopes = self._slope_keys(slopes)
        self.names |= {f"var({key})": f"var({name})" for key, name in self._groups.items()}
        donor = self._groups["donor"]
        self.names |= {f"var(donor: {key})": f"var({donor}: {self.names[key]})" for key in self._slopes}
        for one, other in itertools.combinations(["Intercept", *self._slopes], 2):
            self.names[f"cor(donor: {one}, {other})"] = (
                f"cor({donor}: {self.names[one]}, {self.names[other]})"
            )
        self.contrasts = self._by_key(contrasts)
        self.weights = {self.names[key]: {key: 1.0} for key in self.keys} | self.contrasts  # by row's name

    @property
    def factors(self) -> dict[str, list[str]]:
        """The keys of each covariate or interaction that has several terms."""
        keys = defaultdict(list)
        for key, term in zip(self.keys, self.regressors.terms, strict=True):
            keys[term.factor].append(key)
        return {factor: each for factor, each in keys.items() if len(each) > 1}

    @cached_property
    def changes(self) -> tuple[list[str], np.ndarray]:
        """The names and weights of the terms and contrasts that are differences: no intercept is in them."""
        weights = {name: each for name, each in self.weights.items() if not each.get("Intercept")}
        return list(weights), self.matrix(weights.values())

    @cached_property
    def scales(self) -> np.ndarray:
        """A sizeable value of each change: 1 between two equal groups, or over two standard deviations."""
        contrasts, rows = self.changes[1], len(self.frame)
        return np.sqrt(variances_of(contrasts, self.inverse_information(np.ones(rows) / rows))) / 2

    def inverse_information(self, weights: np.ndarray) -> np.ndarray:
        """(X'WX)⁻¹"""
        factor = r_factor(self._columns * np.sqrt(weights)[:, None])
        inverse = np.linalg.pinv(factor, 1e-13) if self.allow_aliased else np.linalg.inv(factor)
        return inverse @ inverse.T

    def matrix(self, contrasts: Iterable[Mapping[str, float]]) -> np.ndarray:
        return np.reshape(
            [[each.get(key, 0.0) for key in self.keys] for each in contrasts], (-1, len(self.keys))
        )

    def counts(self, outcome: Outcome, counts: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The outcome's cells and the others, or a DataError if either are too rare for a fit."""
        events, others = self.regressors.count(outcome, counts)
        self._check_rarity(events, events + others > 0, "")
        self._check_rarity(others, events + others > 0, " to compare it with")
        return events, others

    def fit_counts(
        self, events: np.ndarray, others: np.ndarray, family: str = "binomial"
    ) -> tuple["glmmcore.Fit", list[Reason]]:
        """The library's fit and its warnings, or a GLMMError that says why there is none."""
        columns = {**self._arrays, "events": events, "others": others, "cells": events + others}
        used = np.flatnonzero(columns["cells"])
        frame = pd.DataFrame({name: each[used] for name, each in columns.items()}, used, copy=False)
        repeated = "sample" in frame and frame["sample"].nunique() > frame["donor"].nunique()
        terms = [
            *self.keys[1:],
            f"({' + '.join(['1', *self._slopes])} | donor)",
            *(f"(1 | {each})" for each in self.batches),
        ]
        formula = FORMULAS[family] + " + ".join(terms)
        fit_to = partial(
            glmmcore.fit, data=frame, family=family, threads=self.threads, allow_aliased=self.allow_aliased
        )
        with self.cautions() as cautions:
            try:
                fit = fit_to(formula + " + (1 | donor:sample)" * repeated)
            except DesignError:
                if not (repeated and self._slopes):
                    raise
                # With one sample for each level, as in a paired study, the slopes are the samples' effects.
                fit = fit_to(formula)
        if not fit.converged:
            raise DataError(next(FAILURES[each.code] for each in cautions if each.code in FAILURES))
        return clustered_by(fit, "donor"), cautions  # even where batches hold the donors

    def reword(self, message: object) -> str:
        """A message of the library's in the user's names."""
        names = self.names | {key: self._groups[key] for key in self.batches}
        keys = r"\b(term|batch)\d+\b|var\((donor|sample)\)"
        return re.sub(keys, lambda key: names.get(key[0], key[0]), str(message))

    def _slope_keys(self, slopes: list[str]) -> list[str]:
        for covariate in self.regressors.covariates:
            if covariate.column in slopes and covariate.varies_by == "donor":
                raise ConfigError(
                    f"Each donor has one value of {covariate.column!r}, so its effect cannot vary by donor. "
                    "Remove it from `slopes`."
                )
        terms = zip(self.keys, self.regressors.terms, strict=True)
        keys = [key for key, term in terms if len(term.parts) == 1 and term.parts[0][0].column in slopes]
        if len(keys) > MOST_SLOPES:
            raise ConfigError(
                f"`slopes` comes to {len(keys)} effects for each donor, and the limit is {MOST_SLOPES}. Pool "
                "levels with `merge`, or give an ordered covariate `type: numeric`."
            )
        return keys

    @contextmanager
    def cautions(self) -> Iterator[list[Reason]]:
        """Collect the library's warnings, to be shown beside the numbers that they concern.

        A numerical failure becomes a GLMMError, which costs one outcome its numbers and not the whole run.
        """
        reasons: list[Reason] = []
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GLMMWarning)
            try:
                yield reasons
            except GLMMError:
                raise
            except (ValueError, ArithmeticError) as error:  # numpy's LinAlgError is a ValueError
                raise DataError(f"the arithmetic broke down ({type(error).__name__})") from error
        for each in caught:
            if not isinstance(each.message, GLMMWarning):
                warnings.warn_explicit(each.message, each.category, each.filename, each.lineno)
                continue
            reason = Reason(each.message.code, self.reword(each.message))
            if reason.code != "separation" and reason not in reasons:  # such terms get a reason of their own
                reasons.append(reason)

    def _check_rarity(self, counts: np.ndarray, is_used: np.ndarray, role: str) -> None:
        present = np.unique(self._arrays["donor"][counts > 0])
        cells, donors = counts.sum(), len(present)
        if cells == 0:
            raise DataError(f"no cells{role}")
        if cells < LEAST_CELLS or (donors < LEAST_DONORS and not self._fill_a_group(present, is_used)):
            raise DataError(
                f"too rare: {counted(cells, 'cell')}{role}, in {counted(donors, 'donor')} "
                f"(a fit needs {LEAST_CELLS} cells, in {LEAST_DONORS} donors or in both of a group of two)"
            )

    def _fill_a_group(self, donors: np.ndarray, is_used: np.ndarray) -> bool:
        """Whether these are two donors, and all that a level has: the type may then be that group's own."""
        groupings = [
            self.regressors.rows[each.column]
            for each in self.regressors.covariates
            if each.levels or self.regressors.rows[each.column].nunique() == 2
        ]
        members = (
            self.frame["donor"][is_used].groupby(each.to_numpy()[is_used]).unique() for each in groupings
        )
        return len(donors) == 2 and any(set(group) == set(donors) for each in members for group in each)

    def _by_key(self, contrasts: Mapping[str, Mapping[str, float]]) -> dict[str, dict[str, float]]:
        names = [*self.names.values(), *contrasts]
        for name in names:
            if names.count(name) > 1:
                raise ConfigError(
                    f"Two terms or contrasts would be called {name!r}. Rename a column or contrast."
                )
        keys = {self.names[key]: key for key in self.keys}
        for name, weights in contrasts.items():
            for term in weights:
                if term not in keys:
                    raise ConfigError(
                        f"The contrast {name!r} names {term!r}, which is not a term (a reference level "
                        f"has none). Nearest: {nearest(term, keys)}."
                    )
        return {
            name: {keys[term]: weight for term, weight in each.items()} for name, each in contrasts.items()
        }
