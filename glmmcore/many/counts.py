"""The tables of events and trials that a user gives, checked and matched to the rows of the data."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, nearest
from glmmcore.families import Family
from glmmcore.formula.frame import as_table
from glmmcore.many.likelihoods import Counts
from glmmcore.values import R_MISSING, is_whole


def read_counts(data: pd.DataFrame, events: Any, trials: Any, family: Family) -> tuple[pd.Index, Counts]:
    """The outcomes' names, and their counts."""
    events = _as_table("events", events, data)
    if events.columns.has_duplicates:
        name = events.columns[events.columns.duplicated()][0]
        raise DataError(f"`events` has several columns named {name!r}. Rename all but one.")
    if trials is None and family.has_trials:
        raise DataError("The binomial family needs `trials`, such as each sample's number of cells.")
    if isinstance(trials, str):
        if trials not in data.columns:
            raise DataError(
                f"The data have no column {trials!r} for `trials`. Nearest: {nearest(trials, data.columns)}."
            )
        trials = data[trials]
    if np.ndim(trials) == 0:
        trials = np.full(len(data), 1 if trials is None else trials)
    is_named, is_shared = hasattr(trials, "columns"), np.ndim(trials) == 1
    trials = _as_table("trials", trials, data)
    if is_named and set(trials.columns) == set(events.columns):
        trials = trials[events.columns]
    if not is_shared and (
        trials.shape != events.shape or (is_named and not trials.columns.equals(events.columns))
    ):
        raise DataError("`trials` must have one number for each row, or the same columns as `events`.")

    successes, totals = _numbers("events", events, True), _numbers("trials", trials, family.has_trials)
    is_missing = np.isnan(successes) | np.isnan(totals)
    successes, totals = np.where(is_missing, 0.0, successes), np.where(is_missing, 0.0, totals)
    excess = successes > totals if family.has_trials else (successes > 0) & (totals == 0)
    _refuse(excess, "events", events, successes, "that is more than the row's `trials` allow.")
    return events.columns, Counts(successes, totals)


def _as_table(name: str, values: Any, data: pd.DataFrame) -> pd.DataFrame:
    has_index = isinstance(values, pd.DataFrame | pd.Series)
    if hasattr(values, "toarray"):  # a sparse matrix
        values = values.toarray()
    if isinstance(values, pd.Series | np.ndarray | list | tuple) and np.ndim(values) in (1, 2):
        values = pd.DataFrame(values)
    if not (isinstance(values, pd.DataFrame | dict) or hasattr(values, "__arrow_c_stream__")):
        raise DataError(f"`{name}` must be a table of rows by outcomes, not {type(values).__name__}.")
    table = as_table(values)
    if len(table) != len(data):
        advice = "Transpose it." if table.shape[1] == len(data) else "Give it one for each."
        raise DataError(f"`{name}` has {len(table):,} rows, and the data have {len(data):,}. {advice}")
    if not table.shape[1]:
        raise DataError(f"`{name}` has no columns.")
    if has_index and not table.index.equals(data.index):
        raise DataError(
            f"`{name}` has another index than the data, so their rows cannot be matched. Put both in one "
            "order and give them one index, or pass an array."
        )
    return table


def _numbers(name: str, table: pd.DataFrame, is_count: bool) -> np.ndarray:
    """Column × row, with NaN where one is missing."""
    for kind in set(table.dtypes):
        if kind.kind not in "biuf":
            column = table.columns[table.dtypes == kind][0]
            raise DataError(f"Column {column!r} of `{name}` has type {kind}. Keep only counts there.")
    values = table.to_numpy(dtype=float, na_value=np.nan).T.copy()
    values[values == R_MISSING] = np.nan
    _refuse(np.isinf(values) | (values < 0), name, table, values, "it must be finite, and not negative.")
    if is_count and (is_broken := np.abs(values - np.rint(values)) > 0).any():
        _refuse(is_broken & ~is_whole(values, values), name, table, values, "counts must be whole numbers.")
        return np.rint(values)
    return values


def _refuse(is_bad: np.ndarray, name: str, table: pd.DataFrame, values: np.ndarray, problem: str) -> None:
    if is_bad.any():
        column, row = np.argwhere(is_bad)[0]
        place = f"Column {table.columns[column]!r} of `{name}`"
        raise DataError(f"{place} is {values[column, row]:.10g} in row {table.index[row]}: {problem}")
