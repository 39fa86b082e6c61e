"""Finds which effects belong to one term alone, and which it shares with others, for type III tests.

A *margin* of a term is what is left when any of its categorical factors are taken out, and a term spans all
its margins. So `a:b` spans `a`, `b` and the constant, and `a:x` spans `x`. If two terms span a margin, the
earlier term supplies its columns. That depends only on how the formula was written, so a test must not depend
on it.
"""

import itertools
from typing import NamedTuple

from glmmcore.formula.fixed import FixedTerms

Margin = tuple[str, ...]  # its factors, sorted
_CONSTANT: Margin = ()


class Margins(NamedTuple):
    """How one term's margins overlap with the rest of the model."""

    # The term's margins that are the constant, or are spanned by another term that does not contain this one.
    shared: list[Margin]
    codes_shared: bool  # whether the term supplies the columns of a shared margin, as `a` does in `0 + a`
    higher_terms: list[str]  # the other terms that contain all the factors of one of its unshared margins


def margins_of(terms: FixedTerms, term: str) -> Margins:
    """The overlap of this term's margins with those of the other terms."""
    factors_by_term = terms.factors_by_term
    spans = {name: _spanned_margins(factors_by_term[name], terms.categorical) for name in terms.names_by_term}
    other_terms = [name for name in spans if name != term]
    earlier_terms = other_terms[: list(spans).index(term)]
    interactions = terms.interactions_of(term)

    spanned_elsewhere = {_CONSTANT}.union(*(spans[name] for name in other_terms if name not in interactions))
    shared = spans[term] & spanned_elsewhere
    coded_here = shared.difference(*(spans[name] for name in earlier_terms))

    unshared = [set(margin) for margin in spans[term] - shared]
    higher_terms = [
        name for name in other_terms if any(margin.issubset(factors_by_term[name]) for margin in unshared)
    ]
    return Margins(sorted(shared), bool(coded_here), higher_terms)


def _spanned_margins(factors: list[str], categorical: frozenset[str]) -> set[Margin]:
    """Every margin of the product of these factors, itself included."""
    removable = [factor for factor in factors if factor in categorical]
    margins = set()
    for count in range(len(removable) + 1):
        for removed in itertools.combinations(removable, count):
            margins.add(tuple(sorted(set(factors).difference(removed))))
    return margins
