"""MuData, whose columns may lie in its own `obs` or in that of any modality.

Its `obsmap` says where each cell lies in a modality, but only as of the last `update()`. A modality may
have been sorted or filtered since, so cells are matched by name, as mudata matches them when it reads.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Protocol

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import Column, ColumnBuilder, Columns


class Disagreement(DataError):
    """Modalities give one cell different values under one name."""


class Obs(Columns, Protocol):
    def hashed_names(self) -> np.ndarray:
        """Eight bytes for each cell's name: millions of barcodes would not fit as text."""


class Modalities:
    """A modality's column is `rna:label`, or plain `label` where the modalities that have it agree."""

    def __init__(self, own: Obs, modalities: Mapping[str, tuple[Obs, Any]], file: str) -> None:
        """Each modality comes with any `obsmap`: every cell's row there, counted from 1, or else 0."""
        self.own, self._modalities, self._file = own, modalities, file
        self._own_names = set(own.names)
        self._matched: dict[str, np.ndarray] = {}
        self._holders: dict[str, list[tuple[str, str]]] = {}
        for key, (columns, _) in modalities.items():
            for name in columns.names:
                self._holders.setdefault(name, []).append((key, name))
                self._holders[f"{key}:{name}"] = [(key, name)]
        self.names = list(dict.fromkeys([*own.names, *self._holders]))

    def __len__(self) -> int:
        return int(self.is_kept.sum())

    @cached_property
    def is_kept(self) -> np.ndarray:
        """Which rows of the shared `obs` some modality still has. Names are read only if sizes differ."""
        if any(len(columns) == len(self.own) for columns, _ in self._modalities.values()):
            return np.ones(len(self.own), dtype=bool)
        is_kept = np.zeros(len(self.own), dtype=bool)
        for key, (columns, _) in self._modalities.items():
            rows = self._obsmap(key)
            is_kept |= (rows if np.count_nonzero(rows) == len(columns) else self._rows(key)) > 0
        return is_kept

    def read(self, name: str) -> Column:
        column = self.own.read(name) if name in self._own_names else self._merged(name)
        column = column[self.is_kept]
        return column.remove_unused_categories() if isinstance(column, pd.Categorical) else column

    def categories(self, name: str) -> list[str]:
        if name in self._own_names:
            return self.own.categories(name)
        key, column = self._holders[name][0]
        return self._modalities[key][0].categories(column)

    def stored_rows(self, modality: str | None) -> np.ndarray:
        """Each cell's row in a modality, or -1 if that lacks it. For None, its row in the shared `obs`."""
        if modality is None:
            return np.flatnonzero(self.is_kept)
        return self._rows(modality)[self.is_kept].astype(np.int64) - 1

    def _merged(self, name: str) -> Column:
        # One stack, so that all are spelled alike: a gap, then each modality's values.
        builder, stacked_rows, start = ColumnBuilder(f"Column {name!r} of {self._file}"), [], 0
        builder.add(np.array([np.nan]))
        for key, column in self._holders[name]:
            columns, rows = self._modalities[key][0], self._rows(key)
            if len(columns):
                builder.add(columns.read(column))
            stacked_rows.append(np.where(rows > 0, rows + start, 0))
            start += len(columns)
        stack = builder.finish()
        merged = stack[stacked_rows[0]]
        for values in (stack[rows] for rows in stacked_rows[1:]):
            gaps = pd.isna(merged)
            if (~gaps & ~pd.isna(values) & (merged != values)).any():
                choices = " or ".join(repr(f"{key}:{column}") for key, column in self._holders[name])
                raise Disagreement(
                    f"The modalities of {self._file} disagree about {name!r}. Choose {choices}."
                )
            merged[gaps] = values[gaps]
        return merged

    @cached_property
    def _own_hashes(self) -> np.ndarray:
        return self.own.hashed_names()

    def _obsmap(self, key: str) -> np.ndarray:
        obsmap = self._modalities[key][1]
        rows = np.ravel([] if obsmap is None else obsmap[:]).astype(np.uint32)
        return rows if len(rows) == len(self.own) else np.zeros(len(self.own), dtype=np.uint32)

    def _rows(self, key: str) -> np.ndarray:
        """What the modality's `obsmap` should be."""
        if key not in self._matched:
            self._matched[key] = self._match(key)
        return self._matched[key]

    def _match(self, key: str) -> np.ndarray:
        ours, theirs, obsmap = self._own_hashes, self._modalities[key][0].hashed_names(), self._obsmap(key)
        # Only a map that is up to date can tell apart two cells of one name.
        if _is_up_to_date(obsmap, ours, theirs):
            return obsmap
        if np.array_equal(ours, theirs):
            return np.arange(1, len(ours) + 1, dtype=np.uint32)
        rows = _rows_by_name(ours, theirs)
        if not rows.any() and not obsmap.any():  # such as a modality of samples, added later
            return rows
        changed = f"The modality {key!r} of {self._file} has changed since the last update()"
        if _has_repeats(theirs) or _has_repeats(rows[rows > 0]):
            raise DataError(
                f"{changed}, and its cells cannot be matched because some share a name. "
                "Make the names unique with obs_names_make_unique() before you sort or filter a modality."
            )
        if unknown := len(theirs) - np.count_nonzero(rows):
            raise DataError(
                f"{changed}: the shared `obs` lacks the names of {unknown:,} of its {len(theirs):,} cells. "
                "Call update() on the MuData, check its `obs`, and save it again."
            )
        return rows


def _is_up_to_date(obsmap: np.ndarray, ours: np.ndarray, theirs: np.ndarray) -> bool:
    rows = obsmap[obsmap > 0] - 1
    if len(rows) != len(theirs) or (rows >= len(theirs)).any():
        return False
    return np.array_equal(theirs[rows], ours[obsmap > 0])


def _rows_by_name(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    if not len(theirs):
        return np.zeros(len(ours), dtype=np.uint32)
    order = np.argsort(theirs).astype(np.uint32)
    rows = order.take(np.searchsorted(theirs[order], ours), mode="clip")
    return np.where(theirs[rows] == ours, rows + 1, 0)


def _has_repeats(values: np.ndarray) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] == ordered[:-1]).any())
