"""Limits on the size of a design. Terms and columns are counted before they are made, to fail promptly."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from glmmcore.errors import DesignError, FormulaError

# The limits are round rules of thumb, and docs/api.md states them. They stop a slip, such as an identifier
# used as a covariate, before it takes all the memory.
MOST_COLUMNS = 1000  # of the design matrix
MOST_ENTRIES = 2 * 10**9  # rows times columns, which is 16 GB
MOST_TERMS = 2 * MOST_COLUMNS  # during a formula's expansion, when some terms may yet be subtracted


def check_size(columns: int, rows: int, cause: str, advice: str) -> None:
    """Raise a DesignError if a matrix of this shape is too large. `cause` names what gives most columns."""
    if columns > MOST_COLUMNS or columns * rows > MOST_ENTRIES:
        raise DesignError(
            f"The design would have at least {columns:,} columns and {rows:,} rows, most of them from "
            f"{cause}. The limits are {MOST_COLUMNS:,} columns and {MOST_ENTRIES:,} entries. {advice}"
        )


def check_column_count(
    terms: Iterable[Sequence[str]], level_counts: Mapping[str, int], widths: Mapping[str, int], rows: int
) -> None:
    """Count the columns that these terms would give, and raise a DesignError if they are too many.

    Each term is a product of factors. `level_counts` has the number of levels of each categorical factor, and
    `widths` the number of columns of each numeric one. A term spans an interaction for each subset of its
    categorical factors, and gets columns for the interactions that no earlier term spans.
    """
    advice = "Use fewer interactions. Or is that term an identifier, or numbers stored as text?"
    column_counts = {}
    spanned = set()
    for term in terms:
        name = ":".join(term)
        categorical = [factor for factor in term if factor in level_counts]
        numeric = [factor for factor in term if factor in widths]
        width = math.prod(widths[factor] for factor in numeric)
        cells = math.prod(level_counts[factor] for factor in categorical)
        check_size(width * cells, rows, repr(name), advice)  # this also bounds the loop over subsets
        column_counts[name] = 0
        for size in range(len(categorical) + 1):
            for subset in itertools.combinations(categorical, size):
                interaction = frozenset([*numeric, *subset])
                if interaction not in spanned:
                    spanned.add(interaction)
                    column_counts[name] += width * math.prod(level_counts[factor] - 1 for factor in subset)
    total = sum(column_counts.values())
    dominant = [repr(name) for name, count in column_counts.items() if count > total / 2]
    cause = dominant[0] if dominant else f"having {len(column_counts):,} terms"
    check_size(total, rows, cause, advice)


def _factor_names(term: Term) -> frozenset[str]:
    return frozenset(factor.expr for factor in term.factors)


def _interact(left: Iterable[Term], right: Iterable[Term]) -> Any:
    """The terms of `left:right`, with each distinct product made once."""
    products: dict[frozenset[str], Term] = {}
    right_terms = [(_factor_names(term), term) for term in right]
    for left_term in left:
        left_factors = _factor_names(left_term)
        for right_factors, right_term in right_terms:
            factors = left_factors | right_factors
            if factors not in products:
                products[factors] = left_term * right_term
        if len(products) > MOST_TERMS:
            raise FormulaError(
                f"The formula expands to more than {MOST_TERMS:,} terms, and a design may have "
                f"{MOST_COLUMNS:,} columns. Use fewer interactions: (a + b + c)^2 has only those of two."
            )
    return OrderedSet(products.values())


def _cross(left: Any, right: Any) -> Any:
    """The terms of `left * right`."""
    return left | right | _interact(left, right)


def _power(terms: Any, exponent: Any) -> Any:
    """The terms of `(terms)^exponent`. It stops multiplying once that changes nothing."""
    exponent_text = " + ".join(map(str, exponent))
    if not exponent_text.isdecimal() or not int(exponent_text):
        raise FormulaError("A power of terms must be a whole number above 0, as in (a + b + c)^2.")
    product = terms
    for _ in range(int(exponent_text) - 1):
        previous = product
        product = _interact(previous, terms)
        if [term.factors for term in product] == [term.factors for term in previous]:
            break
    return product


class _BoundedOperators(DefaultOperatorResolver):
    """formulaic's operators, with the three that multiply terms replaced.

    formulaic's own operators would write out all 3²⁰ products of (a + b + c)^20 to find the seven terms.
    """

    @property
    def operators(self) -> list[Operator]:
        """All the operators, in formulaic's order."""
        replacements: dict[str, Any] = {":": _interact, "*": _cross, "**": _power}
        operators = []
        for operator in super().operators:
            if operator.symbol in replacements:
                operator = Operator(
                    operator.symbol,
                    arity=operator.arity,
                    precedence=operator.precedence,
                    associativity=operator.associativity,
                    to_terms=replacements[operator.symbol],
                )
            operators.append(operator)
        return operators


BOUNDED_PARSER = DefaultFormulaParser(operator_resolver=_BoundedOperators())
