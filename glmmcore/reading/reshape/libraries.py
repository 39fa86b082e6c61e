"""Find an input's libraries, and the columns that describe whole libraries, named in the config or not.

A library is a sample, or a part of one that was prepared separately, such as a sorted fraction. The checks
of the design use these columns to look for confounders. Only some of a large file's rows are looked at,
which is enough to tell such a column from one that varies between single cells.

Columns are handled as integer codes from 0, as `pd.factorize` gives them. The thresholds are rules of thumb.
"""

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from glmmcore.reading.glance import glance
from glmmcore.reading.sources import Source
from glmmcore.reading.text.values import as_text, fold

# About how many rows are looked at: MIN_ROWS, or MIN_ROWS_PER_SAMPLE times the number of samples if that is
# more. More rows would be surer, but slower.
MIN_ROWS = 10_000
MIN_ROWS_PER_SAMPLE = 20
# A column that cuts the average sample into more pieces than this describes cells, and not libraries.
MAX_LIBRARIES_PER_SAMPLE = 30
# A library's cells count as contiguous if they lie in about this many runs of rows, or fewer, on average.
MAX_RUNS_PER_LIBRARY = 1.5
# A column counts as an id of libraries if it has more than this many distinct values for each library.
MIN_NAMES_PER_LIBRARY = 0.9
# Above this value of Goodman and Kruskal's lambda, a column is taken for a second labelling of cell types.
RELABELLING_LAMBDA = 0.8

Factorized = tuple[np.ndarray, Any]  # a column's codes and its distinct values


def find_libraries(
    source: Source,
    expected: Sequence[str],
    skipped: Collection[str],
    samples: np.ndarray,
    labels: np.ndarray,
    counts: np.ndarray | None,
) -> tuple[np.ndarray, pd.DataFrame]:
    """Each row's library, and a table of the columns that are constant within each library that was seen.

    `samples` and `labels` are the codes of each row's sample and cell type, and `counts` its cells, or None
    if a row is one cell. `skipped` has the folded names of columns to ignore. `expected` is as for `glance`.
    """
    step = _row_step(samples, labels)
    # R's tables have a count of 0 for each combination that does not exist.
    has_cells = np.ones(len(samples), dtype=bool)[::step] if counts is None else counts[::step] > 0
    if not has_cells.any():
        return samples, pd.DataFrame()

    def subsample(codes: np.ndarray) -> np.ndarray:
        return codes[::step][has_cells]

    columns = {
        name: _factorize(values[has_cells])
        for name, values in glance(source, expected, lambda name: fold(name) not in skipped, step)
    }
    splitting = []
    # In a table of counts, a sample can have several libraries only if it has a cell type in several rows.
    if counts is None or _has_repeated_pairs(samples[counts > 0], labels[counts > 0]):
        seen_samples = subsample(samples)
        varying = {
            name: codes for name, (codes, _) in columns.items() if not is_constant_within(codes, seen_samples)
        }
        splitting = _columns_that_split_samples(varying, seen_samples, subsample(labels), counts is not None)
    libraries = samples
    if splitting:
        for _, values in glance(source, expected, lambda name: name in splitting, step=1):
            libraries = joint_codes(libraries, _factorize(values)[0])
    return libraries, _constant_columns(columns, subsample(libraries))


def _row_step(samples: np.ndarray, labels: np.ndarray) -> int:
    """The spacing of the rows to look at.

    A table of counts cycles through its cell types, so a step with a factor in common with their number
    would miss some of them.
    """
    n_wanted = max(MIN_ROWS, MIN_ROWS_PER_SAMPLE * (samples.max() + 1))
    step = max(len(samples) // n_wanted, 1)
    n_cell_types = np.unique(labels[:MIN_ROWS]).size
    while math.gcd(step, n_cell_types) > 1:
        step += 1
    return step


def _factorize(values: Any) -> Factorized:
    """`pd.factorize`, with a missing value coded as any other."""
    return pd.factorize(values, use_na_sentinel=False)


def _has_repeated_pairs(samples: np.ndarray, labels: np.ndarray) -> bool:
    """Whether some combination of sample and cell type has more than one row."""
    return bool(joint_codes(samples, labels).max() + 1 < len(samples))


def library_columns(columns: Mapping[str, Any], libraries: np.ndarray) -> pd.DataFrame:
    """A row for each library, with the text of those columns that are constant within every library."""
    return _constant_columns({name: _factorize(values) for name, values in columns.items()}, libraries)


def _constant_columns(columns: Mapping[str, Factorized], libraries: np.ndarray) -> pd.DataFrame:
    """`library_columns` for columns that are already factorized. A missing value becomes empty text."""
    library_numbers, first_rows = np.unique(libraries, return_index=True)
    constant = {}
    for name, (codes, uniques) in columns.items():
        if is_constant_within(codes, libraries):
            texts = np.array([(as_text(value) or "").strip() for value in uniques.tolist()], dtype=object)
            constant[name] = texts[codes[first_rows]]
    return pd.DataFrame(constant, library_numbers, dtype=object)


def joint_codes(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code from 0 for each pair of codes that occurs: the factors' interaction. `second` may hold -1."""
    n_second_codes = int(second.max(initial=0)) + 2  # from -1 to the greatest
    codes, _ = pd.factorize(first.astype(np.int64) * n_second_codes + second)
    return codes.astype(np.int32)


def is_constant_within(codes: np.ndarray, groups: np.ndarray) -> bool:
    """Whether the codes are constant within every group."""
    code_of_group = np.zeros(groups.max() + 1, dtype=codes.dtype)
    code_of_group[groups] = codes  # that of any one of the group's rows
    return bool((code_of_group[groups] == codes).all())


def _columns_that_split_samples(
    columns: dict[str, np.ndarray], samples: np.ndarray, labels: np.ndarray, are_counts: bool
) -> list[str]:
    """The names of the columns that divide the samples into their libraries.

    The finest division is tried first. A column is added only if it divides the libraries further, and is not
    another labelling of the cell types. `are_counts` says that each row is a count of cells. If each is one
    cell instead, the new libraries must also lie in runs of rows, or have names of their own.
    """
    min_rows_per_library = 2 if are_counts else 4
    max_libraries = min(
        MAX_LIBRARIES_PER_SAMPLE * np.unique(samples).size, len(samples) / min_rows_per_library
    )
    # How many libraries each column would make by itself.
    n_libraries = {
        name: joint_codes(samples, codes).max() + 1
        for name, codes in columns.items()
        if codes.max() < max_libraries
    }
    chosen = []
    libraries = samples
    for name in sorted(n_libraries, key=n_libraries.__getitem__, reverse=True):
        codes = columns[name]
        if n_libraries[name] > max_libraries or is_constant_within(codes, libraries):
            continue
        divided = joint_codes(libraries, codes)
        # A library's cells lie together in the file, or else it has a name that no other sample uses.
        is_contiguous = np.count_nonzero(np.diff(divided)) < MAX_RUNS_PER_LIBRARY * (divided.max() + 1)
        is_library_id = codes.max() + 1 > MIN_NAMES_PER_LIBRARY * n_libraries[name]
        if (are_counts or is_contiguous or is_library_id) and not is_another_labelling(codes, labels):
            chosen.append(name)
            libraries = divided
    return chosen


def is_another_labelling(codes: np.ndarray, labels: np.ndarray) -> bool:
    """Whether a column nearly determines the cell types, or the cell types nearly determine the column.

    That is so if Goodman and Kruskal's lambda exceeds RELABELLING_LAMBDA in either direction. Lambda is the
    share of wrong guesses of one factor that knowing the other avoids.
    """
    pairs = joint_codes(codes, labels)
    pair_sizes = np.bincount(pairs)[pairs]  # for each row, the rows with the same code and label
    for predictor, response in ((codes, labels), (labels, codes)):
        correct_without = np.bincount(response).max()  # by always guessing the commonest level
        correct_by_level = np.zeros(predictor.max() + 1)
        np.maximum.at(correct_by_level, predictor, pair_sizes)
        if correct_by_level.sum() - correct_without > RELABELLING_LAMBDA * (len(codes) - correct_without):
            return True
    return False
