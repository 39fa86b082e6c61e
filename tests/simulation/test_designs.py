from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from glmmcore import ConfigError
from glmmcore.abundance.config import check_config
from glmmcore.simulation.designs import Simulator, draw_effects
from glmmcore.simulation.paper import printed_tables, table_names
from glmmcore.simulation.settings import batches, settings


def study(**keys):
    return check_config({"simulation": keys})["simulation"]


def test_the_default_grid_is_the_papers():
    grid = settings(study())
    cells = {(name, each.g, each.m_L) for name, each in zip(table_names(grid), grid, strict=True)}
    assert len(grid) == 256 and cells == set(printed_tables()[["table", "g", "m_L"]].itertuples(index=False))


@pytest.mark.parametrize("keys", [{}, {"replicates": 7}, {"replicates": 100_000, "g": 10, "m_L": 10}])
def test_batches_hold_every_replicate_once(keys):
    config, ends = study(**keys), {}
    for setting, first, end in (piece for batch in batches(config) for piece in batch):
        assert ends.get(setting, 0) == first < end
        ends[setting] = end
    assert ends == dict.fromkeys(range(len(settings(config))), config["replicates"])


@pytest.mark.parametrize(
    ("kind", "skewness"), [("normal", 0), ("mixture", -0.2647), ("t5", None), ("exponential", 2)]
)
def test_effects_have_the_stated_moments(kind, skewness):
    effects = draw_effects(np.random.default_rng(0), kind, 4.0, 10**6)
    assert (effects.mean(), effects.var()) == pytest.approx((0, 4), abs=0.04)
    assert (
        stats.kurtosis(effects) > 3
        if skewness is None
        else stats.skew(effects) == pytest.approx(skewness, abs=0.03)
    )


def test_the_design_is_section_4_1s():
    setting = replace(settings(study())[0], g=3000, m_L=16)
    one, other = (Simulator(setting, 1).design(number) for number in (0, 1))
    sizes, (_, between, within) = np.bincount(one.random[0].codes), one.columns
    assert np.array_equal(one.random[0].codes, other.random[0].codes) and not np.array_equal(
        between, other.columns[1]
    )
    assert (sizes.mean(), sizes.var()) == pytest.approx((36, 20), rel=0.1)
    assert (between.mean(), (between + within).var()) == pytest.approx((4, 6), rel=0.03)
    np.testing.assert_allclose(np.bincount(one.random[0].codes, within), 0, atol=1e-12)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"family": "poisson", "variance": 0.2}, "mixture effects need"),
        ({"family": "poisson", "variance": 1, "trials": 3}, "no trials"),
        ({"family": "gaussian", "variance": 1}, "three coefficients"),
        ({"family": "poisson", "variance": 1, "group_share": 0.01}, "group empty"),
    ],
)
def test_impossible_designs_are_refused(model, message):
    with pytest.raises(ConfigError, match=message):
        settings(study(models=[model]))
