"""Keeps the reason for every cell that is left out, and makes the tables and notes that report it."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from glmmcore.abundance.study import COUNT, DONOR, SAMPLE, unit_columns
from glmmcore.reading.text.spelling import counted


class ExclusionLog:
    """For each row of the cells, the reasons for which it is left out.

    Many rows share their reasons, so a row holds only the number of an entry. Entry 0 has no reason.
    """

    def __init__(self, n_rows: int) -> None:
        self._entry_of_row = np.zeros(n_rows, dtype=np.int64)
        self._reasons: list[tuple[str, ...]] = [()]  # of each entry
        self._codes: list[str] = [""]  # of each entry's first reason

    @property
    def is_kept(self) -> np.ndarray:
        """A new mask of the rows that have no reason so far."""
        return self._entry_of_row == 0

    def exclude(self, rows: np.ndarray, code: str, reason: str) -> None:
        """Add a reason to the rows of a mask, after any that they have."""
        earlier_entries, positions = np.unique(self._entry_of_row[rows], return_inverse=True)
        self._entry_of_row[rows] = len(self._reasons) + positions
        self._codes += [self._codes[entry] or code for entry in earlier_entries]
        self._reasons += [(*self._reasons[entry], reason) for entry in earlier_entries]

    def reasons(self, rows: np.ndarray) -> np.ndarray:
        """The reasons of each of these rows, as one text."""
        texts = np.array(["; ".join(reasons) for reasons in self._reasons], dtype=object)
        return texts[self._entry_of_row[rows]]

    def table(self, cells: pd.DataFrame) -> pd.DataFrame:
        """The table `exclusions`: the number of cells left out, by donor, sample and reason."""
        is_excluded = ~self.is_kept
        codes = np.array(self._codes, dtype=object)[self._entry_of_row[is_excluded]]
        excluded = cells.loc[is_excluded].assign(**{"[reason]": self.reasons(is_excluded), "[code]": codes})
        keys = [*unit_columns(cells), "[reason]", "[code]"]
        table = excluded.groupby(keys, observed=True, dropna=False)[COUNT].sum().reset_index()
        table = table.reindex(columns=[DONOR, SAMPLE, "[reason]", COUNT, "[code]"])
        table.columns = ["donor", "sample", "reason", "cells", "code"]
        for name in ("donor", "sample", "reason", "code"):
            table[name] = table[name].astype(object).where(table[name].notna(), "").astype(str)
        return table


def table_of_donors(cells: pd.DataFrame, kept: pd.DataFrame, exclusions: pd.DataFrame) -> pd.DataFrame:
    """The table `donors`: each donor's numbers of cells read and used and, if none is used, the reasons."""
    n_read = cells.groupby(DONOR, observed=True)[COUNT].sum()
    n_used = kept.groupby(DONOR, observed=False)[COUNT].sum()[n_read.index].to_numpy()
    reasons_by_donor = exclusions.groupby("donor")["reason"].agg(distinct_reasons)
    names = [str(donor) for donor in n_read.index]
    reasons = ["" if count else reasons_by_donor[name] for name, count in zip(names, n_used, strict=True)]
    return pd.DataFrame(
        {
            "donor": names,
            "kept": n_used > 0,
            "reason": reasons,
            "cells": n_read.to_numpy(),
            "cells_used": n_used,
        }
    )


def distinct_reasons(texts: Iterable[str]) -> str:
    """The reasons of several rows as one text, each reason once."""
    return "; ".join(dict.fromkeys(reason for text in texts for reason in text.split("; ")))


def exclusion_notes(exclusions: pd.DataFrame, has_total: bool = True) -> list[str]:
    """A sentence for each reason. It gives the number of cells only if the counts add up to a total."""
    notes = []
    for reason, rows in exclusions[exclusions["cells"] > 0].groupby("reason"):
        donors = [donor for donor in rows["donor"].unique() if donor]
        whose = f" of {counted(len(donors), 'donor')}" if donors else ""
        amount = counted(rows["cells"].sum(), "cell") if has_total else "cells"
        notes.append(f"Left out {amount}{whose}: {reason}.")
    return notes
