"""The study as the checks of the design see it, with a row for each library.

A library is a sample, or a part of one that was prepared separately, such as a sorted fraction.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.manova import indicators
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import COUNT, Study, first_rows, group_codes
from glmmcore.reading.reshape.tally import LIBRARY
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import ROW_NAMES, fold


@dataclass(frozen=True)
class Libraries:
    """The counts and the metadata of each library. Every table has the same rows."""

    counts: pd.DataFrame  # a column for each cell type
    donors: pd.Series
    samples: pd.Series  # their names, which without `sample` are the donors'
    used: pd.DataFrame  # the covariates and batches that have one value in each library
    unused: pd.DataFrame  # the other such columns of the input, as text that is empty where unknown
    batches: list[str]  # the names of the batch columns

    def design_matrix(self) -> np.ndarray:
        """The used columns as numbers, without an intercept."""
        blocks = [design_columns(column, name in self.batches) for name, column in self.used.items()]
        return np.hstack([np.empty((len(self.used), 0)), *blocks])

    def adjusting_for(self, name: str) -> Self:
        """The libraries with that column among the used ones."""
        if name not in self.unused:
            return self
        used = self.used.assign(**{name: self.unused[name]})
        return replace(self, used=used, unused=self.unused.drop(columns=name))


def libraries_of(study: Study, rows: pd.DataFrame, settings: Config) -> Libraries:
    """The cohort, summed by library. `rows` are the kept rows of the cells, as they were read."""
    donor = study.names["donor"]
    sample = study.names["sample"] or donor
    id_columns = [name for name in dict.fromkeys([donor, sample, LIBRARY]) if name in rows]
    library_codes = group_codes(rows, id_columns)
    metadata = rows.iloc[first_rows(library_codes)].reset_index(drop=True)

    labels = rows[study.names["cell_type"]].cat.remove_unused_categories()
    counts = np.zeros((len(metadata), len(labels.cat.categories)))
    np.add.at(counts, (library_codes, labels.cat.codes.to_numpy()), rows[COUNT].to_numpy())

    in_model = [*settings["covariates"], *settings["batch"]]
    used = [name for name in in_model if rows[name].groupby(library_codes).nunique().max() == 1]
    unused = pd.DataFrame(index=metadata.index)
    if LIBRARY in study.libraries:
        taken = {fold(name) for name in (*in_model, donor, ROW_NAMES)}
        unused = study.libraries.set_index(LIBRARY)
        unused = unused[[name for name in unused if fold(name) not in taken]]
        unused = unused.reindex(metadata[LIBRARY]).reset_index(drop=True).astype("category")
    return Libraries(
        counts=pd.DataFrame(counts, columns=list(labels.cat.categories)),
        donors=metadata[donor].cat.remove_unused_categories(),
        samples=metadata[sample].cat.remove_unused_categories(),
        used=metadata[used],
        unused=unused,
        batches=settings["batch"],
    )


def numeric_values(column: pd.Series) -> np.ndarray | None:
    """The column as floats, if it holds three or more distinct numbers and nothing else. Otherwise None."""
    codes, values = pd.factorize(column)
    numbers = [spelling.number(str(value)) for value in values]
    if None in numbers or len(values) < 3:
        return None
    return np.array(numbers)[codes]


def design_columns(column: pd.Series, as_factor: bool = False) -> np.ndarray:
    """The column in a design matrix: standardised if numeric, or else indicators of all levels but one."""
    numbers = None if as_factor else numeric_values(column)
    if numbers is None:
        return indicators(pd.factorize(column)[0])[:, 1:]
    return ((numbers - numbers.mean()) / (numbers.std() or 1))[:, None]
