"""Checks that enough of the study is kept, and that no sample lost only some cells to unknown values."""

import numpy as np
import pandas as pd

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.study import COUNT, DONOR, SAMPLE, Doubt, unit_columns
from glmmcore.reading.text.values import listed


def check_partly_known(
    cells: pd.DataFrame, samples: np.ndarray, column: pd.Series, unknown_values: list
) -> list[Doubt]:
    """A doubt if a column is known for only some of a sample's cells. `samples` has each row's code.

    Losing part of a sample changes its shares, as when a sheet has a donor's age on one row only.
    """
    is_unknown = (column.isna() | column.isin(unknown_values)).to_numpy()
    has_unknown = np.bincount(samples, cells[COUNT] * is_unknown) > 0
    has_known = np.bincount(samples, cells[COUNT] * ~is_unknown) > 0
    is_partly_known = has_unknown & has_known
    if not is_partly_known.any():
        return []
    name = str(column.name)
    unit = "sample" if SAMPLE in cells else "donor"
    donors = cells.loc[is_partly_known[samples], DONOR].unique()
    evidence = f"{name!r} is known for only some cells of the same {unit}, in {listed(donors, 5)}."
    advice = (
        "The other cells were left out, which distorts the shares if they are of particular types. Fill in "
        "the gaps if you can."
    )
    return [Doubt(kinds.PARTLY_KNOWN, name, evidence, advice)]


def check_enough_donors(kept: pd.DataFrame, donor_column: str, exclusion_notes: list[str]) -> list[Doubt]:
    """A doubt if fewer than two donors are kept. Its advice is the `exclusion_notes`, if there are any."""
    n_donors = kept[DONOR].nunique()
    if n_donors >= 2:
        return []
    evidence = f"The analysis needs at least 2 donors, and has {n_donors}."
    advice = " ".join(exclusion_notes) or f"Is {donor_column!r} the donor column?"
    return [Doubt(kinds.TOO_FEW_DONORS, donor_column, evidence, advice)]


def check_samples_are_not_cells(kept: pd.DataFrame, sample_column: str) -> list[Doubt]:
    """A doubt if every sample has a single cell."""
    if kept.groupby(unit_columns(kept), observed=True)[COUNT].sum().max() != 1:
        return []
    evidence = f"Every value of {sample_column!r} has a single cell."
    advice = (
        "Is it a column of cell barcodes? If each row is a sample, with a column for each type, set "
        "`cell_types` in place of `cell_type`."
    )
    return [Doubt(kinds.ONE_CELL_A_SAMPLE, sample_column, evidence, advice)]
