"""The tables of events and trials that a user gives, checked and matched to the rows of the data."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcore.errors import DataError, closest_names
from glmmcore.families import Family
from glmmcore.formula.frame import as_table
from glmmcore.many.likelihoods import Counts
from glmmcore.values import R_MISSING, is_whole


def read_counts(data: pd.DataFrame, events: Any, trials: Any, family: Family) -> tuple[pd.Index, Counts]:
    """The outcomes' names, and their checked counts.

    Where the events or the trials are missing, both are set to zero, which leaves that row out of that
    outcome.
    """
    events = _table_with_rows_of(data, "events", events)
    if events.columns.has_duplicates:
        name = events.columns[events.columns.duplicated()][0]
        raise DataError(f"`events` has several columns named {name!r}. Rename all but one.")
    trials = _trials_table(data, events, trials, family)

    event_counts = _checked_numbers("events", events, must_be_whole=True)
    trial_counts = _checked_numbers("trials", trials, must_be_whole=family.has_trials)
    is_missing = np.isnan(event_counts) | np.isnan(trial_counts)
    event_counts = np.where(is_missing, 0.0, event_counts)
    trial_counts = np.where(is_missing, 0.0, trial_counts)
    if family.has_trials:
        is_too_many = event_counts > trial_counts
    else:
        is_too_many = (event_counts > 0) & (trial_counts == 0)
    _refuse_any(is_too_many, "events", events, event_counts, "that is more than the row's `trials` allow.")
    return events.columns, Counts(event_counts, trial_counts)


def _trials_table(data: pd.DataFrame, events: pd.DataFrame, trials: Any, family: Family) -> pd.DataFrame:
    """The trials, as one column that all outcomes share or as a column for each column of `events`.

    For the Poisson, `trials` may be None, which gives every row an exposure of 1.
    """
    if trials is None and family.has_trials:
        raise DataError("The binomial family needs `trials`, such as each sample's number of cells.")
    if isinstance(trials, str):
        if trials not in data.columns:
            raise DataError(
                f"The data have no column {trials!r} for `trials`. "
                f"Nearest: {closest_names(trials, data.columns)}."
            )
        trials = data[trials]
    if np.ndim(trials) == 0:
        trials = np.full(len(data), 1 if trials is None else trials)

    has_names = hasattr(trials, "columns")
    is_shared = np.ndim(trials) == 1
    table = _table_with_rows_of(data, "trials", trials)
    if has_names and set(table.columns) == set(events.columns):
        table = table[events.columns]
    has_other_names = has_names and not table.columns.equals(events.columns)
    if not is_shared and (table.shape != events.shape or has_other_names):
        raise DataError("`trials` must have one number for each row, or the same columns as `events`.")
    return table


def _table_with_rows_of(data: pd.DataFrame, argument: str, values: Any) -> pd.DataFrame:
    """The `values` of the named `argument` as a table, which must have a row for each row of the data."""
    has_index = isinstance(values, pd.DataFrame | pd.Series)
    if hasattr(values, "toarray"):  # a sparse matrix
        values = values.toarray()
    if isinstance(values, pd.Series | np.ndarray | list | tuple) and np.ndim(values) in (1, 2):
        values = pd.DataFrame(values)
    if not (isinstance(values, pd.DataFrame | dict) or hasattr(values, "__arrow_c_stream__")):
        raise DataError(f"`{argument}` must be a table of rows by outcomes, not {type(values).__name__}.")
    table = as_table(values)
    if len(table) != len(data):
        advice = "Transpose it." if table.shape[1] == len(data) else "Give it one for each."
        raise DataError(f"`{argument}` has {len(table):,} rows, and the data have {len(data):,}. {advice}")
    if not table.shape[1]:
        raise DataError(f"`{argument}` has no columns.")
    if has_index and not table.index.equals(data.index):
        raise DataError(
            f"`{argument}` has another index than the data, so their rows cannot be matched. Put both in one "
            "order and give them one index, or pass an array."
        )
    return table


def _checked_numbers(argument: str, table: pd.DataFrame, must_be_whole: bool) -> np.ndarray:
    """The table's numbers as column × row, with NaN where one is missing.

    A negative or infinite number raises `DataError`. With `must_be_whole` so does a fraction, unless it is
    only a rounding error, in which case it is rounded.
    """
    for dtype in set(table.dtypes):
        if dtype.kind not in "biuf":
            column = table.columns[table.dtypes == dtype][0]
            raise DataError(f"Column {column!r} of `{argument}` has type {dtype}. Keep only counts there.")
    values = table.to_numpy(dtype=float, na_value=np.nan).T.copy()
    values[values == R_MISSING] = np.nan
    is_out_of_range = np.isinf(values) | (values < 0)
    _refuse_any(is_out_of_range, argument, table, values, "it must be finite, and not negative.")
    if not must_be_whole:
        return values
    has_fraction = np.abs(values - np.rint(values)) > 0
    if not has_fraction.any():
        return values
    is_beyond_rounding = has_fraction & ~is_whole(values, values)
    _refuse_any(is_beyond_rounding, argument, table, values, "counts must be whole numbers.")
    return np.rint(values)


def _refuse_any(is_bad: np.ndarray, argument: str, table: pd.DataFrame, values: np.ndarray, why: str) -> None:
    """Raise an error that names the first bad value, if there is one. The arrays are column × row."""
    if is_bad.any():
        column, row = np.argwhere(is_bad)[0]
        place = f"Column {table.columns[column]!r} of `{argument}`"
        raise DataError(f"{place} is {values[column, row]:.10g} in row {table.index[row]}: {why}")
