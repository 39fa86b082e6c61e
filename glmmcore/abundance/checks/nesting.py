"""Finds which columns of counts lie inside others, as a cytometer's gates do.

Within this file a gate is the position of its column. The thresholds are rules of thumb, which trade gates
that are missed against separate types that are taken for gates.
"""

import math
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.reading.reshape.names import without_shared_ending

ALPHA = 1e-3  # the significance level for children that fill a parent, after allowing for the search
WIDEST_GAP = 0.3  # in logs, between a parent and the children that are said to fill it
FEWEST_CELLS = 50  # in a gate, for that sample to count as evidence
FEWEST_SAMPLES = 4
# These bound the time of the search for children. What it finds is then checked on every row.
MOST_ROWS = 100
MOST_CANDIDATES = 30
# A gate's log share of each possible parent has a variance over the samples. These are multiples of the least
# such variance, and of that for the preferred parent:
AS_STEADY = 1.25  # up to this, the smallest parent is preferred
NEARLY_AS_STEADY = 3  # up to this, a parent in another branch cannot be ruled out


class Nesting(NamedTuple):
    """A tree of gates that the counts seem to have."""

    parents: dict[str, str]  # by child
    evidence: str  # a clause for the user
    is_sure: bool  # that some cells are counted twice
    guessed: list[str]  # the gates whose parent rests on their counts alone, and on no name


def find_nesting(counts: pd.DataFrame) -> Nesting | None:
    """The tree that the columns' names and counts suggest, or None if they look like separate types."""
    names = list(counts.columns)
    values = counts.to_numpy(dtype=float)
    if len(names) < 3 and not any("/" in name for name in names):
        return None
    short_names = without_shared_ending(names)
    by_path = _parents_by_name(short_names, values, [_path_prefixes(name) for name in short_names])
    by_marker = _parents_by_name(short_names, values, [_without_markers(name) for name in short_names])
    by_name = by_marker | by_path
    filled = _filled_parents(values)
    # Paths come from gating software if they share an ending, such as `| Count`, or go three levels deep.
    is_exported = bool(by_path) and (short_names != names or bool(by_path.keys() & by_path.values()))
    if not (filled or is_exported or len(by_name) > 1):
        return None

    is_exact = {
        parent: (values[:, children].sum(axis=1) == values[:, parent]).all()
        for parent, children in filled.items()
    }
    if filled and not is_exported:
        example = max(filled, key=lambda parent: is_exact[parent])
        evidence = _evidence_of_sum(names, values, example, filled[example], is_exact[example])
    else:
        evidence = _evidence_of_names(names, by_name, len(values))
    is_sure = is_exported or any(is_exact.values()) or bool(filled and len(by_name) > 1)

    parents = dict(by_name)
    for parent in sorted(filled, key=lambda gate: values[:, gate].sum()):  # the smallest holds them directly
        for child in filled[parent]:
            parents.setdefault(child, parent)
    parents |= _parents_under_one_root(values, parents, leaves=set(by_marker) - set(by_marker.values()))
    if is_exported:  # where paths say what a gate holds, it holds nothing else
        on_paths = {*by_path, *by_path.values()}
        parents = {
            child: parent for child, parent in parents.items() if child in by_name or parent not in on_paths
        }
    return Nesting(
        parents={names[child]: names[parents[child]] for child in sorted(parents)},
        evidence=evidence,
        is_sure=is_sure,
        guessed=[names[child] for child in sorted(parents) if child not in by_name],
    )


def _evidence_of_sum(
    names: list[str], values: np.ndarray, parent: int, children: list[int], is_exact: bool
) -> str:
    """A clause that says how much of the parent its children add up to."""
    ratios = values[:, children].sum(axis=1) / np.maximum(values[:, parent], 1)
    ratios = ratios[values[:, parent] > 0]
    ends = dict.fromkeys([f"{ratios.min():.0%}", f"{ratios.max():.0%}"])
    extent = "exactly" if is_exact else f"{' to '.join(ends)} of"
    addition = " + ".join(repr(names[child]) for child in children)
    return f"in every sample, {addition} is {extent} {names[parent]!r}"


def _evidence_of_names(names: list[str], parents: dict[int, int], n_samples: int) -> str:
    child, parent = next(iter(parents.items()))
    return (
        f"{len(parents):,} of the {len(names):,} names extend another, as {names[child]!r} does "
        f"{names[parent]!r}, and in none of {n_samples:,} samples is the count the larger"
    )


def _path_prefixes(name: str) -> list[str]:
    """The names that a parent could have by a path: `Live` and `Live/CD3` for `Live/CD3/CD4`."""
    return [name[: slash.start()] for slash in re.finditer("/", name)]


def _without_markers(name: str) -> list[str]:
    """The names that a parent could have with fewer markers: `Treg` for `CCR9+ Treg` or `Treg CCR9+`."""
    # A hyphen is a sign only if no letter or digit follows it.
    marker_ends = [sign.end() for sign in re.finditer(r"[+−]|-(?![^\W_])", name)]
    if not marker_ends:
        return []
    without_leading = [name[end:].lstrip(" _") for end in marker_ends]
    word_gaps = re.finditer(r"[ _]|(?<=\+)", name)
    without_trailing = [name[: gap.start()] for gap in word_gaps if gap.end() < marker_ends[-1]]
    return without_leading + without_trailing


def _parents_by_name(names: list[str], values: np.ndarray, possible: list[list[str]]) -> dict[int, int]:
    """Each gate's parent: the longest of its `possible` names whose count is never below the gate's."""
    position = {name: gate for gate, name in enumerate(names)}
    parents = {}
    for child, parent_names in enumerate(possible):
        for name in sorted(parent_names, key=len, reverse=True):
            parent = position.get(name)
            if parent is not None and parent != child and (values[:, child] <= values[:, parent]).all():
                parents[child] = parent
                break
    return parents


def _filled_parents(values: np.ndarray) -> dict[int, list[int]]:
    """The children of each gate that is filled: their sum equals it, or is just under it, in every sample."""
    from scipy.optimize import nnls

    largest_first = np.argsort(-values.sum(axis=0), kind="stable")
    some_rows = values[:: max(len(values) // MOST_ROWS, 1), largest_first]
    filled = {}
    for rank, parent in enumerate(largest_first[:-1]):
        rows = some_rows[some_rows[:, rank] >= FEWEST_CELLS]
        ranks_inside = rank + 1 + np.flatnonzero((rows[:, rank + 1 :] <= rows[:, [rank]]).all(axis=0))
        if len(rows) < FEWEST_SAMPLES or not len(ranks_inside):
            continue
        shares = rows[:, ranks_inside[:MOST_CANDIDATES]] / rows[:, [rank]]

        # Two guesses at the children: a regression of the parent on the candidates, and a greedy packing.
        weights = nnls(shares, np.ones(len(shares)), maxiter=1000)[0]
        by_regression = tuple(np.flatnonzero(weights > 0.5).tolist())
        children_by_p_value = {}
        for chosen in {by_regression, _largest_that_fit(shares)}:
            if chosen:
                children = [int(gate) for gate in largest_first[ranks_inside[list(chosen)]]]
                n_searched = len(largest_first) * math.comb(shares.shape[1], len(chosen))  # Bonferroni
                children_by_p_value[n_searched * _p_value_of_gap(values, parent, children)] = children
        if min(children_by_p_value, default=1) < ALPHA:
            filled[int(parent)] = children_by_p_value[min(children_by_p_value)]
    return filled


def _largest_that_fit(shares: np.ndarray) -> tuple[int, ...]:
    """The columns that a greedy packing takes from the left, so that no row's sum exceeds 1."""
    room = np.ones(len(shares))
    chosen = []
    for position, column in enumerate(shares.T):
        if column.any() and (column <= room + 1e-12).all():
            room = room - column
            chosen.append(position)
    return tuple(chosen)


def _p_value_of_gap(values: np.ndarray, parent: int, children: list[int]) -> float:
    """The chance that separate types would stay as close under the parent as these children's sum does.

    The gap is the largest log ratio of the parent to that sum. Under the null, the log ratio is normal and
    independent between samples, and varies as little as that of the steadiest other column to the parent. The
    p-value is the chance of a central interval as wide as the gap, to the power of the number of samples.
    """
    parent_counts = values[:, parent]
    sums = values[:, children].sum(axis=1)
    is_large = parent_counts >= FEWEST_CELLS
    gap = np.log(parent_counts[is_large] / np.maximum(sums[is_large], 0.5)).max()
    if (sums > parent_counts).any() or gap > WIDEST_GAP:
        return 1.0
    n_samples = len(np.unique(values[is_large], axis=0))  # those that repeat one another count once
    if n_samples < FEWEST_SAMPLES:
        return 1.0

    others = np.delete(values[is_large], [parent, *children], axis=1)
    sampling_variances = 2 * np.mean(1 / (others + 0.5), axis=0)
    variances = np.log((others + 0.5) / parent_counts[is_large, None]).var(axis=0) - sampling_variances
    variances = variances[others.mean(axis=0) >= FEWEST_CELLS]
    least_variance = max(variances.min(), 0) if variances.size else 0
    median_count = np.median(parent_counts[is_large])
    sd = np.sqrt(least_variance + 2 / median_count)
    # Counts are whole, so a gap of 0 is half a cell wide.
    width = gap + 1 / median_count
    return float(special.erf(width / sd / 8**0.5) ** n_samples)


def _parents_under_one_root(values: np.ndarray, known: dict[int, int], leaves: set[int]) -> dict[int, int]:
    """Parents for all the gates that lack one, if the largest holds them all. Otherwise none.

    A gate goes to the smallest one that has room for it, unless it is a steadier share of a larger one.
    The `leaves` get no children: they are subsets by a marker, whose children would be named after them.
    """
    largest_first = [int(gate) for gate in np.argsort(-values.sum(axis=0), kind="stable")]
    logs = np.log(values + 0.5)
    room = values.copy()  # the cells of each gate that are in none of its children
    for child, parent in known.items():
        room[:, parent] -= values[:, child]

    guessed: dict[int, int] = {}
    for rank, child in enumerate(largest_first[1:], 1):
        if child in known:
            continue
        candidates = [
            gate
            for gate in largest_first[:rank]
            if gate not in leaves and (values[:, child] <= room[:, gate]).all()
        ]
        if not candidates:  # the gates may lie side by side
            return {}
        variances = {gate: (logs[:, child] - logs[:, gate]).var() for gate in candidates}
        guessed[child] = _likeliest_parent(variances, known | guessed)
        room[:, guessed[child]] -= values[:, child]
    return guessed


def _likeliest_parent(variances: dict[int, float], parents: dict[int, int]) -> int:
    """The candidate of which the child is the steadiest share, or the smallest that is about as steady.

    If a candidate in another branch is nearly as steady, it is their common ancestor, where that is a
    candidate too. `variances` has the variance of the child's log share of each candidate, the largest gate
    first. `parents` is the tree so far.
    """
    least_variance = min(variances.values())
    best = [gate for gate in variances if variances[gate] <= AS_STEADY * least_variance][-1]
    ancestry = _ancestry(best, parents)
    rivals = [
        gate
        for gate in variances
        if variances[gate] <= NEARLY_AS_STEADY * variances[best]
        and gate not in ancestry
        and best not in _ancestry(gate, parents)
    ]
    # Between rivals that fit nearly as well, the gate that holds them all is at least not wrong.
    for ancestor in ancestry:
        if ancestor in variances and all(ancestor in _ancestry(rival, parents) for rival in rivals):
            return ancestor
    return best


def _ancestry(gate: int, parents: dict[int, int]) -> list[int]:
    """The gate, its parent, and so on up to the root."""
    return [gate, *_ancestry(parents[gate], parents)] if gate in parents else [gate]
