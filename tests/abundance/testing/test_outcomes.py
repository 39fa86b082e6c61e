import re

import pytest

from glmmcore.abundance.config import check_config
from glmmcore.abundance.testing.outcomes import resolve_outcomes
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.errors import ConfigError
from tests.studies import counts, prepared

TABLE = counts(labels=("B", "CD4", "CD8", "Epi")).assign(
    part=lambda each: each["type"].map({"Epi": "lining"}).fillna("immune")
)
TOTAL = TABLE.groupby("type")["n"].sum()


def totals(outcomes):
    study = prepared(TABLE, outcomes=outcomes)
    design = Regressors(study, [])
    resolved = resolve_outcomes(study, check_config({"outcomes": outcomes}, ())["outcomes"])
    return {each.name: [side.sum() for side in design.count(each)] for each in resolved}


@pytest.mark.parametrize(
    ("outcomes", "expected"),
    [
        ("B", {"B": ("B", "CD4 CD8 Epi")}),
        ({"name": "T", "labels": ["CD4", "CD8"]}, {"T": ("CD4 CD8", "B Epi")}),
        ({"labels": "CD4", "among": ["CD4", "CD8"]}, {"CD4 among CD4 + CD8": ("CD4", "CD8")}),
        ({"labels": "B", "among": {"part": "immune"}}, {"B among immune": ("B", "CD4 CD8")}),
        ({"labels": ["CD4", "CD8"], "reference": "Epi"}, {"CD4 + CD8 vs Epi": ("CD4 CD8", "Epi")}),
        ({"reference": ["B", "Epi"]}, {f"{each} vs B + Epi": (each, "B Epi") for each in ("CD4", "CD8")}),
    ],
)
def test_an_outcome_counts_the_right_cells(outcomes, expected):
    assert totals(outcomes) == {
        name: [TOTAL[side.split()].sum() for side in sides] for name, sides in expected.items()
    }


def test_without_labels_there_is_an_outcome_for_each():
    assert list(totals("all")) == ["B", "CD4", "CD8", "Epi"]
    assert list(totals({"among": {"part": "immune"}})) == [
        f"{each} among immune" for each in ("B", "CD4", "CD8")
    ]


@pytest.mark.parametrize(
    ("outcomes", "message"),
    [
        ("cd4", "not a value of 'type'. Nearest: 'CD4'"),
        (["all", "B"], "Two outcomes are called 'B'"),
        ({"labels": "B", "among": ["CD4", "CD8"]}, "'B' is not in its `among`"),
        ({"labels": "B", "reference": "B"}, "'B' is also its `reference`"),
        ({"among": {"part": "Immune"}}, "not a value of 'part'. Nearest: 'immune'"),
    ],
)
def test_a_faulty_outcome_is_refused(outcomes, message):
    with pytest.raises(ConfigError, match=re.escape(message)):
        totals(outcomes)
