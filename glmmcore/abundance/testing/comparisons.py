"""What is compared. A study's question expands into its comparisons here, and nowhere else."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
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
    label: str = ""
    factor: str = ""  # the covariate or interaction that it is of; empty for a user's contrast
    sides: tuple[Side, ...] = ()
    averaged_over: tuple[Covariate, ...] = ()  # the covariates that it interacts with
    held: str = ""  # or else the values of those at which it holds, in words
    scale: float = 1.0  # from the contrast, which is in the model's units, to the effect of a round step
    step: str = ""  # that step, in words
    errors: str = ""  # in place of the model's own choice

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
        replace(comparison, label=_label(regressors, comparison, with_names=True))
        if repeats[comparison.label] > 1 and comparison.sides
        else comparison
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
    return _described(regressors, comparison, with_names=False)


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
    held = _at_reference(regressors.partners(first.columns))
    comparison = Comparison(table, name, contrasts, factor=first.factor, sides=sides, held=held)
    return _described(regressors, comparison, with_names=True)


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
        held = _at_reference(regressors.partners(used) if used else ())
        label = f"{name}, where {held}" if held else name
        found.append(Comparison("estimates", name, (Contrast(coefficients=weights),), label, held=held))
    return found


def _at_reference(covariates: Sequence[Covariate]) -> str:
    """Where a coefficient holds, in words, if it interacts with these covariates."""
    return " and ".join(
        f"{covariate.label or covariate.column} is "
        + (covariate.levels[0] if covariate.levels else amount(covariate, covariate.centre))
        for covariate in covariates
    )


def _steps(regressors: Regressors, comparison: Comparison) -> dict[str, float]:
    """The round step of each number in a comparison, in the user's units, by column."""
    numbers = [side.covariate for side in comparison.sides if not side.covariate.levels]
    return {
        number.column: round_step(number, regressors.rows[number.column].to_numpy())
        for number in ([] if len(comparison.contrasts) > 1 else numbers)
    }


def _described(regressors: Regressors, comparison: Comparison, with_names: bool) -> Comparison:
    """The comparison with its label and its round step."""
    steps = _steps(regressors, comparison)
    numbers = [side.covariate for side in comparison.sides if side.covariate.column in steps]
    return replace(
        comparison,
        label=_label(regressors, comparison, with_names),
        scale=math.prod(steps[number.column] / number.scale for number in numbers),
        step=" and ".join(per_step(number, steps[number.column]) for number in numbers),
    )


def _label(regressors: Regressors, comparison: Comparison, with_names: bool) -> str:
    """Such as `severe vs control, averaged over site`. `with_names` names each factor before its levels."""
    steps = _steps(regressors, comparison)
    parts = []
    for covariate, level, against in comparison.sides:
        name = covariate.label or covariate.column
        if level is not None:
            parts.append(f"{name}: {level} vs {against}" if with_names else f"{level} vs {against}")
        elif covariate.column in steps:
            parts.append(f"{name}, {per_step(covariate, steps[covariate.column])}")
        else:
            parts.append(f"{name}, as a curve" if covariate.knots else name)
    label = parts[0] if len(parts) == 1 else " × ".join(f"({part})" for part in parts)
    if partners := [covariate.label or covariate.column for covariate in comparison.averaged_over]:
        return f"{label}, averaged over {' and '.join(partners)}"
    return f"{label}, where {comparison.held}" if comparison.held else label
