"""The tables of release 0.3 for simulated studies, which every later release must give again.

To record a new design, run this file as a script with that release first on the path.
"""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from glmmcore.abundance import leave_one_out
from tests.studies import analysed, counts

STORED = Path(__file__).with_name("release_0_3")
TABLES = [
    "estimates",
    "tests",
    "groups",
    "pairs",
    "fold_changes",
    "overall",
    "lineages",
    "influence",
    "curves",
]
NAMES = [
    "table",
    "outcome",
    "node",
    "parent",
    "term",
    "covariate",
    "level",
    "against",
    "within",
    "donor",
    "refitted",
]

AGE, CURVE = {"column": "age", "type": "standardised"}, {"column": "age", "type": "curve"}
PAIRED = {"sample": "sample", "covariates": ["tissue", "sex"]}
DESIGNS = {
    "three_groups": {
        "covariates": ["group", AGE],
        "contrasts": {"c against b": {"group[T.c]": 1, "group[T.b]": -1}},
    },
    "robust": {"covariates": "group", "errors": "robust"},
    "calibrated": {"covariates": "group", "errors": "calibrated"},
    "interaction": {"covariates": ["group", "sex"], "interactions": [["group", "sex"]], "question": "group"},
    "curve": {"covariates": [CURVE, "sex"], "outcomes": ["u", "v", "w"]},
    "paired_lineages": PAIRED | {"lineages": "lineage"},
    "batch": PAIRED | {"batch": "pool", "outcomes": "u"},
    "slopes": PAIRED | {"slopes": "tissue", "outcomes": "u"},
}


def tables(design):
    """All of them in one. Group c lacks the type z."""
    keys = DESIGNS[design]
    data = counts(donors=12 if "sample" in keys else 18, labels=list("uvwxyz"), paired="sample" in keys)
    data.loc[(data["type"] == "z") & (data["group"] == "c"), "n"] = 0
    data["sex"] = np.where(data["donor"].str[1:].astype(int) % 2, "F", "M")
    data["pool"] = pd.factorize(data["sample"])[0] % 5
    data["lineage"] = np.where(data["type"] < "x", "first", "second")
    analysis = analysed(data, **keys)
    found = {name: getattr(analysis, name) for name in TABLES}
    found["curves"] = found["curves"].iloc[::5]
    refits = leave_one_out(analysis).query("donor == 'D2' and table != 'comparisons'")
    found["without_donor"] = refits.rename(columns={"table": "refitted"})
    whole = pd.concat([table.assign(table=name) for name, table in found.items() if len(table)])
    names = whole.reindex(columns=NAMES).fillna("")
    return pd.concat([names, whole.select_dtypes("number")], axis=1).reset_index(drop=True)


@pytest.mark.parametrize("design", DESIGNS)
def test_every_released_table_keeps_its_rows_and_values(design):
    stored = pd.read_csv(STORED / f"{design}.csv", dtype=dict.fromkeys(NAMES, str))
    stored[NAMES] = stored[NAMES].fillna("")
    found = tables(design)
    is_refit = stored["table"] == "without_donor"
    pd.testing.assert_frame_equal(
        found[~is_refit], stored[~is_refit], check_dtype=False, rtol=1e-4, atol=1e-8
    )
    # A refit stops a five-hundredth of a standard error from its optimum.
    pd.testing.assert_frame_equal(found[is_refit], stored[is_refit], check_dtype=False, rtol=0.01, atol=1e-4)


if __name__ == "__main__":
    for name in DESIGNS:
        tables(name).to_csv(STORED / f"{name}.csv", index=False, float_format="%.7g")
