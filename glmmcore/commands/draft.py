"""One reading of a user's files, which `init` revises until the checks have nothing more to ask."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.likeness import Manova, PillaiTest, indicators, sqrt_shares
from glmmcore.abundance.config import Config
from glmmcore.abundance.study import group_codes
from glmmcore.reading.text import spelling, vocabulary
from glmmcore.reading.text.spelling import counted
from glmmcore.reading.text.values import listed, numbers_of
from glmmcore.values import R_MISSING_SPELLINGS

MOST_LEVELS = 10  # of a column of groups


@dataclass(frozen=True)
class Draft:
    frame: pd.DataFrame  # the survey's, less the rows that do not count, and with what the pattern makes
    donor: str
    sample: list[str]
    cell_type: str | None = None
    count: str | None = None
    other_cell_types: Sequence[str] = ()
    cell_types: Sequence[str] = ()  # of a wide table
    name_pattern: str | None = None
    donor_with: Sequence[str] = ()  # columns that tell apart the donors of one id
    parents: Mapping[str, str] = field(default_factory=dict)
    filters: Sequence[Config] = ()
    question: str | None = None
    allowed_for: Sequence[str] = ()
    batches: Sequence[str] = ()
    left_off: Mapping[str, str] = field(default_factory=dict)  # columns that are no covariate, and why
    panels: Mapping[str, Sequence[str]] = field(default_factory=dict)  # values with cell types of their own
    embedding: str | None = None  # in words, where it is tested in place of labels
    is_of_sums: bool = False  # a row has the genes' counts of all of a sample's cells of one type

    @property
    def donors(self) -> list[str]:
        return [self.donor, *self.donor_with]

    @property
    def unit(self) -> list[str]:
        return [*self.donors, *self.sample]

    @property
    def taken(self) -> set[str | None]:
        """The columns that can be neither a covariate nor a batch."""
        return {self.donor, self.cell_type, self.count, *self.other_cell_types, *self.cell_types}

    def filtered(self, column: str, key: str, values: Sequence[str]) -> Self:
        """`key` is keep or drop."""
        frame = self.frame[self.frame[column].isin(values) == (key == "keep")]
        frame = frame.assign(**{column: frame[column].cat.remove_unused_categories()})
        return replace(self, frame=frame, filters=[*self.filters, {"column": column, key: list(values)}])

    def likeness(self, column: pd.Series, beside: pd.Series) -> PillaiTest:
        """How alike in composition the samples of one value are, once another column is allowed for."""
        frame = self.frame
        samples = group_codes(frame, self.unit)
        if self.cell_types:
            numbers = pd.DataFrame({name: numbers_of(frame[name].values) for name in self.cell_types})
            counts = numbers.groupby(samples).sum()
        elif self.cell_type:
            cells = pd.Series(numbers_of(frame[self.count].values) if self.count else np.ones(len(frame)))
            counts = (
                cells.groupby([samples, pd.factorize(frame[self.cell_type])[0]]).sum().unstack(fill_value=0)
            )
        else:
            return PillaiTest()
        own, other = (
            pd.factorize(each)[0][np.unique(samples, return_index=True)[1]] for each in (column, beside)
        )
        return Manova(sqrt_shares(np.abs(counts.to_numpy())), indicators(other)).test_factor(own)


def is_constant(frame: pd.DataFrame, unit: Sequence[str], name: str) -> bool:
    """Whether the column has one value, or none, in each sample."""
    groups, codes = group_codes(frame, list(unit)), pd.factorize(frame[name])[0]
    one_of_each = np.full(groups.max() + 1, -1)
    one_of_each[groups[codes >= 0]] = codes[codes >= 0]
    return bool(((one_of_each[groups] == codes) | (codes < 0) | frame[unit[0]].isna()).all())


def is_condition(column: pd.Series) -> bool:
    """Whether it has a few groups, with a control among them, such as a `type` of control or treated."""
    levels = list(column.cat.categories)
    return (
        not vocabulary.is_called(str(column.name), vocabulary.CELL_TYPE[:3])
        and len(levels) <= MOST_LEVELS
        and bool(vocabulary.control_levels(levels, surely=True))
        and vocabulary.likeness_to_cell_types(levels) <= 0
    )


def coarser_labels(draft: Draft) -> list[str]:
    """Columns that sort the cell types into ever fewer groups, each inside the next; the coarsest first."""
    if draft.cell_type is None or draft.parents or draft.cell_types:
        return []
    frame, levels = draft.frame[draft.frame[draft.cell_type].notna()], [draft.cell_type]
    names = [name for name in frame.select_dtypes("category") if name not in (*draft.unit, draft.count)]
    sizes = {name: frame[name].nunique() for name in names}
    for name in sorted(names, key=lambda name: (-sizes[name], name not in draft.other_cell_types)):
        if (
            1 < sizes[name] < sizes[levels[0]]
            and not is_quantity(frame[name])
            and frame[name].isin(known_values(frame[name])).all()
            and is_constant(frame, [levels[0]], name)
            and not is_constant(frame, draft.unit, name)
        ):
            levels.insert(0, name)
    return levels[:-1]


def unknown_spellings(frame: pd.DataFrame, names: list[str]) -> list[str]:
    """The values that can only mean "not known". `None` may be a treatment, so it is not among them."""
    values = {
        value
        for _, column in frame[names].select_dtypes("category").items()
        for value in column.cat.categories
    }
    return sorted(value for value in values if value.casefold() in spelling.LOOKS_MISSING - {"none"})


def known_values(column: pd.Series) -> list[str]:
    unknown = [*unknown_spellings(column.to_frame(), [str(column.name)]), *R_MISSING_SPELLINGS]
    return [each for each in column.cat.remove_unused_categories().cat.categories if each not in unknown]


def is_quantity(column: pd.Series) -> bool:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return True
    values = known_values(column)
    return len(values) > 2 and all(spelling.number(each) is not None for each in values)


def examples(column: pd.Series, as_range: bool = False) -> str:
    if not isinstance(column.dtype, pd.CategoricalDtype):
        return f"{column.min():g} to {column.max():g}"
    values = known_values(column)
    return (
        f"{values[0]} to {values[-1]}"
        if as_range
        else f"{counted(len(values), 'value')}: {listed(values, 4)}"
    )


def by_name(frame: pd.DataFrame, names: Sequence[str]) -> dict[str, str]:
    """Columns to choose from, each shown with some of its values."""
    return {f"{name!r} ({examples(frame[name])})": name for name in names}
