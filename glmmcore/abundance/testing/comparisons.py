"""What is compared. A study's question expands into its comparisons here, and nowhere else."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from glmmcore.abundance.study import Covariate
from glmmcore.abundance.testing.contrasts import Coding, Contrast, coding, difference
from glmmcore.abundance.testing.regressors import Regressors, Term
from glmmcore.abundance.testing.units import amount, per_step, round_step
from glmmcore.errors import ConfigError, nearest

UserContrasts = Mapping[str, Mapping[str, float]]  # by name, each term's weight


class Side(NamedTuple):
    """One covariate's part in a comparison: a level against another, or else a number's step or its curve."""

    covariate: Covariate
    level: str | None = None
    against: str | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """A label, and the contrast that is tested under it. Several contrasts, as of a curve, have one test."""

    table: str  # that has its result, which is "comparisons" where no other table does
    term: str  # its name there
    contrasts: tuple[Contrast, ...]
    factor: str = ""  # the covariate or interaction that it is of; empty for a user's contrast
    sides: tuple[Side, ...] = ()
    averaged_over: tuple[Covariate, ...] = ()  # the covariates that it interacts with
    held_at: tuple[Covariate, ...] = ()  # or else it holds only at their reference
    scale: float = 1.0  # from the contrast, which is in the model's units, to the effect of a round step
    steps: Mapping[str, str] = field(default_factory=dict)  # each number's round step in words, by column
    names_factors: bool = False  # in its label, before their levels
    errors: str = ""  # in place of the model's own choice

    def worded(self, name: Callable[[str], str]) -> str:
        """Its label, such as `severe vs control, averaged over site`, with `name` applied to each name."""
        parts = [self._part(side, name) for side in self.sides] or [name(self.term)]
        label = parts[0] if len(parts) == 1 else " × ".join(f"({part})" for part in parts)
        if partners := [name(covariate.label or covariate.column) for covariate in self.averaged_over]:
            return f"{label}, averaged over {' and '.join(partners)}"
        return f"{label}, where {self.where(name)}" if self.held_at else label

    def _part(self, side: Side, name: Callable[[str], str]) -> str:
        covariate, level, against = side
        factor = name(covariate.label or covariate.column)
        if level is not None and against is not None:
            levels = f"{name(level)} vs {name(against)}"
            return f"{factor}: {levels}" if self.names_factors else levels
        if covariate.column in self.steps:
            return f"{factor}, {self.steps[covariate.column]}"
        return f"{factor}, as a curve" if covariate.knots else factor

    def where(self, name: Callable[[str], str]) -> str:
        """The values of other covariates at which it holds, in words, or nothing."""
        return " and ".join(
            f"{name(covariate.label or covariate.column)} is "
            + name(covariate.levels[0] if covariate.levels else amount(covariate, covariate.centre))
            for covariate in self.held_at
        )

    @property
    def label(self) -> str:
        return self.worded(str)

    @property
    def held(self) -> str:
        return self.where(str)

    @property
    def step(self) -> str:
        return " and ".join(self.steps.values())

    @property
    def key(self) -> tuple[str, str]:
        return self.table, self.term

    @property
    def is_curve(self) -> bool:
        return any(side.covariate.knots for side in self.sides)

    @property
    def is_term(self) -> bool:
        """Whether it is one of the model's own terms or curves, or a user's contrast."""
        return self.table in ("estimates", "tests")

    @property
    def is_of_levels(self) -> bool:
        """Whether it sets one level of a factor against another."""
        return len(self.sides) == 1 and self.sides[0].level is not None

    @property
    def is_change(self) -> bool:
        """Whether it is a difference, as all are but a user's contrast with the intercept in it."""
        return not self.contrasts[0].coefficients.get("Intercept")


def question(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    """The comparisons that answer the study's question, and then the user's own contrasts.

    A covariate that interacts with others is averaged over them, so no reference level has a say.
    """
    found = []
    for factor, covariates in regressors.asked.items():
        is_curve = any(covariate.knots for covariate in covariates)
        choices = [[Side(covariate)] if is_curve else _sides(covariate) for covariate in covariates]
        found += [_asked(regressors, factor, sides) for sides in itertools.product(*choices)]
    found += _user_contrasts(regressors, contrasts)
    repeats = Counter(comparison.label for comparison in found)
    return [
        replace(comparison, names_factors=True) if repeats[comparison.label] > 1 else comparison
        for comparison in found
    ]


def terms(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    """Each coefficient that is a log odds ratio, then the user's contrasts, and then each whole curve."""
    ratios = [
        _coefficients(regressors, "estimates", term.name, [term])
        for term in regressors.terms[1:]
        if not term.is_of_curve
    ]
    curves = [joint_test(regressors, factor) for factor in regressors.curves]
    return [*ratios, *_user_contrasts(regressors, contrasts), *curves]


def joint_test(regressors: Regressors, factor: str) -> Comparison:
    """That all the coefficients of a covariate or an interaction are zero."""
    return _coefficients(regressors, "tests", factor, [t for t in regressors.terms if t.factor == factor])


def two_means(regressors: Regressors, comparison: Comparison) -> list[Comparison]:
    """The log odds at the reference and at the level, whose difference a comparison is; or nothing.

    A number's lie one round step apart, around its mean.
    """
    if len(comparison.sides) != 1 or comparison.is_curve:
        return []
    [(covariate, level, against)] = comparison.sides
    values: list[str | float]
    if level is not None and against is not None:
        values = [against, level]
    else:
        middle = float(np.average(regressors.rows[covariate.column], weights=regressors.weights))
        values = [middle - comparison.scale / 2, middle + comparison.scale / 2]
    at = comparison.contrasts[0].at
    contrasts = [Contrast(at={**at, covariate.column: coding(covariate, value)}) for value in values]
    # Only their estimates are used, so the cheapest errors will do.
    return [
        Comparison(f"mean {index} of {comparison.table}", comparison.term, (contrast,), errors="calibrated")
        for index, contrast in enumerate(contrasts)
    ]


def _sides(covariate: Covariate) -> list[Side]:
    if not covariate.levels:
        return [Side(covariate)]
    pairs = covariate.pairs or [[level, covariate.levels[0]] for level in covariate.levels[1:]]
    return [Side(covariate, level, against) for level, against in pairs]


def _asked(regressors: Regressors, factor: str, sides: tuple[Side, ...]) -> Comparison:
    is_curve = any(side.covariate.knots for side in sides)
    columns = [side.covariate.column for side in sides]
    rows = itertools.product(*(_differences(side, is_curve) for side in sides))
    contrasts = tuple(Contrast(dict(zip(columns, row, strict=True))) for row in rows)
    partners = regressors.partners(set(columns))

    is_against_reference = all(
        side.level is None or side.against == side.covariate.levels[0] for side in sides
    )
    if is_curve:
        term = factor
    elif is_against_reference:
        term = Term(tuple((side.covariate, side.level) for side in sides)).name
    else:
        term = ":".join(
            column if side.level is None else f"{column}[{side.level} vs {side.against}]"
            for column, side in zip(columns, sides, strict=True)
        )
    table = "comparisons"
    if is_against_reference and not partners:
        table = "tests" if is_curve else "estimates"
    elif is_against_reference and len(sides) == 1 and len(sides[0].covariate.levels) == 2:
        table = "pairs"  # whose q-values are over all of a factor's pairs, and so are this one's
    comparison = Comparison(table, term, contrasts, factor=factor, sides=sides, averaged_over=partners)
    return _with_steps(regressors, comparison)


def _differences(side: Side, takes_every_column: bool) -> list[Coding]:
    covariate = side.covariate
    if takes_every_column:
        return [{level: 1.0} for level in Term.levels_of(covariate)]
    if side.level is None or side.against is None:
        return [{None: 1.0}]
    return [difference(covariate, side.level, side.against)]


def _coefficients(regressors: Regressors, table: str, name: str, tested: Sequence[Term]) -> Comparison:
    first = tested[0]
    sides = tuple(
        Side(covariate, level, covariate.levels[0])
        if isinstance(level, str) and len(tested) == 1
        else Side(covariate)
        for covariate, level in first.parts
    )
    contrasts = tuple(Contrast(coefficients={term.name: 1.0}) for term in tested)
    comparison = Comparison(
        table,
        name,
        contrasts,
        factor=first.factor,
        sides=sides,
        held_at=regressors.partners(first.columns),
        names_factors=True,
    )
    return _with_steps(regressors, comparison)


def _user_contrasts(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    known = {term.name: term for term in regressors.terms}
    found = []
    for name, weights in contrasts.items():
        for term in weights:
            if term not in known:
                raise ConfigError(
                    f"The contrast {name!r} names {term!r}, which is not a term (a reference level "
                    f"has none). Nearest: {nearest(term, known)}."
                )
        used = {column for term in weights for column in known[term].columns}
        held_at = regressors.partners(used) if used else ()
        found.append(Comparison("estimates", name, (Contrast(coefficients=weights),), held_at=held_at))
    return found


def _with_steps(regressors: Regressors, comparison: Comparison) -> Comparison:
    """The comparison with the round step of each of its numbers. A joint test has none."""
    if len(comparison.contrasts) > 1:
        return comparison
    numbers = [side.covariate for side in comparison.sides if not side.covariate.levels]
    steps = [(number, round_step(number, regressors.rows[number.column].to_numpy())) for number in numbers]
    return replace(
        comparison,
        scale=math.prod(step / number.scale for number, step in steps),
        steps={number.column: per_step(number, step) for number, step in steps},
    )
