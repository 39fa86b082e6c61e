"""Guess which of a wide table's columns, or rows, hold counts of cell types.

Ages, ids and group codes are whole numbers too, so the guess weighs names, positions and values. Its
thresholds are rules of thumb, between taking a covariate for a cell type and overlooking a cell type.
"""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.formats.tables import Table, row_name_column
from glmmcore.reading.reshape.statistics import exported_counts, is_share, other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import ROW_NAMES, fold, listed, numbers_of

_WITH_THOUSANDS_SEPARATOR = re.compile(r"[1-9]\d{0,2}([.,]\d{3})+")


def guess_types(table: Table, named: Collection[str] = ()) -> list[str]:
    """The columns that count cell types: an AnnData's `X`, or whole numbers with no other meaning.

    The `named` columns have another role in the config. The list is empty if `X` does not hold counts, or if
    the table seems to give its composition only as shares.
    """
    frame = table.frame
    if table.matrix:
        return list(table.matrix) if all(holds_counts(frame[name]) for name in table.matrix) else []
    not_counts = set(map(fold, [*named, row_name_column(list(frame)) or "", *other_statistics(frame)]))
    candidates = [name for name in frame if fold(name) not in not_counts and holds_counts(frame[name])]
    exported = exported_counts(candidates)
    if len(exported) > 1:
        return exported

    totals = (*vocabulary.COUNT, *vocabulary.TOTAL)
    candidates = [name for name in candidates if not vocabulary.is_called(name, totals)]
    named_like_types = {name for name in candidates if _is_named_like_a_cell_type(name)}
    other_roles = (*vocabulary.IDS, *vocabulary.TRAIT, *vocabulary.CONDITION_COLUMNS)
    candidates = [
        name for name in candidates if name in named_like_types or not vocabulary.is_called(name, other_roles)
    ]
    block = _main_block(frame, candidates, named_like_types)
    block = _without_codes_at_the_ends(frame, block, named_like_types)
    block = _without_row_total(frame, block)

    # If the table has columns of shares, it should have as many columns of counts. If the block has another
    # number, its columns are taken for covariates, unless most of them are named like cell types.
    if len(named_like_types) <= len(block) / 2 and _count_share_columns(frame) not in (0, len(block)):
        return []
    return block


def _is_named_like_a_cell_type(name: str) -> bool:
    return vocabulary.likeness_to_cell_types([name]) > 0.5 and name.lower() != "type"


def _main_block(frame: pd.DataFrame, candidates: list[str], named_like_types: set[str]) -> list[str]:
    """The longest unbroken run of candidates, plus all the candidates that are named like cell types.

    A column that is mostly text or blanks breaks a run, and the shorter runs are taken for covariates. A
    column of small numbers with blanks, among the first or last two, is left out and also breaks the run.
    """
    # Only at either end is a small number with blanks taken for a covariate. Further in, it is a rare cell
    # type with a missing count, which must be refused and not passed over.
    ends = candidates[:2] + candidates[-2:] if len(candidates) > 4 else []
    covariates = {
        name for name in ends if name not in named_like_types and _is_small_with_blanks(frame[name])
    }
    candidates = [name for name in candidates if name not in covariates]

    starts_new_block = [name in covariates or _is_mostly_not_numbers(frame[name]) for name in frame]
    block_of = dict(zip(frame, np.cumsum(starts_new_block), strict=True))
    block_sizes = Counter(block_of[name] for name in candidates)
    largest = max(block_sizes, key=block_sizes.__getitem__, default=0)
    return [name for name in candidates if block_of[name] == largest or name in named_like_types]


def _is_mostly_not_numbers(column: pd.Series) -> bool:
    return bool(np.isnan(numbers_of(column.values)).mean() > 0.5)


def _is_small_with_blanks(column: pd.Series) -> bool:
    """Whether a column runs from 0 to under 10 and has blanks, as the number of births might.

    Since 0 is written out, a blank does not stand for it.
    """
    numbers = numbers_of(column.values)
    return bool(np.isnan(numbers).any() and np.nanmin(numbers) == 0 and np.nanmax(numbers) < 10)


def _without_codes_at_the_ends(
    frame: pd.DataFrame, block: list[str], named_like_types: set[str]
) -> list[str]:
    """The block without the columns at its start and end that look like ids or codes for groups."""
    block = list(block)
    for end in (0, -1):
        while block and block[end] not in named_like_types and _is_code(frame[block[end]]):
            del block[end]
    return block


def _is_code(column: pd.Series) -> bool:
    """Whether the numbers look like codes for a few groups of similar size, patients' ids or row numbers."""
    numbers = numbers_of(column.values)
    values, frequencies = np.unique(numbers, return_counts=True)
    if len(values) < 2:
        return False
    is_balanced = frequencies.min() >= max(2, frequencies.max() / 3)
    is_group_code = len(values) <= 4 and values[-1] <= 4 and is_balanced
    is_id = values[0] >= 100 and frequencies.min() > 1  # large counts seldom repeat
    return bool(is_group_code or is_id or is_row_number(numbers))


def is_row_number(numbers: np.ndarray) -> bool:
    """Whether there are more than three numbers, and each is one more than the last."""
    return bool(len(numbers) > 3 and (np.diff(numbers) == 1).all())


def _without_row_total(frame: pd.DataFrame, block: list[str]) -> list[str]:
    """The block without a column that is the sum of the others, as `addmargins` and spreadsheets add one."""
    if len(block) <= 2:
        return block
    counts = numeric_matrix(frame, block)
    is_total = (2 * counts == counts.sum(axis=1, keepdims=True)).all(axis=0)
    if is_total.sum() != 1 or not counts.any():
        return block
    return [name for name, total in zip(block, is_total, strict=True) if not total]


def _count_share_columns(frame: pd.DataFrame) -> int:
    """The length of a run of three or more fractional columns that adds up to 1 or 100 in each row, or 0."""
    columns = (np.nan_to_num(numbers_of(frame[name].values)) for name in frame)
    fractional = [column for column in columns if (column % 1).any()]
    # The sum of any run of these columns is the difference of two cumulative sums.
    cumulative = np.cumsum([np.zeros(len(frame)), *fractional], axis=0)
    means = cumulative.mean(axis=1)
    for target in (1, 100):
        for start, start_mean in enumerate(means):
            stop = int(np.abs(means - start_mean - target).argmin())
            if stop - start > 2 and np.allclose(cumulative[stop] - cumulative[start], target, rtol=0.02):
                return stop - start
    return 0


def numeric_matrix(frame: pd.DataFrame, names: Collection[str]) -> np.ndarray:
    """The named columns as a matrix of floats, with NaN for blanks and text."""
    return np.column_stack([numbers_of(frame[name].values) for name in names])


def has_numbers(column: pd.Series) -> bool:
    """Whether the column has numbers, and they are at least half of its non-missing values."""
    n_numbers = (~np.isnan(numbers_of(column.values))).sum()
    return bool(n_numbers >= max(column.count() / 2, 1))


def holds_counts(column: pd.Series) -> bool:
    """Whether the column is mostly non-negative whole numbers.

    A blank or a stray value must not hide a cell type, so it is tolerated here. `parse_counts` refuses it.
    """
    numbers = numbers_of(column.values)
    if isinstance(column.values, pd.Categorical):
        # Text such as 1.234 may mean 1234. Only its being whole matters here, so 1000 takes its place.
        in_thousands = list(filter(_WITH_THOUSANDS_SEPARATOR.fullmatch, column.cat.categories))
        numbers[column.isin(in_thousands).to_numpy()] = 1000
    numbers = numbers[~np.isnan(numbers)]
    if not numbers.size or numbers.size < column.count() / 2:
        return False
    is_count = (numbers >= 0) & (np.abs(numbers - np.rint(numbers)) < 1e-3)
    if is_count.mean() <= 0.8:
        return False
    # A rare type's percentage is 0 in most samples, so half of the positive values must be whole too.
    n_positive = (numbers > 1e-9).sum()
    n_positive_counts = (is_count & (numbers > 0.5)).sum()
    return bool(2 * n_positive_counts >= n_positive)


def no_counts_error(frame: pd.DataFrame, file_name: str) -> DataError:
    """The error for a table with too few columns of counts, which says what it has instead."""
    statistics = [name for name in other_statistics(frame) if has_numbers(frame[name])]
    if len(statistics) > 1:
        kind = "shares" if all(map(is_share, statistics)) else "shares or other statistics"
        return DataError(
            f"{listed(statistics, 3)} in {file_name} do not count cells. These are {kind}, and the model "
            "needs counts: give the number of cells of each type. In FlowJo, that is each gate's Count."
        )
    fractional = []
    for name in frame:
        numbers = numbers_of(frame[name].values)
        if np.nansum(numbers % 1) > 0 and np.nanmin(numbers) >= 0:
            fractional.append(name)
    if len(fractional) > 1:
        return DataError(
            f"{listed(fractional, 3)} in {file_name} hold fractions. These are shares or scaled values, and "
            "the model needs counts: give the number of cells of each type."
        )
    return DataError(f"{file_name} has fewer than two columns of whole numbers that could count cell types.")


def types_in_rows(frame: pd.DataFrame) -> str | None:
    """The column that names the cell types, if the table has those in its rows. Otherwise None.

    The row labels are compared with the column names, for which look more like cell types. If that is
    close, the counts decide.
    """
    numeric = [name for name in frame if has_numbers(frame[name])]
    label_column = _row_label_column(frame, numeric)
    count_columns = [name for name in numeric if name not in (label_column, ROW_NAMES)]
    if label_column is None or len(count_columns) < 2 or not frame[label_column].dropna().is_unique:
        return None
    # A bare `id` could be of anything, but `donor` or `sample` settles it.
    if vocabulary.is_called(label_column, vocabulary.IDS) and not vocabulary.is_called(label_column, ["id"]):
        return None

    row_score = vocabulary.likeness_to_cell_types(list(map(str, frame[label_column])))
    if _is_label_header(label_column):
        row_score += 1
    column_score = vocabulary.likeness_to_cell_types(list(map(str, count_columns)))
    text_columns = set(frame) - {label_column, ROW_NAMES, *count_columns}
    if row_score < 0.5 and any(frame[name].count() for name in text_columns):
        return None  # other columns describe the rows, so these are samples or cells
    if abs(row_score - column_score) > 0.3:
        return label_column if row_score > column_score else None

    # Cell types differ in size far more than samples do.
    log_counts = np.log1p(np.nan_to_num(np.abs(numeric_matrix(frame, count_columns))))
    between_rows = log_counts.mean(axis=1).var()
    between_columns = log_counts.mean(axis=0).var()
    return label_column if between_rows > 4 * between_columns else None


def _row_label_column(frame: pd.DataFrame, numeric: list[str]) -> str | None:
    """The first column of text, or else the last numeric one that is the row names or named like labels."""
    for name in frame.columns.drop(numeric):
        if frame[name].count():
            return name
    for name in reversed(numeric):
        if name == ROW_NAMES or _is_label_header(name):
            return name
    return None


def _is_label_header(name: str) -> bool:
    """Whether the name is that of a column of cell types: `cluster` is, but `cluster 3` holds counts."""
    return vocabulary.is_called(name, vocabulary.CELL_TYPE) and not re.search(r"\d$", name)
