"""Which effects are a term's own, and which it shares with the rest of the model.

A term spans its margins: what is left of it when any of its categorical factors are taken out. So `a:b` spans
`a`, `b` and the constant, and `a:x` spans `x`. A margin that two terms span gets its columns from the first,
which says how the formula was written and nothing about the model.
"""

import itertools
from typing import NamedTuple

from glmmcore.formula.fixed import FixedTerms

Margin = tuple[str, ...]  # its factors, sorted


class Margins(NamedTuple):
    shared: list[Margin]  # the constant, and those that a term spans without being an interaction of this one
    holds_shared: bool  # whether the term's columns stand for any of those
    wider: list[str]  # the other terms that add, on average, to a margin that is not shared


def margins_of(terms: FixedTerms, term: str) -> Margins:
    """How a term's margins stand to those of the other terms."""
    factors_of = terms.factors_of
    spans = {name: _spanned(factors_of[name], terms.categorical) for name in terms.of_term}
    others = [name for name in spans if name != term]
    interactions = terms.interactions_of(term)
    shared = spans[term] & {()}.union(*(spans[name] for name in others if name not in interactions))
    earlier = others[: list(spans).index(term)]
    unshared = [set(margin) for margin in spans[term] - shared]
    return Margins(
        shared=sorted(shared),
        holds_shared=bool(shared.difference(*(spans[name] for name in earlier))),
        wider=[name for name in others if any(margin.issubset(factors_of[name]) for margin in unshared)],
    )


def _spanned(factors: list[str], categorical: frozenset[str]) -> set[Margin]:
    """Every margin of the product of these factors, itself included."""
    optional = [factor for factor in factors if factor in categorical]
    return {
        tuple(sorted(set(factors).difference(left_out)))
        for count in range(len(optional) + 1)
        for left_out in itertools.combinations(optional, count)
    }
