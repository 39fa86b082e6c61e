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
from glmmcore.abundance.testing.regressors import Regressors, Term, column_keys
from glmmcore.abundance.testing.units import per_step, round_step, value_in_words
from glmmcore.errors import ConfigError, closest_names

UserContrasts = Mapping[str, Mapping[str, float]]  # the config's `contrasts`: by name, each term's weight
DisplayName = Callable[[str], str]  # from a label in the data to what the reader sees


class ComparedCovariate(NamedTuple):
    """One covariate's part in a comparison, called a side. An interaction has a side for each covariate.

    For a factor, `level` is compared with `against`. Where both are None, the side is a step of a number, or
    all the columns of a curve or factor in a joint test.
    """

    covariate: Covariate
    level: str | None = None
    against: str | None = None


@dataclass(frozen=True, eq=False)
class Comparison:
    """One thing that is tested for every outcome: its contrasts, and all that is needed to label it.

    Several contrasts, as of a curve, have one joint test.
    """

    # The table that has its result, which is "comparisons" where no other does. A comparison that is only a
    # step towards a table, such as a subgroup's, has a made-up name here, so that its `key` is unique.
    table: str
    term: str  # its name in that table
    contrasts: tuple[Contrast, ...]
    factor: str = ""  # the covariate or interaction that it belongs to; empty for a user's contrast
    sides: tuple[ComparedCovariate, ...] = ()  # the covariates that it compares; none for a user's contrast
    averaged_over: tuple[Covariate, ...] = ()  # covariates that it interacts with, and is averaged over
    held_at: tuple[Covariate, ...] = ()  # covariates that it interacts with, and holds at their reference
    scale: float = 1.0  # from the contrast, which is in the model's units, to the effect of a round step
    steps: Mapping[str, str] = field(default_factory=dict)  # each number's round step in words, by column
    label_has_factor_names: bool = False  # as in `group: severe vs control`
    se_type: str = ""  # if given, it replaces the model's

    def label_with(self, name: DisplayName) -> str:
        """Its label, such as `severe vs control, averaged over site`, with `name` applied to each name."""
        phrases = [self._side_in_words(side, name) for side in self.sides] or [name(self.term)]
        label = phrases[0] if len(phrases) == 1 else " × ".join(f"({phrase})" for phrase in phrases)
        if self.averaged_over:
            averaged = [name(covariate.label or covariate.column) for covariate in self.averaged_over]
            return f"{label}, averaged over {' and '.join(averaged)}"
        if self.held_at:
            return f"{label}, where {self.where(name)}"
        return label

    def _side_in_words(self, side: ComparedCovariate, name: DisplayName) -> str:
        covariate, level, against = side
        covariate_name = name(covariate.label or covariate.column)
        if level is not None and against is not None:
            levels = f"{name(level)} vs {name(against)}"
            return f"{covariate_name}: {levels}" if self.label_has_factor_names else levels
        if covariate.column in self.steps:
            return f"{covariate_name}, {self.steps[covariate.column]}"
        return f"{covariate_name}, as a curve" if covariate.knots else covariate_name

    def where(self, name: DisplayName) -> str:
        """The values of other covariates at which it holds, such as `sex is female`; or ""."""
        conditions = []
        for covariate in self.held_at:
            reference = (
                covariate.levels[0] if covariate.levels else value_in_words(covariate, covariate.centre)
            )
            conditions.append(f"{name(covariate.label or covariate.column)} is {name(reference)}")
        return " and ".join(conditions)

    @property
    def label(self) -> str:
        """Its label with the data's own names, as the tables have it."""
        return self.label_with(str)

    @property
    def held_at_in_words(self) -> str:
        """The values at which it holds, with the data's own names; or ""."""
        return self.where(str)

    @property
    def step(self) -> str:
        """The round steps of its numbers in words, such as `per 10 years`; or ""."""
        return " and ".join(self.steps.values())

    @property
    def key(self) -> tuple[str, str]:
        """What identifies it. Comparisons with the same key are tested once."""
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

    A covariate that interacts with others is averaged over them, so their reference levels do not matter.
    """
    comparisons = []
    for factor, covariates in regressors.question_factors.items():
        if any(covariate.knots for covariate in covariates):  # a curve has one joint test
            side_choices = [[ComparedCovariate(covariate)] for covariate in covariates]
        else:
            side_choices = [_requested_sides(covariate) for covariate in covariates]
        for sides in itertools.product(*side_choices):
            comparisons.append(_marginal_comparison(regressors, factor, sides))
    comparisons += _user_comparisons(regressors, contrasts)

    # Two factors may have the same levels, such as yes and no.
    label_counts = Counter(comparison.label for comparison in comparisons)
    return [
        replace(comparison, label_has_factor_names=True) if label_counts[comparison.label] > 1 else comparison
        for comparison in comparisons
    ]


def terms(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    """Each coefficient that is a log odds ratio, then the user's contrasts, and then each whole curve."""
    odds_ratios = [
        _coefficient_comparison(regressors, "estimates", term.name, [term])
        for term in regressors.terms[1:]
        if not term.is_of_curve
    ]
    curves = [joint_test(regressors, factor) for factor in regressors.curves]
    return [*odds_ratios, *_user_comparisons(regressors, contrasts), *curves]


def joint_test(regressors: Regressors, factor: str) -> Comparison:
    """The comparison that tests whether all the coefficients of a covariate or an interaction are zero."""
    factor_terms = [term for term in regressors.terms if term.factor == factor]
    return _coefficient_comparison(regressors, "tests", factor, factor_terms)


def compared_means(regressors: Regressors, comparison: Comparison) -> list[Comparison]:
    """The two log odds whose difference a comparison is, the reference first.

    A number's lie one round step apart, around its mean. An interaction, a curve and a user's contrast have
    no such pair, and get an empty list.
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

    means = []
    for index, value in enumerate(values):
        contrast = Contrast(at={**comparison.contrasts[0].at, covariate.column: coding(covariate, value)})
        table = f"mean {index} of {comparison.table}"
        # Only the estimate is used, so the cheapest standard error will do.
        means.append(Comparison(table, comparison.term, (contrast,), se_type="calibrated"))
    return means


def _requested_sides(covariate: Covariate) -> list[ComparedCovariate]:
    """A factor's pairs of levels that the config names, or else each level against the reference."""
    if not covariate.levels:
        return [ComparedCovariate(covariate)]
    pairs = covariate.pairs or [[level, covariate.levels[0]] for level in covariate.levels[1:]]
    return [ComparedCovariate(covariate, level, against) for level, against in pairs]


def _marginal_comparison(
    regressors: Regressors, factor: str, sides: tuple[ComparedCovariate, ...]
) -> Comparison:
    """One comparison of the question, averaged over any other covariates that it interacts with."""
    is_curve = any(side.covariate.knots for side in sides)
    columns = [side.covariate.column for side in sides]
    choices = itertools.product(*(_side_codings(side, is_curve) for side in sides))
    contrasts = tuple(Contrast(dict(zip(columns, choice, strict=True))) for choice in choices)
    interacting = regressors.interacting_with(set(columns))
    table = _table_of(sides, is_curve, is_averaged=bool(interacting))
    term = factor if is_curve else _term_name(sides)
    comparison = Comparison(table, term, contrasts, factor=factor, sides=sides, averaged_over=interacting)
    return _with_round_steps(regressors, comparison)


def _side_codings(side: ComparedCovariate, is_joint: bool) -> list[Coding]:
    """The side's difference in its covariate's columns. A joint test has one for each of those columns."""
    if is_joint:
        return [{key: 1.0} for key in column_keys(side.covariate)]
    if side.level is None or side.against is None:
        return [{None: 1.0}]
    return [difference(side.covariate, side.level, side.against)]


def _is_against_reference(sides: Sequence[ComparedCovariate]) -> bool:
    return all(side.level is None or side.against == side.covariate.levels[0] for side in sides)


def _term_name(sides: Sequence[ComparedCovariate]) -> str:
    """A coefficient's name, such as `group[T.b]`; or `group[c vs b]` where b is not the reference."""
    if _is_against_reference(sides):
        return Term(tuple((side.covariate, side.level) for side in sides)).name
    return ":".join(
        covariate.column if level is None else f"{covariate.column}[{level} vs {against}]"
        for covariate, level, against in sides
    )


def _table_of(sides: Sequence[ComparedCovariate], is_curve: bool, is_averaged: bool) -> str:
    """The `table` of a comparison of the question: "comparisons", unless another has the same test.

    That is "estimates" for a coefficient, "tests" for a curve, and "pairs" for an averaged two-level factor.
    """
    if not _is_against_reference(sides):
        return "comparisons"
    if not is_averaged:
        return "tests" if is_curve else "estimates"
    # The q-values of `pairs` are over all of a factor's pairs, and a factor of two levels has only this one.
    is_only_pair = len(sides) == 1 and len(sides[0].covariate.levels) == 2
    return "pairs" if is_only_pair else "comparisons"


def _coefficient_comparison(
    regressors: Regressors, table: str, name: str, tested_terms: Sequence[Term]
) -> Comparison:
    """The test of one coefficient, or the joint test of several of one factor.

    Beside an interaction, a coefficient holds only where the other covariates are at their reference.
    """
    first_term = tested_terms[0]
    sides = []
    for covariate, key in first_term.parts:
        if isinstance(key, str) and len(tested_terms) == 1:
            sides.append(ComparedCovariate(covariate, key, covariate.levels[0]))
        else:
            sides.append(ComparedCovariate(covariate))
    comparison = Comparison(
        table,
        name,
        tuple(Contrast(coefficients={term.name: 1.0}) for term in tested_terms),
        factor=first_term.factor,
        sides=tuple(sides),
        held_at=regressors.interacting_with(first_term.columns),
        label_has_factor_names=True,
    )
    return _with_round_steps(regressors, comparison)


def _user_comparisons(regressors: Regressors, contrasts: UserContrasts) -> list[Comparison]:
    """A comparison for each of the config's `contrasts`. One that names an unknown term is refused."""
    term_by_name = {term.name: term for term in regressors.terms}
    comparisons = []
    for name, weights in contrasts.items():
        for term in weights:
            if term not in term_by_name:
                raise ConfigError(
                    f"The contrast {name!r} names {term!r}, which is not a term (a reference level "
                    f"has none). Nearest: {closest_names(term, term_by_name)}."
                )
        columns = {column for term in weights for column in term_by_name[term].columns}
        held_at = regressors.interacting_with(columns) if columns else ()
        comparisons.append(Comparison("estimates", name, (Contrast(coefficients=weights),), held_at=held_at))
    return comparisons


def _with_round_steps(regressors: Regressors, comparison: Comparison) -> Comparison:
    """The comparison with the round step of each of its numeric covariates. A joint test has none."""
    if len(comparison.contrasts) > 1:
        return comparison
    numbers = [side.covariate for side in comparison.sides if not side.covariate.levels]
    steps = [(number, round_step(number, regressors.rows[number.column].to_numpy())) for number in numbers]
    return replace(
        comparison,
        scale=math.prod(step / number.scale for number, step in steps),
        steps={number.column: per_step(number, step) for number, step in steps},
    )
