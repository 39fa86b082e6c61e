import shutil
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

from glmmcore.abundance import plan
from glmmcore.cli import main
from glmmcore.errors import DataError, DataWarning
from glmmcore.report.prose.plans import donors_needed
from tests.abundance.test_analysis import RELEASED
from tests.studies import analysed, counts, from_log_weights


def pilot(donors, between, within=0.0, effect=0.0, cells=100_000, share=0.2):
    """One type. With `within`, each donor gives a sample to both groups."""
    rng, groups = np.random.default_rng(0), np.arange(2 * donors) % 2
    ids = np.arange(2 * donors) // (2 if within else 1)
    log_odds = (
        special.logit(share) + rng.normal(0, between, 2 * donors)[ids] + rng.normal(0, within, 2 * donors)
    )
    events = rng.binomial(cells, special.expit(log_odds + effect * groups))
    table = pd.DataFrame(
        {"donor": ids, "group": np.where(groups, "b", "a"), "B": events, "rest": cells - events}
    )
    keys = {"cell_type": None, "count": None, "cell_types": ["B", "rest"], "sample": "group"}
    return analysed(table, **keys, covariates="group", outcomes="B")


def t_test_power(effect, variance, donors, df):
    return stats.nct.sf(stats.t.ppf(0.975, df), df, effect / np.sqrt(2 * variance / donors))


@pytest.mark.parametrize("within", [0, 0.5], ids=["two groups", "paired"])
def test_a_large_deep_pilot_promises_the_power_of_a_t_test(within):
    analysis = pilot(200, 1.5 if within else 0.5, within)
    variance = analysis.estimates["estimate"].iloc[-1]  # of what is compared
    row = plan(analysis, donors=8).iloc[0]
    assert row["power"] == pytest.approx(
        t_test_power(np.log(2), variance, 8, 7 if within else 14), abs=3 * row["error"]
    )
    assert row["error"] == pytest.approx(
        np.sqrt(row["power"] * (1 - row["power"]) / row["studies"]), rel=0.02
    )


def test_with_no_change_little_is_found_and_the_pilot_s_effect_has_no_say():
    table = plan(analysed(counts(donors=24), covariates="group"), donors=6, odds_ratio=[1, 3])
    assert list(table)[:6] == ["outcome", "donors", "cells", "odds_ratio", "power", "error"]
    assert (
        table.query("odds_ratio == 1")["power"].max() <= 0.06 < table.query("odds_ratio == 3")["power"].min()
    )
    without, with_effect = (plan(pilot(20, 0.5, effect=each), donors=6)["power"][0] for each in (0, 1.5))
    assert without == pytest.approx(with_effect, abs=0.02)


def test_a_plan_adjusts_for_the_outcomes_that_the_new_study_will_test():
    """Twenty types vary alike, so their variance is all but known. If one changes, it needs p < 0.05 / 20."""
    group = np.repeat([0, 1], 100)
    weights = np.random.default_rng(0).normal(0, 0.5, (200, 20))
    analysis = analysed(from_log_weights(weights, group, size=10**5), covariates="group")
    spread = np.std(special.logit(special.softmax(weights, axis=1)))
    z = np.log(1.5) / (spread * np.sqrt(2 / 20))
    of_all = plan(analysis, donors=20, odds_ratio=1.5)
    assert of_all["power"].mean() == pytest.approx(stats.norm.cdf(z - stats.norm.isf(0.025 / 20)), abs=0.08)
    assert set(of_all["comparison"]) == {"group: 1 vs 0"}
    [alone] = plan(analysis, donors=20, odds_ratio=1.5, outcomes="t3").itertuples()
    assert alone.outcome == "t3" and alone.power == pytest.approx(stats.norm.cdf(z - 2.02), abs=0.12)
    with pytest.raises(DataError, match=r"no outcome 'T3'\. Nearest: 't3'"):
        plan(analysis, outcomes="T3")


def test_a_small_pilot_promises_less_than_its_estimate_would_and_warns():
    analysis = pilot(2, 0.5)
    variance = analysis.estimates["estimate"].iloc[-1]
    effect = 4 * np.sqrt(2 * variance / 10)
    with pytest.warns(DataWarning, match="says almost nothing"):
        row = plan(analysis, donors=10, odds_ratio=np.exp(effect)).iloc[0]
    assert row["power"] < t_test_power(effect, variance, 10, 18) - 0.1


def test_for_a_rare_type_cells_matter_and_a_failed_fit_is_a_miss():
    shallow, deep = plan(pilot(100, 0.1, cells=1000, share=0.002), donors=5, cells=[200, 20_000]).itertuples()
    assert shallow.failed > shallow.studies / 2 and shallow.power <= 1 - shallow.failed / shallow.studies
    assert deep.failed == 0 and deep.power > 0.9


def test_the_donors_needed_are_those_of_the_normal_formula():
    def rows(sizes):
        return pd.DataFrame({"donors": sizes, "power": stats.norm.cdf(0.5 * np.sqrt(sizes) - 1.96)})

    assert donors_needed(rows([10, 20, 40]), 1) == "about 32"
    assert donors_needed(rows([5, 10]), 1) == "about 31*"
    assert donors_needed(rows([40, 80]), 1) == "40 or fewer"


@pytest.mark.parametrize(
    ("keys", "arguments", "message"),
    [
        ({"covariates": "age"}, {}, "its question, 'age', is a number"),
        ({"covariates": ["age", "group"], "interactions": [["age", "group"]]}, {}, "the interaction of"),
        ({"covariates": "group"}, {"donors": [1]}, "`donors` takes whole numbers from 2"),
        ({"covariates": "group"}, {"odds_ratio": -2}, "`odds_ratio` takes numbers"),
    ],
)
def test_what_cannot_be_planned_is_refused(keys, arguments, message):
    with pytest.raises(DataError, match=message):
        plan(analysed(counts(), **keys), **arguments)


def test_the_command_plans_from_a_folder_and_refuses_a_released_one_about_a_number(tmp_path, capsys):
    shutil.copytree(RELEASED / "study", tmp_path / "steps/4_subsample")
    shutil.copytree(RELEASED / "fits", tmp_path / "steps/5_fits")
    assert main(["plan", str(tmp_path)]) == 1 and "is a number" in capsys.readouterr().err
    assert not (tmp_path / "plan").exists()

    analysis = pilot(30, 0.05, cells=500, share=0.02)
    replace(analysis.study, simulated=True).save(tmp_path / "steps/4_subsample")
    analysis.save(tmp_path / "steps/5_fits")
    assert main(["plan", str(tmp_path), "--donors", "4"]) == 0
    said, row = " ".join(capsys.readouterr().out.split()), pd.read_csv(tmp_path / "plan/plan.csv").iloc[0]
    assert f"B {row['power']:.2f} ± {row['error']:.2f}" in said and "Cells are the limit for B" in said
    assert "labels are simulated" in said and (tmp_path / "plan/plan.png").exists()
