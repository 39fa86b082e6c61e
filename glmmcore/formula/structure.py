"""From a formula's bars to its random terms: one for each grouping factor, named, and in their order.

The order never depends on how the formula was written. A factor comes before those that it holds, and of
factors that cross, the one with most clusters comes first. The first of all is called the outermost.
"""

from dataclasses import replace

from glmmcore.errors import DataWarning, DesignError, warn
from glmmcore.formula.fixed import build_fixed
from glmmcore.formula.frame import Frame
from glmmcore.formula.parsing import Bar
from glmmcore.formula.random import INTERCEPT, Effect, RandomTerm, read_term


def random_terms(bars: tuple[Bar, ...], frame: Frame) -> tuple[RandomTerm, ...]:
    of_grouping: dict[frozenset[str], list[Bar]] = {}
    for bar in bars:
        of_grouping.setdefault(frozenset(bar.grouping), []).append(bar)
    terms = [_term(own, frame) for own in of_grouping.values()]
    if len(terms) == 1:
        return (terms[0],)
    terms = _without_repeats(sorted(terms, key=lambda term: len(term.labels)))
    if len(terms) == 2 and terms[0].holds(terms[1]):  # the kernels need its clusters in the outer one's order
        outer, inner = terms
        grouping = tuple(dict.fromkeys((*outer.grouping, *inner.grouping)))
        terms[1] = replace(read_term(grouping, frame), effects=inner.effects)
    return tuple(_ordered(_named(terms)))


def _term(bars: list[Bar], frame: Frame) -> RandomTerm:
    term, effects = read_term(bars[0].grouping, frame), list[Effect]()
    for bar in {(bar.effects and bar.effects.text, bar.is_correlated): bar for bar in bars}.values():
        first = len(effects)
        if bar.effects is None:
            effects.append(Effect(INTERCEPT, first))
            continue
        recipe, columns = build_fixed(bar.effects, frame)
        for name, column in zip(recipe.names, columns, strict=True):
            values = None if name in recipe.of_term.get("1", ()) else column
            effects.append(Effect(name, first if bar.is_correlated else len(effects), values, recipe))
    names = [each.name for each in effects]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise DesignError(
            f"{term.name!r} is given the random effect {repeated[0]!r} twice. A slope brings an intercept "
            f"with it unless you write (0 + x | {term.name})."
        )
    return replace(term, effects=tuple(sorted(effects, key=lambda each: each.values is not None)))


def _without_repeats(terms: list[RandomTerm]) -> list[RandomTerm]:
    """A level whose clusters are those of another, and which adds no effect, is that other."""
    kept: list[RandomTerm] = []
    for term in sorted(terms, key=lambda term: (len(term.labels), -len(term.effects))):
        for other in kept:
            has_effects = {each.name for each in term.effects} <= {each.name for each in other.effects}
            if has_effects and other.has_same_clusters(term):
                own = ":".join(column for column in term.grouping if column not in other.grouping)
                fitted = f"(1 | {other.name})" if other.is_intercept else f"{other.name!r} alone"
                message = f"Each {other.name!r} has one {own or term.name!r}, so the two levels are one"
                warn(f"{message}: fitted {fitted}.", DataWarning, "merged-terms")
                break
        else:
            kept.append(term)
    return kept


def _named(terms: list[RandomTerm]) -> list[RandomTerm]:
    """`donor:sample` beside `donor` is called `sample`, where that leaves no doubt."""
    names = []
    for term in terms:
        outer = {name for each in terms if set(each.grouping) < set(term.grouping) for name in each.grouping}
        names.append(":".join(column for column in term.grouping if column not in outer))
    return [
        replace(term, name=name) if name and names.count(name) == 1 else term
        for term, name in zip(terms, names, strict=True)
    ]


def _ordered(terms: list[RandomTerm]) -> list[RandomTerm]:
    def rank(term: RandomTerm) -> tuple[int, int, str]:
        coarser = [each for each in terms if len(each.labels) < len(term.labels)]
        return sum(each.holds(term) for each in coarser), -len(term.labels), term.name

    return sorted(terms, key=rank)
