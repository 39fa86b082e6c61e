"""Fitting every outcome of a study in one job, and adjusting for their number."""

from collections import defaultdict
from functools import partial

import numpy as np
import pandas as pd

from glmmcore.abundance.analysis import COLUMNS, TEXT_COLUMNS, Analysis
from glmmcore.abundance.config import Config
from glmmcore.abundance.config.settings import MANY_OUTCOMES
from glmmcore.abundance.curves import Curves
from glmmcore.abundance.design import Design
from glmmcore.abundance.model import Model
from glmmcore.abundance.outcomes import resolve_outcomes
from glmmcore.abundance.results import Contrasts, Row, outcome_rows
from glmmcore.abundance.study import Study
from glmmcore.errors import ConfigError, nearest
from glmmcore.parallel import in_processes


def fit_outcomes(study: Study, settings: Config, threads: int | None = None) -> Analysis:
    """A job's `threads` go to its outcomes where it has many, and else to each fit. None never forks."""
    outcomes = resolve_outcomes(study, settings["outcomes"])
    design = Design(study, settings["interactions"])
    design.check()
    processes = threads if threads and len(outcomes) >= MANY_OUTCOMES else 1
    model = Model(design, threads if processes == 1 else 1)
    _check_names(model, settings["contrasts"])
    rows: dict[str, list[Row]] = defaultdict(list)
    curves = Curves(model)
    for each in in_processes(
        partial(outcome_rows, model, curves, settings["contrasts"]), outcomes, processes
    ):
        for name, more in each.items():
            rows[name] += more
    tables = {name: _table(rows[name], columns) for name, columns in COLUMNS.items()}
    for table in (tables["estimates"], tables["tests"]):
        table["q_value"] = table.groupby("term")["p_value"].transform(benjamini_hochberg)
    return Analysis(study, outcomes, settings["interactions"], settings["contrasts"], **tables)


def benjamini_hochberg(p_values: pd.Series) -> pd.Series:
    """q-values over the tests that were made: a missing p-value is not counted, and stays missing."""
    descending = p_values.dropna().sort_values(ascending=False)
    adjusted = descending * len(descending) / np.arange(len(descending), 0, -1)
    return adjusted.cummin().reindex(p_values.index)


def _table(rows: list[Row], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        {
            column: pd.Series([row.get(column, "") for row in rows], dtype=str)
            if column in TEXT_COLUMNS
            else pd.Series([row.get(column) for row in rows], dtype=float)
            for column in columns
        }
    )


def _check_names(model: Model, contrasts: Contrasts) -> None:
    names = [*model.names.values(), *contrasts]
    for name in names:
        if names.count(name) > 1:
            raise ConfigError(
                f"Two terms or contrasts would be called {name!r}. Rename a column or contrast."
            )
    terms = [term.name for term in model.design.terms]
    for name, weights in contrasts.items():
        for term in weights:
            if term not in terms:
                raise ConfigError(
                    f"The contrast {name!r} names {term!r}, which is not a term (a reference level "
                    f"has none). Nearest: {nearest(term, terms)}."
                )
