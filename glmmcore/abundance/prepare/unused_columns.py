"""Keeps the samples' columns that the config does not use, to be tried as confounders of each finding."""

from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.abundance.checks.libraries import Libraries
from glmmcore.abundance.checks.unused import MOST_CODES
from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare import columns
from glmmcore.abundance.study import DONOR, SAMPLE, Study, first_rows, group_codes
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import recode


def with_unused_columns(study: Study, libraries: Libraries, settings: Config) -> Study:
    """The study with a row for each sample in `unused`: its ids, and the unused columns that describe it."""
    ids = pd.DataFrame({DONOR: libraries.donors})
    if study.names["sample"]:
        ids[SAMPLE] = libraries.samples
    sample_of_library = group_codes(ids, list(ids))
    samples = ids.iloc[first_rows(sample_of_library)].reset_index(drop=True)

    unused = {}
    for name, column in libraries.unused.items():
        library_codes = column.array.codes  # −1 where a library was not looked at
        sample_codes = np.full(len(samples), -1)
        np.maximum.at(sample_codes, sample_of_library, library_codes)
        # A column that differs between one sample's libraries is of no use, since those are pooled by now.
        is_of_samples = ((sample_codes[sample_of_library] == library_codes) | (library_codes < 0)).all()
        if is_of_samples and np.ptp(sample_codes) > 0:
            values = recode(sample_codes, [text or None for text in column.array.categories.tolist()])
            unused[str(name)] = _as_covariate(pd.Series(values), settings["missing"])
    return replace(study, unused=pd.concat([samples, pd.DataFrame(unused)], axis=1))


def _as_covariate(column: pd.Series, missing: list[str]) -> pd.Series:
    """The column with its unknown values missing: as floats if it has many numbers, and else as levels."""
    unknown: list = columns.unknown_values(column, missing)
    unknown += columns.missing_among_numbers(column, unknown)
    if unknown:
        column = column.cat.remove_categories(unknown)
    numbers = [spelling.number(text) for text in column.array.categories.tolist()]
    if None in numbers or len(numbers) <= MOST_CODES:
        return column
    return pd.Series(np.array([*numbers, np.nan])[column.array.codes])
