"""The columns of an input that describe whole libraries, whether or not the config names them.

A library is a sample, or a part of one that was prepared apart, as a sorted fraction is. Only some of a
large file's rows are looked at, which is enough to tell such a column from one of single cells.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.reading.glance import glance
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import fold, spell

LEAST_ROWS, ROWS_A_SAMPLE = 10_000, 20  # that are looked at
MOST_PARTS = 30  # of a sample, on average


def find_libraries(
    source: Source,
    expected: Sequence[str],
    skipped: Collection[str],
    samples: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray | None,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's library, and the columns of each library that was seen. `samples` and `labels` are codes."""
    step = max(len(samples) // max(LEAST_ROWS, ROWS_A_SAMPLE * (samples.max() + 1)), 1)
    while (
        math.gcd(step, np.unique(labels[:LEAST_ROWS]).size) > 1
    ):  # a table of counts goes through its types again and again
        step += 1
    # R's tables have a row of 0 for each combination that does not exist.
    is_seen = np.ones(len(samples), dtype=bool)[::step] if counts is None else counts[::step] > 0
    if not is_seen.any():
        return samples, pd.DataFrame()
    columns = {
        name: pd.factorize(values[is_seen], use_na_sentinel=False)
        for name, values in glance(source, expected, lambda name: fold(name) not in skipped, step)
    }
    seen, types, splitting = samples[::step][is_seen], labels[::step][is_seen], []
    # In a table of counts, only a sample that has a type in several rows has several libraries.
    if counts is None or joint_codes(samples[counts > 0], labels[counts > 0]).max() + 1 < (counts > 0).sum():
        varying = {name: codes for name, (codes, _) in columns.items() if not is_fixed(codes, seen)}
        splitting = _splitting(varying, seen, types, counts is not None)
    if splitting:
        for _, values in glance(source, expected, splitting.__contains__, 1):
            samples = joint_codes(samples, pd.factorize(values, use_na_sentinel=False)[0])
        seen = samples[::step][is_seen]
    return samples, _described(columns, seen)


def described(columns: Mapping[str, Any], libraries: np.ndarray) -> pd.DataFrame:
    """Those of the columns that have one value in each library, as text."""
    return _described(
        {name: pd.factorize(values, use_na_sentinel=False) for name, values in columns.items()}, libraries
    )


def _described(columns: Mapping[str, tuple[np.ndarray, Any]], libraries: np.ndarray) -> pd.DataFrame:
    numbers, firsts = np.unique(libraries, return_index=True)
    texts = {}
    for name, (codes, values) in columns.items():
        if is_fixed(codes, libraries):
            spelled = np.array([(spell(each) or "").strip() for each in values.tolist()], dtype=object)
            texts[name] = spelled[codes[firsts]]
    return pd.DataFrame(texts, numbers, dtype=object)


def joint_codes(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A number from 0 for each pair of codes that occurs. `other` may hold -1."""
    return pd.factorize(one.astype(np.int64) * (int(other.max(initial=0)) + 2) + other)[0].astype(np.int32)


def is_fixed(codes: np.ndarray, groups: np.ndarray) -> bool:
    """Whether each group has one code."""
    one_of_each = np.zeros(groups.max() + 1, dtype=codes.dtype)
    one_of_each[groups] = codes
    return bool((one_of_each[groups] == codes).all())


def _splitting(
    columns: dict[str, np.ndarray], samples: np.ndarray, labels: np.ndarray, are_counts: bool
) -> list[str]:
    """The fewest columns that cut the samples into their libraries."""
    most = min(MOST_PARTS * np.unique(samples).size, len(samples) / (2 if are_counts else 4))
    sizes = {
        name: joint_codes(samples, codes).max() + 1 for name, codes in columns.items() if codes.max() < most
    }
    chosen, libraries = [], samples
    for name in sorted(sizes, key=sizes.__getitem__, reverse=True):
        codes = columns[name]
        if sizes[name] > most or is_fixed(codes, libraries):
            continue
        parts = joint_codes(libraries, codes)
        # A library's cells lie together in the file, or else it has a name that no other sample's have.
        is_together = np.count_nonzero(np.diff(parts)) < 1.5 * (parts.max() + 1)
        is_named = codes.max() + 1 > 0.9 * sizes[name]
        if (are_counts or is_together or is_named) and not is_another_labelling(codes, labels):
            chosen.append(name)
            libraries = parts
    return chosen


def is_another_labelling(codes: np.ndarray, labels: np.ndarray) -> bool:
    """Whether either nearly foretells the other, by Goodman and Kruskal's lambda."""
    pairs = joint_codes(codes, labels)
    sizes = np.bincount(pairs)[pairs]
    for known, foretold in ((codes, labels), (labels, codes)):
        best, blind = np.zeros(known.max() + 1), np.bincount(foretold).max()
        np.maximum.at(best, known, sizes)
        if best.sum() - blind > 0.8 * (len(codes) - blind):
            return True
    return False
