"""The columns of an analysis's tables."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

TESTED = ("estimate", "se", "df", "lower", "upper", "p_value", "q_value", "reason")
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
    "fold_changes": ["outcome", "term", *TESTED],
    "groups": ["outcome", "covariate", "level", "donors", "samples", "observed", "share", "lower", "upper"],
    "pairs": ["outcome", "covariate", "level", "against", *TESTED],
    "without_donor": ["donor", "outcome", "term", "table", "estimate", "p_value", "q_value"],
    "overall": ["covariate", "within", "statistic", "p_value", "reason"],
    # What `comparisons` is made from. `comparison` is a position in `question`, effects are in the model's
    # units, `codes` are those of the reasons, and `made_room_for` is a JSON list of nodes.
    "comparison_rows": [
        *("outcome", "comparison", "subgroup", "share_reference", "share", *TESTED),
        *("p_heterogeneity", "codes", "made_room_for"),
    ],
    # Their fold changes. `centre` is the typical type's own effect on its log share.
    "comparison_folds": ["outcome", "comparison", *TESTED, "centre", "codes"],
}
COMPARISON_COLUMNS = [
    *("comparison", "subgroup", "outcome", "parent", "share_reference", "share"),
    *("odds_ratio", "lower", "upper", "p_value", "q_value", "p_heterogeneity", "reason"),
]
COUNT_COLUMNS = ["donor", "sample", "outcome", "cells", "total", "share"]  # and then the covariates
STATE_COLUMNS = {
    "neighbourhoods": ["neighbourhood", "cells", "label", "region", "term", *TESTED],
    "regions": [
        *("region", "term", "cells", "labels", "estimate", "q_value"),
        *("donors", "top_donor", "top_donor_share", "driven_by", "markers"),
    ],
    "cell_effects": ["cell", "term", "estimate", "q_value", "region"],
}
TYPES = dict.fromkeys(
    ("outcome", "term", "test", "donor", "covariate", "reason", "level", "against", "table", "within"), "str"
)
TYPES |= dict.fromkeys(("subgroup", "codes", "made_room_for"), "str")
TYPES |= dict.fromkeys(("donors", "samples", "comparison"), "int64")
# The `table` of a lineage's refit, by that of a type's.
OF_LINEAGES = {
    "estimates": "lineages",
    "tests": "lineages",
    "pairs": "lineage_pairs",
    "comparisons": "lineage_comparisons",
}


def as_table(columns: Mapping[str, Any] | pd.DataFrame, name: str) -> pd.DataFrame:
    """The table of that name, with its columns' order and types. A number that is not given is NaN."""
    table = pd.DataFrame(columns).reset_index(drop=True).reindex(columns=COLUMNS[name])
    return table.astype({column: TYPES.get(column, float) for column in table})
