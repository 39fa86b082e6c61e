"""The study as the checks see it: a row for each library, which is a sample or a part of one."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.likeness import indicators
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import COUNT, Study, group_codes
from glmmcore.reading.reshape.tally import LIBRARY
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import ROW_NAMES, fold


@dataclass(frozen=True)
class Libraries:
    counts: pd.DataFrame  # a column for each label
    donors: pd.Series
    samples: pd.Series  # their names, which without `sample` are the donors'
    used: pd.DataFrame  # the covariates and batches that have one value in each library
    unused: pd.DataFrame  # the other such columns of the input, as text that is empty where unknown
    batches: list[str]

    def design(self) -> np.ndarray:
        """The used columns as numbers, without an intercept."""
        columns = [coded(column, name in self.batches) for name, column in self.used.items()]
        return np.hstack([np.empty((len(self.used), 0)), *columns])

    def using(self, name: str) -> Self:
        """The libraries with that column among the used ones."""
        if name not in self.unused:
            return self
        used = self.used.assign(**{name: self.unused[name]})
        return replace(self, used=used, unused=self.unused.drop(columns=name))


def libraries_of(study: Study, rows: pd.DataFrame, settings: Config) -> Libraries:
    """`rows` are those of the cells, as they were read, that the cohort keeps."""
    donor, label = study.names["donor"], study.names["cell_type"]
    sample = study.names["sample"] or donor
    codes = group_codes(rows, [name for name in dict.fromkeys([donor, sample, LIBRARY]) if name in rows])
    firsts = rows.iloc[np.unique(codes, return_index=True)[1]].reset_index(drop=True)

    labels = rows[label].cat.remove_unused_categories()
    counts = np.zeros((len(firsts), len(labels.cat.categories)))
    np.add.at(counts, (codes, labels.cat.codes.to_numpy()), rows[COUNT].to_numpy())

    named = [*settings["covariates"], *settings["batch"]]
    used = [name for name in named if rows[name].groupby(codes).nunique().max() == 1]
    unused = pd.DataFrame(index=firsts.index)
    if LIBRARY in study.libraries:
        taken = {fold(name) for name in (*named, donor, ROW_NAMES)}
        spare = study.libraries.set_index(LIBRARY)
        spare = spare[[name for name in spare if fold(name) not in taken]]
        unused = spare.reindex(firsts[LIBRARY]).reset_index(drop=True).astype("category")
    return Libraries(
        pd.DataFrame(counts, columns=list(labels.cat.categories)),
        firsts[donor].cat.remove_unused_categories(),
        firsts[sample].cat.remove_unused_categories(),
        firsts[used],
        unused,
        settings["batch"],
    )


def quantities(column: pd.Series) -> np.ndarray | None:
    """None unless the column holds three or more numbers, and nothing else."""
    codes, values = pd.factorize(column)
    numbers = [spelling.number(str(each)) for each in values]
    return None if None in numbers or len(values) < 3 else np.array(numbers)[codes]


def coded(column: pd.Series, as_groups: bool = False) -> np.ndarray:
    numbers = None if as_groups else quantities(column)
    if numbers is None:
        return indicators(pd.factorize(column)[0])[:, 1:]
    return ((numbers - numbers.mean()) / (numbers.std() or 1))[:, None]
