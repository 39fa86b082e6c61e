"""Turns a formula's bars into random terms, one for each grouping factor, and names and orders them.

The order never depends on how the formula was written. A factor comes before those that are nested in it, and
of factors that cross, the one with most clusters comes first. The first of all is called the outermost.
"""

from dataclasses import replace

from glmmcore.errors import DataWarning, DesignError, warn
from glmmcore.formula.fixed import build_fixed
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import Bar
from glmmcore.formula.random import INTERCEPT, Effect, RandomTerm, intercept_term


def random_terms(bars: tuple[Bar, ...], frame: Frame) -> tuple[RandomTerm, ...]:
    """The random terms of these bars, outermost first."""
    bars_by_grouping: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        bars_by_grouping.setdefault(frozenset(bar.grouping), []).append(bar)
    terms = [_combine_bars(same_grouping, frame) for same_grouping in bars_by_grouping.values()]
    if len(terms) == 1:
        return (terms[0],)
    terms = _drop_redundant_terms(terms)
    if len(terms) == 2 and terms[0].contains(terms[1]):
        # The kernels need the inner clusters to be numbered in the order of the outer ones.
        outer, inner = terms
        grouping = tuple(dict.fromkeys((*outer.grouping, *inner.grouping)))
        terms[1] = replace(intercept_term(grouping, frame), effects=inner.effects)
    return tuple(_outermost_first(_shorten_names(terms)))


def _combine_bars(bars: list[Bar], frame: Frame) -> RandomTerm:
    """One term with the effects of all these bars, which have the same grouping.

    The effects of a bar with | form one correlated block. With ||, each effect is a block by itself.
    """
    term = intercept_term(bars[0].grouping, frame)
    distinct_bars = {(bar.effects and bar.effects.text, bar.is_correlated): bar for bar in bars}
    effects: list[Effect] = []
    for bar in distinct_bars.values():
        first_effect = len(effects)  # a block is numbered by its first effect
        if bar.effects is None:
            effects.append(Effect(INTERCEPT, first_effect))
            continue
        coding, columns = build_fixed(bar.effects, frame)
        for name, column in zip(coding.names, columns, strict=True):
            is_intercept = name in coding.names_by_term.get("1", ())
            block = first_effect if bar.is_correlated else len(effects)
            effects.append(Effect(name, block, None if is_intercept else column, coding))

    names = [effect.name for effect in effects]
    repeated = [name for name in names if names.count(name) > 1]
    if repeated:
        raise DesignError(
            f"{term.name!r} is given the random effect {repeated[0]!r} twice. A slope brings an intercept "
            f"with it unless you write (0 + x | {term.name})."
        )
    intercept_first = sorted(effects, key=lambda effect: effect.values is not None)
    return replace(term, effects=tuple(intercept_first))


def _drop_redundant_terms(terms: list[RandomTerm]) -> list[RandomTerm]:
    """The terms that are not redundant, with those of fewest clusters first.

    A term is redundant if another has the same clusters and all its effects. It is dropped with a warning.
    """
    kept: list[RandomTerm] = []
    for term in sorted(terms, key=lambda term: (len(term.labels), -len(term.effects))):
        duplicate_of = next((earlier for earlier in kept if _makes_redundant(earlier, term)), None)
        if duplicate_of is None:
            kept.append(term)
        else:
            _warn_of_merged_terms(duplicate_of, term)
    return kept


def _makes_redundant(kept: RandomTerm, term: RandomTerm) -> bool:
    """Whether `kept` has the same clusters as `term`, and all its effects."""
    has_its_effects = {effect.name for effect in term.effects} <= {effect.name for effect in kept.effects}
    return has_its_effects and kept.has_same_clusters(term)


def _warn_of_merged_terms(kept: RandomTerm, dropped: RandomTerm) -> None:
    dropped_name = ":".join(column for column in dropped.grouping if column not in kept.grouping)
    fitted = f"(1 | {kept.name})" if kept.is_intercept else f"{kept.name!r} alone"
    message = f"Each {kept.name!r} has one {dropped_name or dropped.name!r}, so the two levels are one"
    warn(f"{message}: fitted {fitted}.", DataWarning, "merged-terms")


def _shorten_names(terms: list[RandomTerm]) -> list[RandomTerm]:
    """The terms, each renamed without the columns of its outer terms, where that name is unambiguous.

    So in a model with `donor`, the term `donor:sample` is called `sample`.
    """
    short_names = []
    for term in terms:
        outer_terms = [outer for outer in terms if set(outer.grouping) < set(term.grouping)]
        outer_columns = {column for outer in outer_terms for column in outer.grouping}
        short_names.append(":".join(column for column in term.grouping if column not in outer_columns))
    return [
        replace(term, name=name) if name and short_names.count(name) == 1 else term
        for term, name in zip(terms, short_names, strict=True)
    ]


def _outermost_first(terms: list[RandomTerm]) -> list[RandomTerm]:
    """The terms sorted by depth of nesting, then with most clusters first, and then by name."""

    def sort_key(term: RandomTerm) -> tuple[int, int, str]:
        coarser_terms = [coarser for coarser in terms if len(coarser.labels) < len(term.labels)]
        depth = sum(coarser.contains(term) for coarser in coarser_terms)
        return depth, -len(term.labels), term.name

    return sorted(terms, key=sort_key)
