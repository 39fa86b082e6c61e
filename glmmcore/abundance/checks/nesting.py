"""Finding which columns of counts lie inside others, as a cytometer's gates do."""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.reading.reshape.names import without_shared_ending

TAIL = 1e-3
WIDEST_GAP = 0.3  # in logs, between a parent and the children that are said to fill it
LEAST_CELLS, FEWEST_SAMPLES = 50, 4
MOST_ROWS, MOST_CANDIDATES = 100, 30  # in the search for children; what it finds is checked on every row


class Nesting(NamedTuple):
    parents: dict[str, str]
    evidence: str
    is_sure: bool  # that some cells are counted twice
    guessed: list[str]  # the gates whose parent rests on their counts alone


def find_nesting(counts: pd.DataFrame) -> Nesting | None:
    names, values = list(counts.columns), counts.to_numpy(dtype=float)
    if len(names) < 3 and not any("/" in name for name in names):
        return None
    short = without_shared_ending(names)
    by_path, by_marker = _by_names(short, values)
    parents = by_marker | by_path
    filled = _filled(values)
    is_exported = bool(by_path) and (short != names or bool(by_path.keys() & by_path.values()))
    if not (filled or is_exported or len(parents) > 1):
        return None

    is_exact = {at: (values[:, own].sum(axis=1) == values[:, at]).all() for at, own in filled.items()}
    if filled and not is_exported:
        parent = max(filled, key=is_exact.__getitem__)
        ratios = values[:, filled[parent]].sum(axis=1) / np.maximum(values[:, parent], 1)
        ratios = ratios[values[:, parent] > 0]
        ends = dict.fromkeys([f"{ratios.min():.0%}", f"{ratios.max():.0%}"])
        extent = "exactly" if is_exact[parent] else f"{' to '.join(ends)} of"
        parts = " + ".join(repr(names[at]) for at in filled[parent])
        evidence = f"in every sample, {parts} is {extent} {names[parent]!r}"
    else:
        child, parent = next(iter(parents.items()))
        evidence = (
            f"{len(parents):,} of the {len(names):,} names extend another, as {names[child]!r} does "
            f"{names[parent]!r}, and in none of {len(values):,} samples is the count the larger"
        )
    is_sure = is_exported or any(is_exact.values()) or bool(filled and len(parents) > 1)

    named = set(parents)
    for parent in sorted(filled, key=lambda at: values[:, at].sum()):  # the smallest holds them directly
        for child in filled[parent]:
            parents.setdefault(child, parent)
    parents |= _under_one_root(values, parents, set(by_marker) - set(by_marker.values()))
    if is_exported:  # where paths say what a gate holds, it holds nothing else
        on_paths = {*by_path, *by_path.values()}
        parents = {at: parent for at, parent in parents.items() if at in named or parent not in on_paths}
    guessed = [names[at] for at in sorted(parents.keys() - named)]
    return Nesting({names[at]: names[parents[at]] for at in sorted(parents)}, evidence, is_sure, guessed)


def _by_names(names: list[str], values: np.ndarray) -> tuple[dict[int, int], dict[int, int]]:
    """Parents by a path, as in `Live/CD3`, and by an added marker, as in `CCR9+ Treg`. Counts must agree."""
    position = {name: at for at, name in enumerate(names)}
    by_path, by_marker = dict[int, int](), dict[int, int]()
    for child, name in enumerate(names):
        paths = [name[: cut.start()] for cut in re.finditer("/", name)]
        cuts = [cut.end() for cut in re.finditer(r"[+−]|-(?![^\W_])", name)]
        marked = [name[cut:].lstrip(" _") for cut in cuts]
        marked += [
            name[: cut.start()] for cut in re.finditer(r"[ _]|(?<=\+)", name) if cuts and cut.end() < cuts[-1]
        ]
        for found, options in ((by_path, paths), (by_marker, marked)):
            known = [position[each] for each in sorted(options, key=len, reverse=True) if each in position]
            fitting = [at for at in known if at != child and (values[:, child] <= values[:, at]).all()]
            if fitting:
                found[child] = fitting[0]
    return by_path, by_marker


def _filled(values: np.ndarray) -> dict[int, list[int]]:
    """The columns that others add up to, or stay just under in every sample, with those others."""
    from scipy.optimize import nnls

    order = np.argsort(-values.sum(axis=0), kind="stable")
    some = values[:: max(len(values) // MOST_ROWS, 1), order]
    found = {}
    for rank, parent in enumerate(order[:-1]):
        rows = some[some[:, rank] >= LEAST_CELLS]
        inside = rank + 1 + np.flatnonzero((rows[:, rank + 1 :] <= rows[:, [rank]]).all(axis=0))
        if len(rows) < FEWEST_SAMPLES or not len(inside):
            continue
        shares = rows[:, inside[:MOST_CANDIDATES]] / rows[:, [rank]]
        by_weight = np.flatnonzero(nnls(shares, np.ones(len(shares)), maxiter=1000)[0] > 0.5).tolist()
        chances = {}
        for chosen in filter(None, {tuple(by_weight), _largest_that_fit(shares)}):
            children = [int(at) for at in order[inside[list(chosen)]]]
            searched = len(order) * math.comb(shares.shape[1], len(chosen))
            chances[searched * _chance(values, parent, children)] = children
        if min(chances, default=1) < TAIL:
            found[int(parent)] = chances[min(chances)]
    return found


def _largest_that_fit(shares: np.ndarray) -> tuple[int, ...]:
    room, chosen = np.ones(len(shares)), []
    for at, column in enumerate(shares.T):
        if column.any() and (column <= room + 1e-12).all():
            room = room - column
            chosen.append(at)
    return tuple(chosen)


def _chance(values: np.ndarray, parent: int, children: list[int]) -> float:
    """That separate types would keep so narrow a gap, if they varied as the parent does against others."""
    whole, parts = values[:, parent], values[:, children].sum(axis=1)
    rows = whole >= LEAST_CELLS
    gap = np.log(whole[rows] / np.maximum(parts[rows], 0.5)).max()
    if (parts > whole).any() or gap > WIDEST_GAP:
        return 1.0
    # Samples that repeat one another count once.
    if (distinct := len(np.unique(values[rows], axis=0))) < FEWEST_SAMPLES:
        return 1.0
    others = np.delete(values[rows], [parent, *children], axis=1)
    variances = np.log((others + 0.5) / whole[rows, None]).var(axis=0) - 2 * np.mean(
        1 / (others + 0.5), axis=0
    )
    variances = variances[others.mean(axis=0) >= LEAST_CELLS]
    spread = np.sqrt(max(variances.min() if variances.size else 0, 0) + 2 / np.median(whole[rows]))
    # Counts are whole, so a gap of 0 is half a cell wide.
    width = gap + 1 / np.median(whole[rows])
    return float(special.erf(width / spread / 8**0.5) ** distinct)


def _under_one_root(values: np.ndarray, known: dict[int, int], leaves: set[int]) -> dict[int, int]:
    """Parents for all the other gates, if the largest holds them all. Else none: they may be side by side.

    A gate goes to the smallest one that has room for it, unless it is a steadier share of a larger one.
    The `leaves` are subsets by a marker, whose own children would be named after them.
    """
    order = [int(at) for at in np.argsort(-values.sum(axis=0), kind="stable")]
    room, found = values.copy(), dict[int, int]()
    for child, parent in known.items():
        room[:, parent] -= values[:, child]
    logs = np.log(values + 0.5)

    def lineage(at: int) -> list[int]:
        parent = known.get(at, found.get(at))
        return [at] if parent is None else [at, *lineage(parent)]

    for rank, child in enumerate(order[1:], 1):
        if child in known:
            continue
        holders = [at for at in order[:rank] if at not in leaves and (values[:, child] <= room[:, at]).all()]
        if not holders:
            return {}
        spreads = {at: (logs[:, child] - logs[:, at]).var() for at in holders}
        best = [at for at in holders if spreads[at] <= 1.25 * min(spreads.values())][-1]
        # Between rivals that fit nearly as well, the gate that holds them all is at least not wrong.
        rivals = [at for at in holders if spreads[at] <= 3 * spreads[best] and at not in lineage(best)]
        rivals = [at for at in rivals if best not in lineage(at)]
        shared = (at for at in lineage(best) if at in holders and all(at in lineage(each) for each in rivals))
        found[child] = next(shared, best)
        room[:, found[child]] -= values[:, child]
    return found
