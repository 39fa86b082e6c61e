"""`batch` and `slopes`, through `analyse`."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special

import glmmcore
from glmmcore import ConfigError, DataWarning
from glmmcore.abundance import analyse

TYPES = ["B", "NK", "T"]


def study(visits=1, donors=24, seed=0):
    """`site` holds donors and `pool` crosses them; each has an effect on B, as has each donor's own trend."""
    random = np.random.default_rng(seed)
    table = pd.DataFrame(np.indices((donors, visits)).reshape(2, -1).T, columns=["who", "visit"])
    table["group"], table["site"] = np.where(table.who % 2, "case", "control"), table.who // 4
    table["pool"] = random.permutation(len(table)) % 6
    effects = random.normal(0, 0.5, (4, donors))
    eta = (
        effects[0, table.who]
        + effects[1, table.site]
        + effects[2, table.pool]
        + effects[3, table.who] * table.visit / 2
    )
    table["B"] = random.binomial(2000, special.expit(eta - 1 + random.normal(0, 0.2, len(table))))
    table["NK"] = random.binomial(2000 - table.B, 0.3)
    return table.assign(T=2000 - table.B - table.NK)


def analysed(table, **keys):
    keys = {
        "covariates": {"column": "group", "reference": "control"},
        "outcomes": "B",
        "errors": "calibrated",
    } | keys
    return analyse(table, donor="who", cell_types=TYPES, **keys)


@pytest.mark.parametrize(
    ("visits", "keys", "random", "names"),
    [
        (1, {"batch": "site"}, "(1 | site/who)", ["var(who)", "var(site)"]),
        (
            3,
            {"batch": ["pool", "site"]},
            "(1 | who/visit) + (1 | pool) + (1 | site)",
            ["var(who)", "var(visit)", "var(pool)", "var(site)"],
        ),
        (
            4,
            {"slopes": "visit"},
            "(1 + visit | who) + (1 | who:visit)",
            ["var(who)", "var(visit)", "var(who: visit)", "cor(who: Intercept, visit)"],
        ),
    ],
)
def test_the_model_is_the_librarys(visits, keys, random, names):
    table, covariates = study(visits), [{"column": "group", "reference": "case"}, *["visit"] * (visits > 1)]
    analysis = analysed(table, sample="visit" if visits > 1 else None, covariates=covariates, **keys)
    fit = glmmcore.fit(f"cbind(B, NK + T) ~ group{' + visit' * (visits > 1)} + {random}", table)
    found = analysis.estimates.set_index("term")
    assert found.index[len(fit.coef) :].tolist() == names
    expected = fit.table().loc[found.index]
    np.testing.assert_allclose(found[["estimate", "df"]], expected[["estimate", "df"]], rtol=0.01)
    assert (found.se > 0.99 * expected.se).all() and (
        found.se < 1.1 * expected.se
    ).all()  # its units are donors
    effects = fit.cluster_effects("who")["effect"].groupby("who").first()
    np.testing.assert_allclose(
        analysis.effects.effect, effects[analysis.effects.donor.astype(int)], atol=1e-4
    )
    top = analysis.influence.iloc[0]
    changes = fit.deletion_effects("who").groupby("who").first()
    assert top.change == pytest.approx(changes.loc[int(top.donor), top.term], rel=1e-3)
    assert analysis.uses_laplace == (visits > 1)


def test_robust_errors_stay_by_donor_where_batches_hold_the_donors():
    row = analysed(study(), batch="site", errors="robust").estimates.iloc[1]
    assert row.df > 12  # by its six sites it could have at most 5


def test_in_a_paired_study_the_slopes_stand_in_for_the_samples():
    found = analysed(study(2), sample="visit", covariates="visit", slopes="visit").estimates.set_index("term")
    assert found.loc["var(who: visit)", "estimate"] > 0
    assert "slopes already give each sample" in found.loc["var(visit)", "reason"]


def warnings_of(table, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        analysis = analysed(table, **keys)
    return analysis, " ".join(analysis.warnings)


def test_confounded_batches_are_warned_of():
    table = study(donors=48)
    is_case = table.group == "case"
    table["leaning"] = 4 * (is_case ^ (table.who < 6)) + table.who // 2 % 4
    assert (
        "'group' is confounded with the batch column 'leaning': the batches account for up to 5"
        in warnings_of(table, batch="leaning")[1]
    )
    assert "only whole batches" in warnings_of(table.assign(run=table.who % 8), batch="run")[1]
    analysis, text = warnings_of(table.assign(day=np.where(is_case, "Mon", "Tue")), batch="day")
    assert "'day' is completely confounded with 'group'" in text
    assert analysis.estimates.equals(analysed(table).estimates)


def test_a_batch_that_adds_nothing_is_noted_and_one_that_is_unknown_is_left_out():
    table = study().assign(own=lambda rows: rows.who + 100, same="x", twin=lambda rows: rows.site + 9)
    analysis = analysed(table, batch=["own", "same", "site", "twin"])
    assert analysis.study.batches == ["site"]
    assert sum("adds nothing" in note for note in analysis.notes) == 3
    with pytest.warns(DataWarning, match="2,000 cells were left out|'site' is not known for 1 of 24"):
        analysis = analysed(table.assign(site=table.site.mask(table.who == 3)), batch="site")
    assert analysis.donors.set_index("donor").reason["3"] == "site is empty"


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"batch": "group"}, "'group' is a covariate, so it cannot be in `batch`"),
        ({"batch": "who"}, "the `donor` column"),
        ({"batch": "B"}, "has another role too"),
        ({"slopes": "vist", "covariates": "visit"}, "not in `covariates`. Nearest: 'visit'"),
        ({"slopes": "group"}, "Each donor has one value of 'group'"),
        (
            {"slopes": "visit", "covariates": {"column": "visit", "reference": "0"}},
            "6 effects for each donor",
        ),
    ],
)
def test_refusals(keys, message):
    with pytest.raises(ConfigError, match=message):
        analysed(study(7), sample="visit", **keys)
