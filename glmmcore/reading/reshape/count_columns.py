"""Which of a wide table's columns, or rows, hold counts of cell types."""

import re
from collections import Counter
from collections.abc import Collection

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.formats.tables import Table, row_name_column
from glmmcore.reading.reshape.statistics import exported_counts, is_share, other_statistics
from glmmcore.reading.text import vocabulary
from glmmcore.reading.text.values import (
    ROW_NAMES,
    fold,
    listed,
    numbers_of,
)


def guess_types(table: Table, named: Collection[str] = ()) -> list[str]:
    """The columns that count cell types: an AnnData's `X`, or whole numbers with no other meaning."""
    frame = table.frame
    if table.matrix:
        return list(table.matrix) if all(holds_counts(frame[name]) for name in table.matrix) else []
    taken = {*map(fold, named), fold(row_name_column(list(frame)) or "")}
    taken |= set(map(fold, other_statistics(frame)))
    whole = [name for name in frame if fold(name) not in taken and holds_counts(frame[name])]
    if len(exported := exported_counts(whole)) > 1:
        return exported
    whole = [name for name in whole if not vocabulary.is_called(name, (*vocabulary.COUNT, *vocabulary.TOTAL))]
    sure = {
        name for name in whole if vocabulary.likeness_to_cell_types([name]) > 0.5 and name.lower() != "type"
    }
    roles = (*vocabulary.IDS, *vocabulary.TRAIT, *vocabulary.QUESTION)
    whole = [name for name in whole if name in sure or not vocabulary.is_called(name, roles)]
    # Further in, such a column is a rare type with a blank, which must be refused and not passed over.
    ends = whole[:2] + whole[-2:] if len(whole) > 4 else []
    traits = {name for name in ends if name not in sure and _is_small_with_gaps(frame[name])}
    whole = [name for name in whole if name not in traits]
    # Text between two runs of numbers puts one of them among the covariates.
    is_text = [name in traits or np.isnan(numbers_of(frame[name].values)).mean() > 0.5 for name in frame]
    run = dict(zip(frame, np.cumsum(is_text), strict=True))
    lengths = Counter(run[name] for name in whole)
    longest = max(lengths, key=lengths.__getitem__, default=0)
    block = [name for name in whole if run[name] == longest or name in sure]
    while block and block[0] not in sure and _is_code(frame[block[0]]):
        del block[0]
    while block and block[-1] not in sure and _is_code(frame[block[-1]]):
        del block[-1]
    if len(block) > 2:
        total = _sum_of_the_others(np.column_stack([numbers_of(frame[name].values) for name in block]))
        block = [name for position, name in enumerate(block) if position != total]
    # Beside a whole composition in shares, whole numbers that do not read as its counts are traits.
    if len(sure) <= len(block) / 2 and _parts_of_a_whole(frame) not in (0, len(block)):
        return []
    return block


def _parts_of_a_whole(frame: pd.DataFrame) -> int:
    """The number of adjacent columns of fractions that add up to 1, or to 100, in every row."""
    numbers = (np.nan_to_num(numbers_of(frame[name].values)) for name in frame)
    sums = np.cumsum([np.zeros(len(frame)), *(each for each in numbers if (each % 1).any())], axis=0)
    means = sums.mean(axis=1)
    for whole in (1, 100):
        for start, mean in enumerate(means):
            end = int(np.abs(means - mean - whole).argmin())
            if end - start > 2 and np.allclose(sums[end] - sums[start], whole, rtol=0.02):
                return end - start
    return 0


def holds_counts(column: pd.Series) -> bool:
    """Mostly whole numbers. A gap or a stray value among counts is then refused, and never hides a type."""
    numbers = numbers_of(column.values)
    if isinstance(column.values, pd.Categorical):  # 1.234 may be a thousand and more
        thousands = [bool(re.fullmatch(r"[1-9]\d{0,2}([.,]\d{3})+", each)) for each in column.cat.categories]
        numbers[np.append(thousands, False).astype(bool)[column.cat.codes]] = 1000
    known = numbers[~np.isnan(numbers)]
    is_count = (known >= 0) & (np.abs(known - np.rint(known)) < 1e-3)
    if not known.size or known.size < column.count() / 2 or is_count.mean() <= 0.8:
        return False
    # A rare type's percentage is 0 in most samples, and a fraction in the rest.
    is_present = known > 1e-9
    return bool(2 * (is_count & (known > 0.5)).sum() >= is_present.sum())


def no_counts(frame: pd.DataFrame, file: str) -> DataError:
    """The refusal of a table that has too few counts, which says what it has instead."""
    statistics = [name for name in other_statistics(frame) if has_numbers(frame[name])]
    if len(statistics) > 1:
        kind = "shares" if all(map(is_share, statistics)) else "shares or other statistics"
        return DataError(
            f"{listed(statistics, 3)} in {file} do not count cells. These are {kind}, and the model needs "
            "counts: give the number of cells of each type. In FlowJo, that is each gate's Count."
        )
    numbers = {name: numbers_of(frame[name].values) for name in frame}
    shares = [
        name for name, values in numbers.items() if np.nansum(values % 1) > 0 and np.nanmin(values) >= 0
    ]
    if len(shares) > 1:
        return DataError(
            f"{listed(shares, 3)} in {file} hold fractions. These are shares or scaled values, and the model "
            "needs counts: give the number of cells of each type."
        )
    return DataError(f"{file} has fewer than two columns of whole numbers that could count cell types.")


def types_in_rows(frame: pd.DataFrame) -> str | None:
    """The column that names the rows, if its values read more like cell types than the others' names do."""
    numeric = [name for name in frame if has_numbers(frame[name])]
    numbered = [name for name in numeric if name == ROW_NAMES or _names_types(name)]
    first = next(
        iter([*(name for name in frame.columns.drop(numeric) if frame[name].count()), *numbered[::-1]]),
        None,
    )
    numeric = [name for name in numeric if name not in (first, ROW_NAMES)]
    if first is None or len(numeric) < 2 or not frame[first].dropna().is_unique:
        return None
    if vocabulary.is_called(first, vocabulary.IDS) and not vocabulary.is_called(first, ["id"]):
        return None
    rows, columns = (
        vocabulary.likeness_to_cell_types(list(map(str, each))) for each in (frame[first], numeric)
    )
    rows += _names_types(first)
    has_text = any(frame[name].count() for name in {*frame} - {first, ROW_NAMES, *numeric})
    if has_text and rows < 0.5:  # other columns describe the rows, so these are samples or cells
        return None
    if abs(rows - columns) > 0.3:
        return first if rows > columns else None
    # Types differ in size far more than samples do.
    logs = np.log1p(
        np.nan_to_num(np.abs(np.column_stack([numbers_of(frame[name].values) for name in numeric])))
    )
    return first if logs.mean(axis=1).var() > 4 * logs.mean(axis=0).var() else None


def has_numbers(column: pd.Series) -> bool:
    return bool((~np.isnan(numbers_of(column.values))).sum() >= max(column.count() / 2, 1))


def _names_types(column: str) -> bool:
    """Such as `cluster`, but not `cluster 3`, which holds one type's counts."""
    return vocabulary.is_called(column, vocabulary.CELL_TYPE) and not re.search(r"\d$", column)


def _is_small_with_gaps(column: pd.Series) -> bool:
    """Such as the number of births. Where 0 is written out, a blank does not stand for it."""
    numbers = numbers_of(column.values)
    return bool(np.isnan(numbers).any() and np.nanmin(numbers) == 0 and np.nanmax(numbers) < 10)


def _is_code(column: pd.Series) -> bool:
    """Such as 0 and 1 for two groups of some size, or 1 to n for the samples, or a patient's number."""
    numbers = numbers_of(column.values)
    values, sizes = np.unique(numbers, return_counts=True)
    is_grouping = 1 < len(values) <= 4 and values[-1] <= 4 and sizes.min() >= max(2, sizes.max() / 3)
    is_id = len(values) > 1 and values[0] >= 100 and sizes.min() > 1  # large counts seldom repeat
    return bool(is_grouping or is_id or (len(numbers) > 3 and (np.diff(numbers) == 1).all()))


def _sum_of_the_others(counts: np.ndarray) -> int | None:
    """The column that is a margin, as `addmargins` and spreadsheets add one."""
    is_total = (2 * counts == counts.sum(axis=1, keepdims=True)).all(axis=0)
    return int(is_total.argmax()) if is_total.sum() == 1 and counts.any() else None
