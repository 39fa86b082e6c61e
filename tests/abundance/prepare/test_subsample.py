import numpy as np
import pandas as pd
import pytest
from scipy import stats

from glmmcore.abundance.prepare.subsample import Subsampler
from glmmcore.abundance.seeds import subsample_spread
from glmmcore.abundance.study import COUNT, DONOR, LABEL, SAMPLE
from tests.studies import analysed, as_cells, counts, prepared


def drawn(table, seed=1, **keys):
    cells = prepared(table, subsample={"max_cells": 200, "seed": seed}, **keys).cells
    return (
        cells.groupby([each for each in (DONOR, SAMPLE, LABEL) if each in cells], observed=True)[COUNT]
        .sum()
        .to_dict()
    )


def test_large_donors_are_capped_and_small_ones_kept_whole():
    table = counts(paired=True)
    table.loc[table["donor"] == "D1", "n"] = 7
    donors = prepared(table, sample="sample", subsample={"max_cells": 200}).donors
    assert donors["cells_used"].tolist() == [42] + [200] * 11
    assert donors["cells"].tolist() == [42] + [1200] * 11


def test_a_draw_depends_on_the_seed_and_its_own_donor_alone():
    table = counts()
    newcomer = counts(donors=1, labels=("A", "T")).assign(donor="D0")
    assert drawn(table).items() < drawn(pd.concat([newcomer, table])).items()
    assert drawn(table) == drawn(as_cells(table).sample(frac=1, random_state=0), count=None)
    assert drawn(table) != drawn(table, seed=2)


def test_the_coding_of_covariates_does_not_move_the_draw():
    table = counts(paired=True)
    first = drawn(table, covariates=["tissue", "age"])
    assert first == drawn(table, covariates=["group", {"column": "tissue", "reference": "tumour"}])


def test_identical_donors_draw_independently_and_without_replacement():
    table = pd.DataFrame({"donor": list("aabb"), "type": list("xyxy"), "n": [30, 70] * 2})
    sampler = Subsampler(prepared(table).cells, 80)
    draws = np.array([sampler.draw(seed) for seed in range(2000)])
    expected = stats.hypergeom(100, 30, 80)
    assert draws[:, 0].mean() == pytest.approx(expected.mean(), abs=4 * expected.std() / 2000**0.5)
    assert draws[:, 0].var() == pytest.approx(expected.var(), rel=4 * (2 / 2000) ** 0.5)
    assert abs(np.corrcoef(draws[:, 0], draws[:, 2])[0, 1]) < 4 / 2000**0.5


@pytest.mark.parametrize("processes", [1, 2])
def test_the_spread_is_that_of_separate_analyses(processes):
    table, keys = counts(), {"covariates": ["age"], "errors": "calibrated"}
    settings = {"outcomes": [{}], "interactions": [], "slopes": [], "max_cells": 100, "seed": 5, "repeats": 3}
    spread = subsample_spread(prepared(table, **keys), settings, processes)
    apart = [
        analysed(table, subsample={"max_cells": 100, "seed": seed}, **keys).estimates for seed in (5, 6, 7)
    ]
    estimates, whole = np.array([each["estimate"] for each in apart]), analysed(table, **keys).estimates
    assert spread[["outcome", "term"]].to_numpy().tolist() == whole[["outcome", "term"]].to_numpy().tolist()
    assert spread["seeds"].eq(3).all()
    np.testing.assert_allclose(spread[["mean", "sd"]].T, [estimates.mean(0), estimates.std(0, ddof=1)])
    np.testing.assert_allclose(spread[["all_cells", "se_all_cells"]], whole[["estimate", "se"]])
