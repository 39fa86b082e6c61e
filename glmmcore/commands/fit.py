"""`glmmcore fit`: one model, from a table as a spreadsheet saved it."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcore
from glmmcore.abundance.checks.levels import check_spelling
from glmmcore.abundance.checks.outliers import check_outliers
from glmmcore.abundance.checks.severity import triage
from glmmcore.abundance.prepare import columns
from glmmcore.abundance.prepare.covariates import guess_type
from glmmcore.abundance.study import Doubt
from glmmcore.errors import DataError, DataWarning, warn
from glmmcore.files import check_replaceable, write_csv
from glmmcore.formula.parsing import parse
from glmmcore.reading.formats.tables import read_table, warn_of_totals
from glmmcore.reading.text.values import fold, strip_decimal_zeros

HEADER = b"term,estimate,se,df,lower,upper,p_value\n"  # of the table that --output writes


def fit(
    table: str,
    formula: str,
    family: str,
    method: str,
    se: str,
    missing: Sequence[str],
    output: str | None,
    link: str | None,
    weights: str | None,
    allow_aliased: bool,
    **table_options: str | None,
) -> None:
    """Fit the formula to the table and print its summary. The arguments are the command's options."""
    if output is not None:
        if Path(output).resolve() == Path(table).resolve():
            raise DataError(f"--output would overwrite the table {table}. Give another name.")
        check_replaceable(output, HEADER)
    data = _model_data(table, table_options, formula, weights, list(missing))
    result = glmmcore.fit(
        formula, data, family, method, link=link, weights=weights, allow_aliased=allow_aliased
    )
    summary = result.summary(se=se)
    if output is not None:
        write_csv(output, result.table(se=se).rename_axis("term").reset_index())
    print(summary)


def _model_data(
    path: str, options: dict[str, str | None], formula: str, weights: str | None, missing: list[str]
) -> pd.DataFrame:
    """The columns that the model needs, each as numbers, booleans or a factor."""
    model = parse(formula)
    predictors = model.predictors + model.slope_columns
    needed = [*model.columns, weights] if weights else list(model.columns)
    table = warn_of_totals(read_table({"path": path, **options}, list(dict.fromkeys(needed))), path)
    _show_messages(table.notes, table.warnings)
    frame = pd.DataFrame({name: strip_decimal_zeros(column.values) for name, column in table.frame.items()})
    frame.index += 1  # for messages that name a row
    # Messages name a row by its cluster, if the model has any.
    row_names = frame[model.grouping_columns[0]] if model.bars else frame.index.to_series()

    data = {}
    for name, column in frame.items():
        only_groups = name in model.grouping_columns and name not in predictors
        is_declared_factor = re.search(rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]", formula)
        data[name] = _typed(column, row_names, missing, is_factor=only_groups or bool(is_declared_factor))
        _show_messages(*triage(_check_column(name, data[name], row_names, name in predictors)))
    return pd.DataFrame(data, frame.index)


def _typed(
    column: pd.Series, row_names: pd.Series, missing: list[str], is_factor: bool
) -> pd.Series | np.ndarray:
    """The column as booleans, numbers or a factor, with its unknown values missing.

    Unless `is_factor`, it is taken as numbers if at least half of its distinct values look so. A stray `>90`
    is then refused, and never makes a factor.
    """
    unknown: list = columns.unknown_values(column, missing)
    if not is_factor:
        unknown += columns.missing_among_numbers(column, unknown)
    column = column.mask(column.isin(unknown))
    if not columns.is_text(column):
        return column
    column = column.cat.remove_unused_categories()
    if is_factor:
        return column
    levels = columns.values_of(column)
    if levels and set(map(fold, levels)) <= {"true", "false"}:
        is_true = column.astype(object).map(lambda value: fold(value) == "true", na_action="ignore")
        return is_true.astype("boolean")
    if guess_type(column) == "numeric":
        remedy = f"Correct it, give it to --missing, or write C({column.name}) for categories."
        return columns.as_numbers(column, row_names, remedy)
    return column


def _check_column(
    name: str, column: pd.Series | np.ndarray, row_names: pd.Series, is_predictor: bool
) -> list[Doubt]:
    """Doubts about the outliers of a predictor whose text was read as numbers, or a factor's spelling."""
    if isinstance(column, np.ndarray):
        return check_outliers(name, column, row_names, "give it to --missing") if is_predictor else []
    if columns.is_text(column):
        return check_spelling(name, columns.values_of(column), "correct the table", "give it to --missing")
    return []


def _show_messages(notes: Sequence[str], warnings: Sequence[str]) -> None:
    for note in notes:
        print(f"Note: {note}", file=sys.stderr)
    for warning in warnings:
        warn(warning, DataWarning, "table")
