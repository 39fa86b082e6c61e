"""From the outcomes' records to tables."""

import itertools
from collections.abc import Sequence
from typing import Any

import pandas as pd
from scipy.special import expit

from glmmcore.abundance.analysis import COLUMNS, as_table
from glmmcore.abundance.fitting.records import Level, OutcomeFit, Pair


def tabulate(records: Sequence[OutcomeFit]) -> dict[str, pd.DataFrame]:
    tables = {}
    for name in COLUMNS.keys() - {"without_donor"}:
        rows = [_row(record, each) for record in records for each in _entries(record, name)]
        tables[name] = as_table(rows, name)
    return tables


def _entries(record: OutcomeFit, table: str) -> list[Any]:
    """In `curves`, a level is `at` its position."""
    levels = []
    for _, groups in itertools.groupby(record.groups if record.effects else [], lambda each: each.covariate):
        levels += [
            {**vars(each.row), "covariate": each.covariate, "at": at} for at, each in enumerate(groups)
        ]
    return getattr(record, table) + levels * (table == "curves")


def _row(record: OutcomeFit, entry: Any) -> dict[str, Any]:
    if isinstance(entry, dict):
        return {"outcome": record.outcome, **entry}
    if isinstance(entry, Level):
        shares = expit([entry.row.estimate, entry.row.lower, entry.row.upper])
        return _row(record, vars(entry) | dict(zip(("share", "lower", "upper"), shares, strict=True)))
    if isinstance(entry, Pair):
        return _row(record, entry.row) | vars(entry)
    return _row(record, vars(entry) | {"reason": "; ".join(reason.text for reason in entry.reasons)})
