"""The paper's 16 coverage tables, and how a run compares with them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from glmmcore.files import PIPELINE
from glmmcore.simulation.settings import PAPER_COEFFICIENTS, Setting

PRINTED_REPLICATES = 1000  # behind each printed figure
PRINT_ROUNDING = 0.005  # the paper prints two decimals
# The rows of a printed table, each with its parameter and its kind of standard error.
ROWS = {
    "intercept": ("intercept", "normal"),
    "between": ("between", "normal"),
    "within": ("within", "normal"),
    "dispersion": ("dispersion", "normal"),
    "variance_empirical": ("variance", "empirical"),
    "variance_corrected": ("variance", "corrected"),
    "variance_normal": ("variance", "normal"),
}


def printed_tables() -> pd.DataFrame:
    """The paper's coverage and mean length, with a row for each table, g, m_L and interval."""
    return pd.read_csv(PIPELINE / "workflow/resources/coverage_tables.csv", dtype={"table": str})


def table_names(grid: Sequence[Setting]) -> list[str]:
    """For each setting, the paper's number for its table, or D1, D2, ... for a design of the user's."""
    # A table has all sizes of one model, so its key is a setting with g and m_L at 0.
    names = {}
    for row in printed_tables().drop_duplicates("table").fillna({"dispersion": 1.0}).itertuples():
        model = Setting(
            family=row.family,
            coefficients=PAPER_COEFFICIENTS[row.family],
            trials=5 if row.family == "binomial" else 1,
            group_share=0.0,
            size_spread=0.0,
            effects=row.random_effects.replace("gaussian", "normal"),
            variance=row.sigma2_alpha,
            dispersion=row.dispersion,
            g=0,
            m_L=0,
        )
        names[model] = row.table
    models = [replace(setting, g=0, m_L=0) for setting in grid]
    user_models = dict.fromkeys(model for model in models if model not in names)
    names |= {model: f"D{number}" for number, model in enumerate(user_models, 1)}
    return [names[model] for model in models]


def compare_with_paper(coverage: pd.DataFrame) -> pd.DataFrame:
    """The entries of the paper's layout, with its figures where it prints them, and whether each `agrees`.

    An entry agrees if its coverage is within three standard errors of the difference, and its length within
    8%, each with 0.005 more for the print's rounding.
    """
    layout = pd.DataFrame(
        [(interval, parameter, se_type) for interval, (parameter, se_type) in ROWS.items()],
        columns=["interval", "parameter", "se"],
    )
    paper = printed_tables().rename(columns={"coverage": "printed_coverage", "length": "printed_length"})
    paper = paper[["table", "g", "m_L", "interval", "printed_coverage", "printed_length", "known_mismatch"]]
    entries = coverage.merge(layout).merge(paper, how="left")

    printed_coverage = entries["printed_coverage"]
    printed_length = entries["printed_length"]
    printed_variance = printed_coverage * (1 - printed_coverage) / PRINTED_REPLICATES
    difference_se = np.sqrt(entries["coverage_mcse"] ** 2 + printed_variance)
    coverage_agrees = (entries["coverage"] - printed_coverage).abs() <= 3 * difference_se + PRINT_ROUNDING
    length_agrees = (entries["length"] - printed_length).abs() <= 0.08 * printed_length + PRINT_ROUNDING
    agrees = (coverage_agrees & length_agrees).astype("boolean").mask(printed_coverage.isna())
    return entries.assign(agrees=agrees).drop(columns=["parameter", "se", "median_length"])
