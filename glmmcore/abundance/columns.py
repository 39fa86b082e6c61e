"""The columns of an analysis's tables, and their types. docs/outputs.md says what each holds."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

# The columns that every table of tested effects has.
TEST_COLUMNS = ("estimate", "se", "df", "lower", "upper", "p_value", "q_value", "reason")

# Of each table that an `Analysis` stores, by the name of its field. A new column goes last, since an older
# folder is taken to lack only the last ones.
COLUMNS = {
    "estimates": [
        *("outcome", "term", "estimate", "se", "df", "lower", "upper", "p_value", "q_value"),
        *("se_empirical", "se_corrected", "se_normal", "reason"),
    ],
    "tests": [
        *("outcome", "term", "test", "statistic", "df", "df_denominator", "p_value", "q_value", "reason"),
        "p_straight",
    ],
    "effects": ["outcome", "donor", "effect", "se"],
    "influence": ["outcome", "term", "donor", "change", "without"],
    "curves": ["outcome", "covariate", "at", "estimate", "lower", "upper", "level"],
    "fold_changes": ["outcome", "term", *TEST_COLUMNS],
    "groups": ["outcome", "covariate", "level", "donors", "samples", "observed", "share", "lower", "upper"],
    "pairs": ["outcome", "covariate", "level", "against", *TEST_COLUMNS],
    "without_donor": ["donor", "outcome", "term", "table", "estimate", "p_value", "q_value"],
    "overall": ["covariate", "within", "statistic", "p_value", "reason"],
    # What `comparisons` is made from. `comparison` is a position in `question`, effects are in the model's
    # units, `codes` are those of the reasons, and `made_room_for` is a JSON list of the siblings whose
    # change may explain a node's.
    "comparison_rows": [
        *("outcome", "comparison", "subgroup", "share_reference", "share", *TEST_COLUMNS),
        *("p_heterogeneity", "codes", "made_room_for"),
    ],
    # Their fold changes. `centre` is the effect on the log share that the unchanged types have in common.
    "comparison_folds": ["outcome", "comparison", *TEST_COLUMNS, "centre", "codes"],
}

# Of the tables that are made on demand: `comparisons`, `counts`, and those of the neighbourhoods.
COMPARISON_COLUMNS = [
    *("comparison", "subgroup", "outcome", "parent", "share_reference", "share"),
    *("odds_ratio", "lower", "upper", "p_value", "q_value", "p_heterogeneity", "reason"),
]
COUNT_COLUMNS = ["donor", "sample", "outcome", "cells", "total", "share"]  # and then the covariates
STATE_COLUMNS = {
    "neighbourhoods": ["neighbourhood", "cells", "label", "region", "term", *TEST_COLUMNS],
    "regions": [
        *("region", "term", "cells", "labels", "estimate", "q_value"),
        *("donors", "top_donor", "top_donor_share", "driven_by", "markers"),
    ],
    "cell_effects": ["cell", "term", "estimate", "q_value", "region"],
}

# The types of the stored tables' columns. Any other column is of floats.
_TEXT_COLUMNS = [
    *("outcome", "term", "test", "donor", "covariate", "reason", "level", "against", "table", "within"),
    *("subgroup", "codes", "made_room_for"),
]
_INTEGER_COLUMNS = ["donors", "samples", "comparison"]
DTYPES = dict.fromkeys(_TEXT_COLUMNS, "str") | dict.fromkeys(_INTEGER_COLUMNS, "int64")

# For the column `table` of `without_donor`: from its value in a cell type's row to that in a lineage's.
LINEAGE_TABLES = {
    "estimates": "lineages",
    "tests": "lineages",
    "pairs": "lineage_pairs",
    "comparisons": "lineage_comparisons",
}


def as_table(columns: Mapping[str, Any] | pd.DataFrame, name: str) -> pd.DataFrame:
    """The table of that name, with its columns' order and types. A number that is not given is NaN."""
    table = pd.DataFrame(columns).reset_index(drop=True).reindex(columns=COLUMNS[name])
    return table.astype({column: DTYPES.get(column, float) for column in table})
