"""How large a design may be. Terms and columns are counted before they are made, so a refusal is prompt."""

import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver
from formulaic.parser.types import Operator, OrderedSet, Term

from glmmcore.errors import DesignError, FormulaError

MOST_COLUMNS = 1000
MOST_ENTRIES = 2 * 10**9
MOST_TERMS = 2 * MOST_COLUMNS  # along the way, since some may yet be subtracted


def check_size(columns: int, rows: int, cause: str, advice: str) -> None:
    if columns > MOST_COLUMNS or columns * rows > MOST_ENTRIES:
        raise DesignError(
            f"The design would have at least {columns:,} columns and {rows:,} rows, most of them from "
            f"{cause}. The limits are {MOST_COLUMNS:,} columns and {MOST_ENTRIES:,} entries. {advice}"
        )


def check_columns(
    terms: Iterable[Sequence[str]], levels: Mapping[str, int], widths: Mapping[str, int], rows: int
) -> None:
    """Each term is a product of factors, which have `levels`, and of numbers, which have `widths`.

    A term spans an interaction for each subset of its factors, and adds those that no earlier term spans.
    """
    advice = "Use fewer interactions. Or is that term an identifier, or numbers stored as text?"
    sizes, spanned = {}, set()
    for term in terms:
        name, factors = ":".join(term), [each for each in term if each in levels]
        numbers = [each for each in term if each in widths]
        width = math.prod(widths[each] for each in numbers)
        check_size(width * math.prod(levels[each] for each in factors), rows, repr(name), advice)
        sizes[name] = 0
        for count in range(len(factors) + 1):
            for subset in itertools.combinations(factors, count):
                if (part := frozenset([*numbers, *subset])) not in spanned:
                    spanned.add(part)
                    sizes[name] += width * math.prod(levels[each] - 1 for each in subset)
    total = sum(sizes.values())
    largest = [repr(name) for name, size in sizes.items() if size > total / 2]
    check_size(total, rows, largest[0] if largest else f"having {len(sizes):,} terms", advice)


def _products(left: Iterable[Term], right: Iterable[Term]) -> Any:
    """left:right, with each distinct product made once."""
    found: dict[frozenset[str], Term] = {}
    others = [(frozenset(factor.expr for factor in term.factors), term) for term in right]
    for term in left:
        own = frozenset(factor.expr for factor in term.factors)
        for factors, other in others:
            if (both := own | factors) not in found:
                found[both] = term * other
        if len(found) > MOST_TERMS:
            raise FormulaError(
                f"The formula expands to more than {MOST_TERMS:,} terms, and a design may have "
                f"{MOST_COLUMNS:,} columns. Use fewer interactions: (a + b + c)^2 has only those of two."
            )
    return OrderedSet(found.values())


def _crossed(left: Any, right: Any) -> Any:
    return left | right | _products(left, right)


def _power(terms: Any, exponent: Any) -> Any:
    typed = " + ".join(map(str, exponent))
    if not typed.isdecimal() or not int(typed):
        raise FormulaError("A power of terms must be a whole number above 0, as in (a + b + c)^2.")
    product = terms
    for _ in range(int(typed) - 1):
        before, product = product, _products(product, terms)
        if [term.factors for term in product] == [term.factors for term in before]:
            break
    return product


class _Operators(DefaultOperatorResolver):
    """formulaic's own would write out all 3²⁰ products of (a + b + c)^20 to find its seven terms."""

    @property
    def operators(self) -> list[Operator]:
        ours: dict[str, Any] = {":": _products, "*": _crossed, "**": _power}
        return [
            Operator(
                each.symbol,
                arity=each.arity,
                precedence=each.precedence,
                associativity=each.associativity,
                to_terms=ours[each.symbol],
            )
            if each.symbol in ours
            else each
            for each in super().operators
        ]


BOUNDED_PARSER = DefaultFormulaParser(operator_resolver=_Operators())
