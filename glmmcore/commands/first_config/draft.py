"""A `Draft`: one reading of the user's files, which is revised until the checks raise no new doubt."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Literal, Self

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.manova import Manova, PillaiTest, indicators, sqrt_shares
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import first_rows, group_codes
from glmmcore.commands.first_config.columns import is_constant_within, is_quantity, known_values
from glmmcore.reading.text.values import numbers_of

SAME_DONOR_ALPHA = 0.01  # the p-value below which samples are alike enough in composition to be one donor's


@dataclass(frozen=True)
class Draft:
    """The role of each column, with the data as they are under those roles."""

    frame: pd.DataFrame  # the inputs, less any filtered rows, with any columns that `name_pattern` makes
    donor: str
    sample: list[str]  # the columns that tell a donor's samples apart
    cell_type: str | None = None
    count: str | None = None
    other_cell_types: Sequence[str] = ()  # further columns of labels
    cell_types: Sequence[str] = ()  # a wide table's columns of counts
    name_pattern: str | None = None
    donor_qualifiers: Sequence[str] = ()  # the columns that tell apart the donors of one id
    parents: Mapping[str, str] = field(default_factory=dict)
    filters: Sequence[Config] = ()
    question: str | None = None  # the covariate of interest, if there was a choice of it
    adjusted_for: Sequence[str] = ()  # covariates that were added because of a doubt
    batches: Sequence[str] = ()  # batches that were added because of a doubt
    left_off: Mapping[str, str] = field(default_factory=dict)  # columns that are no covariate, and why
    panels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # a column's values that are panels
    embedding: str | None = None  # its name for the user, if neighbourhoods are tested in place of labels
    is_pseudobulk: bool = False  # a row has the genes' counts of all of a sample's cells of one type

    @property
    def donor_columns(self) -> list[str]:
        """The columns that together identify a donor."""
        return [self.donor, *self.donor_qualifiers]

    @property
    def id_columns(self) -> list[str]:
        """The columns that together identify a sample, the donor's among them."""
        return [*self.donor_columns, *self.sample]

    @property
    def reserved(self) -> set[str | None]:
        """The columns that can be neither a covariate nor a batch."""
        return {self.donor, self.cell_type, self.count, *self.other_cell_types, *self.cell_types}

    def is_sample_level(self, name: str) -> bool:
        """Whether the column has at most one value in each sample."""
        return is_constant_within(self.frame, self.id_columns, name)

    def with_filter(self, column: str, action: Literal["keep", "drop"], values: Sequence[str]) -> Self:
        """The draft with one more filter, which is applied to its frame too."""
        frame = self.frame[self.frame[column].isin(values) == (action == "keep")]
        frame = frame.assign(**{column: frame[column].cat.remove_unused_categories()})
        return replace(self, frame=frame, filters=[*self.filters, {"column": column, action: list(values)}])

    def wide_counts(self) -> pd.DataFrame:
        """A wide table's columns of counts, as numbers."""
        return pd.DataFrame({name: numbers_of(self.frame[name].values) for name in self.cell_types})

    def test_composition(self, column: pd.Series, adjusting_for: pd.Series) -> PillaiTest:
        """The MANOVA test of whether samples that share a value of the column are alike in composition.

        `adjusting_for` is a factor whose effect is removed first. Both have a value for each row of `frame`.
        Without cell types there is no test, and the p-value is 1.
        """
        frame = self.frame
        samples = group_codes(frame, self.id_columns)
        if self.cell_types:
            counts = self.wide_counts().groupby(samples).sum()
        elif self.cell_type:
            n_cells = numbers_of(frame[self.count].values) if self.count else np.ones(len(frame))
            labels = pd.factorize(frame[self.cell_type])[0]
            counts = pd.Series(n_cells).groupby([samples, labels]).sum().unstack(fill_value=0)
        else:
            return PillaiTest()
        one_row_a_sample = first_rows(samples)
        design = indicators(pd.factorize(adjusting_for)[0][one_row_a_sample])
        manova = Manova(sqrt_shares(np.abs(counts.to_numpy())), design)
        return manova.test_factor(pd.factorize(column)[0][one_row_a_sample])

    def lineage_columns(self) -> list[str]:
        """Columns that sort the cell types into ever fewer groups, each inside the next; coarsest first."""
        if self.cell_type is None or self.parents or self.cell_types:
            return []
        frame = self.frame[self.frame[self.cell_type].notna()]
        names = [
            name for name in frame.select_dtypes("category") if name not in (*self.id_columns, self.count)
        ]
        n_values = {name: frame[name].nunique() for name in names}
        lineages: list[str] = []
        finer = self.cell_type
        for name in sorted(names, key=lambda name: (-n_values[name], name not in self.other_cell_types)):
            if (
                1 < n_values[name] < n_values[finer]
                and not is_quantity(frame[name])
                and frame[name].isin(known_values(frame[name])).all()
                and is_constant_within(frame, [finer], name)
                and not is_constant_within(frame, self.id_columns, name)
            ):
                lineages.insert(0, name)
                finer = name
        return lineages
