"""The paper's 16 coverage tables, and how a run compares with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.files import PIPELINE
from glmmcore.simulation.settings import PAPER_COEFFICIENTS, Setting

PRINTED_REPLICATES = 1000
# The rows of a printed table: the parameter, and the kind of standard error.
ROWS = {
    "intercept": ("intercept", "normal"),
    "between": ("between", "normal"),
    "within": ("within", "normal"),
    "dispersion": ("dispersion", "normal"),
    "variance_empirical": ("variance", "empirical"),
    "variance_corrected": ("variance", "corrected"),
    "variance_normal": ("variance", "normal"),
}


def printed() -> pd.DataFrame:
    return pd.read_csv(PIPELINE / "workflow/resources/coverage_tables.csv", dtype={"table": str})


def table_names(grid: Sequence[Setting]) -> list[str]:
    """For each setting, the paper's number for its table, or D1, D2, ... for a design of the user's."""
    names = {}
    for row in printed().drop_duplicates("table").fillna({"dispersion": 1.0}).itertuples():
        model = (row.family, PAPER_COEFFICIENTS[row.family], 5 if row.family == "binomial" else 1, 0.0, 0.0)
        effects = row.random_effects.replace("gaussian", "normal")
        names[Setting(*model, effects, row.sigma2_alpha, row.dispersion, 0, 0)] = row.table
    designs = [replace(setting, g=0, m_L=0) for setting in grid]
    others = dict.fromkeys(design for design in designs if design not in names)
    names |= {design: f"D{number}" for number, design in enumerate(others, 1)}
    return [names[design] for design in designs]


def beside_print(coverage: pd.DataFrame) -> pd.DataFrame:
    """The cells of the paper's layout, with the printed figures where it has them.

    A cell agrees if its coverage is within three standard errors of the difference, and its length within 8%,
    each with 0.005 more for the print's rounding.
    """
    layout = pd.DataFrame(
        [(name, *row) for name, row in ROWS.items()], columns=["interval", "parameter", "se"]
    )
    theirs = printed().rename(columns={"coverage": "printed_coverage", "length": "printed_length"})
    keys = ["table", "g", "m_L", "interval"]
    cells = coverage.merge(layout).merge(
        theirs[[*keys, "printed_coverage", "printed_length", "known_mismatch"]], how="left"
    )
    share = cells["printed_coverage"]
    error = np.sqrt(cells["coverage_mcse"] ** 2 + share * (1 - share) / PRINTED_REPLICATES)
    agrees = (cells["coverage"] - share).abs() <= 3 * error + 0.005
    agrees &= (cells["length"] - cells["printed_length"]).abs() <= 0.08 * cells["printed_length"] + 0.005
    return cells.assign(agrees=agrees.astype("boolean").mask(share.isna())).drop(
        columns=["parameter", "se", "median_length"]
    )
