"""The columns of a MuData, which may lie in its shared `obs` or in the `obs` of any modality.

For each cell of the shared `obs`, a modality's `obsmap` gives its row in that modality, counted from 1, or 0
if the modality lacks it. But that holds only as of the last `update()`. A modality may have been sorted or
filtered since, so cells are matched by name, as mudata matches them when it reads.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from glmmcore.errors import DataError
from glmmcore.reading.text.values import Column, ColumnBuilder, Columns


class ModalitiesDisagree(DataError):
    """Two modalities have a column of the same name, with different values for the same cell."""


class Obs(Columns, Protocol):
    """An `obs` table, in a file or in memory."""

    def hashed_row_names(self) -> np.ndarray:
        """A 64-bit hash of each cell's name. Millions of barcodes would take too much memory as text."""


class Modality(NamedTuple):
    obs: Obs
    obsmap: Any  # an array, or None if the MuData has none for this modality


class MuDataColumns:
    """A MuData as `Columns`, with a row for each cell of the shared `obs` that some modality still has.

    A modality's column is called `rna:label`. Plain `label` is the column of the shared `obs` if there is
    one. Otherwise it merges the modalities' columns, and reading it raises ModalitiesDisagree if they differ.
    """

    def __init__(self, shared_obs: Obs, modalities: Mapping[str, Modality], file_name: str) -> None:
        self.shared_obs = shared_obs
        self._modalities = modalities
        self._file_name = file_name
        self._shared_names = set(shared_obs.names)
        self._current_obsmaps: dict[str, np.ndarray] = {}
        # For each name, with or without a prefix, the modalities and columns that it refers to.
        self._locations: dict[str, list[tuple[str, str]]] = {}
        for key, modality in modalities.items():
            for name in modality.obs.names:
                self._locations.setdefault(name, []).append((key, name))
                self._locations[f"{key}:{name}"] = [(key, name)]
        self.names = list(dict.fromkeys([*shared_obs.names, *self._locations]))

    def __len__(self) -> int:
        return int(self.is_kept.sum())

    @cached_property
    def is_kept(self) -> np.ndarray:
        """For each row of the shared `obs`, whether some modality still has that cell.

        The cells' names are slow to read, so they are read only if the sizes show that something changed.
        """
        n_shared = len(self.shared_obs)
        if any(len(modality.obs) == n_shared for modality in self._modalities.values()):
            return np.ones(n_shared, dtype=bool)
        is_kept = np.zeros(n_shared, dtype=bool)
        for key, modality in self._modalities.items():
            obsmap = self._stored_obsmap(key)
            if np.count_nonzero(obsmap) != len(modality.obs):
                obsmap = self._current_obsmap(key)
            is_kept |= obsmap > 0
        return is_kept

    def read(self, name: str) -> Column:
        column = (
            self.shared_obs.read(name) if name in self._shared_names else self._read_from_modalities(name)
        )
        column = column[self.is_kept]
        return column.remove_unused_categories() if isinstance(column, pd.Categorical) else column

    def categories(self, name: str) -> list[str]:
        if name in self._shared_names:
            return self.shared_obs.categories(name)
        key, column = self._locations[name][0]
        return self._modalities[key].obs.categories(column)

    def stored_rows(self, modality: str | None) -> np.ndarray:
        """Each cell's row in a modality, or -1 if that lacks it. For None, its row in the shared `obs`."""
        if modality is None:
            return np.flatnonzero(self.is_kept)
        return self._current_obsmap(modality)[self.is_kept].astype(np.int64) - 1

    def _read_from_modalities(self, name: str) -> Column:
        """A value for each row of the shared `obs`, from whichever modality has one. They must agree."""
        stacked, rows_by_modality = self._stack_modalities(name)
        merged = stacked[rows_by_modality[0]]
        for rows in rows_by_modality[1:]:
            values = stacked[rows]
            is_missing = pd.isna(merged)
            if (~is_missing & ~pd.isna(values) & (merged != values)).any():
                choices = " or ".join(repr(f"{key}:{column}") for key, column in self._locations[name])
                raise ModalitiesDisagree(
                    f"The modalities of {self._file_name} disagree about {name!r}. Choose {choices}."
                )
            merged[is_missing] = values[is_missing]
        return merged

    def _stack_modalities(self, name: str) -> tuple[Column, list[np.ndarray]]:
        """The modalities' columns end to end, and for each modality, every shared cell's row in that stack.

        One stack gives them all the same categories. Its row 0 is a missing value, for the cells that a
        modality lacks.
        """
        builder = ColumnBuilder(f"Column {name!r} of {self._file_name}")
        builder.add(np.array([np.nan]))
        rows_by_modality = []
        offset = 0
        for key, column in self._locations[name]:
            obs = self._modalities[key].obs
            obsmap = self._current_obsmap(key)
            if len(obs):
                builder.add(obs.read(column))
            rows_by_modality.append(np.where(obsmap > 0, obsmap + offset, 0))
            offset += len(obs)
        return builder.finish(), rows_by_modality

    @cached_property
    def _shared_hashes(self) -> np.ndarray:
        return self.shared_obs.hashed_row_names()

    def _stored_obsmap(self, key: str) -> np.ndarray:
        """The modality's `obsmap` as it was saved. All zeros if it is absent or has the wrong length."""
        stored = self._modalities[key].obsmap
        obsmap = np.ravel([] if stored is None else stored[:]).astype(np.uint32)
        n_shared = len(self.shared_obs)
        return obsmap if len(obsmap) == n_shared else np.zeros(n_shared, dtype=np.uint32)

    def _current_obsmap(self, key: str) -> np.ndarray:
        """What the modality's `obsmap` should be, going by the cells' names. It is worked out once."""
        if key not in self._current_obsmaps:
            self._current_obsmaps[key] = self._match_cells(key)
        return self._current_obsmaps[key]

    def _match_cells(self, key: str) -> np.ndarray:
        """The modality's true `obsmap`. A modality whose cells cannot be matched by name is refused."""
        shared_hashes = self._shared_hashes
        modality_hashes = self._modalities[key].obs.hashed_row_names()
        stored = self._stored_obsmap(key)
        # Only a map that is up to date can tell apart two cells of the same name.
        if _is_up_to_date(stored, shared_hashes, modality_hashes):
            return stored
        if np.array_equal(shared_hashes, modality_hashes):
            return np.arange(1, len(shared_hashes) + 1, dtype=np.uint32)
        obsmap = _obsmap_by_name(shared_hashes, modality_hashes)
        if not obsmap.any() and not stored.any():  # such as a modality of samples, added later
            return obsmap
        changed = f"The modality {key!r} of {self._file_name} has changed since the last update()"
        if _has_duplicates(modality_hashes) or _has_duplicates(obsmap[obsmap > 0]):
            raise DataError(
                f"{changed}, and its cells cannot be matched because some share a name. "
                "Make the names unique with obs_names_make_unique() before you sort or filter a modality."
            )
        n_cells = len(modality_hashes)
        n_unmatched = n_cells - np.count_nonzero(obsmap)
        if n_unmatched:
            raise DataError(
                f"{changed}: the shared `obs` lacks the names of {n_unmatched:,} of its {n_cells:,} cells. "
                "Call update() on the MuData, check its `obs`, and save it again."
            )
        return obsmap


def _is_up_to_date(obsmap: np.ndarray, shared_hashes: np.ndarray, modality_hashes: np.ndarray) -> bool:
    """Whether the map has an entry for each of the modality's cells, and always pairs equal names."""
    rows = obsmap[obsmap > 0] - 1
    if len(rows) != len(modality_hashes) or (rows >= len(modality_hashes)).any():
        return False
    return np.array_equal(modality_hashes[rows], shared_hashes[obsmap > 0])


def _obsmap_by_name(shared_hashes: np.ndarray, modality_hashes: np.ndarray) -> np.ndarray:
    """For each shared cell, the modality's row of the same name, counted from 1, or else 0."""
    if not len(modality_hashes):
        return np.zeros(len(shared_hashes), dtype=np.uint32)
    order = np.argsort(modality_hashes).astype(np.uint32)
    rows = order.take(np.searchsorted(modality_hashes[order], shared_hashes), mode="clip")
    return np.where(modality_hashes[rows] == shared_hashes, rows + 1, 0)


def _has_duplicates(values: np.ndarray) -> bool:
    ordered = np.sort(values)
    return bool((ordered[1:] == ordered[:-1]).any())
