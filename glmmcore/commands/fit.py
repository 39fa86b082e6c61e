"""`glmmcore fit`: one model, from a table as a spreadsheet saved it."""

import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcore
from glmmcore.abundance.prepare import columns
from glmmcore.abundance.prepare.covariates import guess_type
from glmmcore.abundance.prepare.outliers import far_values
from glmmcore.errors import DataError, DataWarning, warn
from glmmcore.files import check_replaceable, write_csv
from glmmcore.formula.parsing import parse
from glmmcore.reading.formats.tables import read_table, warn_of_totals
from glmmcore.reading.text import spelling
from glmmcore.reading.text.values import fold, whole_numbers_alike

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
    if output is not None and Path(output).resolve() == Path(table).resolve():
        raise DataError(f"--output would overwrite the table {table}. Give another name.")
    if output is not None:
        check_replaceable(output, HEADER)
    model = parse(formula)
    predictors, needed = model.predictors + model.slope_columns, [*model.columns, *filter(None, [weights])]
    read = warn_of_totals(read_table({"path": table, **table_options}, list(dict.fromkeys(needed))), table)
    for note in read.notes:
        print(f"Note: {note}", file=sys.stderr)
    for warning in read.warnings:
        warn(warning, DataWarning, "table")
    frame = pd.DataFrame({name: whole_numbers_alike(column.values) for name, column in read.frame.items()})
    frame.index += 1  # for messages that name a row
    clusters = frame[model.grouping_columns[0]] if model.bars else frame.index.to_series()
    data = {}
    for name, column in frame.items():
        only_groups = name in model.grouping_columns and name not in predictors
        declared = re.search(rf"\b(C|factor)\(\s*`?{re.escape(name)}`?\s*[,)]", formula)
        data[name] = _typed(column, clusters, list(missing), as_text=only_groups or bool(declared))
        if name in predictors and isinstance(data[name], np.ndarray):
            for warning in far_values(name, data[name], clusters, "give it to --missing"):
                warn(warning, DataWarning, "table")
    result = glmmcore.fit(
        formula,
        pd.DataFrame(data, frame.index),
        family,
        method,
        link=link,
        weights=weights,
        allow_aliased=allow_aliased,
    )
    summary = result.summary(se=se)
    if output is not None:
        write_csv(output, result.table(se=se).rename_axis("term").reset_index())
    print(summary)


def _typed(
    column: pd.Series, clusters: pd.Series, missing: list[str], as_text: bool
) -> pd.Series | np.ndarray:
    """Numbers wherever most values look so: a stray `>90` is refused, and never makes a factor."""
    unknown: list = columns.unknown_values(column, missing)
    if not as_text:
        unknown += columns.not_numbers(column, unknown)
    column = column.mask(column.isin(unknown))
    if not columns.is_text(column):
        return column
    column = column.cat.remove_unused_categories()
    levels = columns.values_of(column)
    if not as_text and levels and set(map(fold, levels)) <= {"true", "false"}:
        return (
            column.astype(object).map(lambda each: fold(each) == "true", na_action="ignore").astype("boolean")
        )
    if not as_text and guess_type(column) == "numeric":
        remedy = f"Correct it, give it to --missing, or write C({column.name}) for categories."
        return columns.as_numbers(column, clusters, remedy)
    for warning in spelling.spelling_warnings(
        str(column.name), levels, "correct the table", "give it to --missing"
    ):
        warn(warning, DataWarning, "table")
    return column
