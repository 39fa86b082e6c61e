import numpy as np
import pandas as pd
import pytest

import glmmcore
from glmmcore.abundance.config import check_config
from glmmcore.simulation.coverage import interval_summary, summarise
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.paper import compare_with_paper
from glmmcore.simulation.replicates import FIELDS, KINDS, replicates, run_batch
from glmmcore.simulation.settings import Piece, settings


def study(family, variance, **keys):
    keys = {
        "g": 10,
        "m_L": 10,
        "effects": "normal",
        "models": [{"family": family, "variance": variance}],
        **keys,
    }
    return check_config({"simulation": keys})["simulation"]


def test_a_replicate_is_what_the_public_interface_gives():
    simulator = Simulator(settings(study("gamma", 1, g=30))[0], seed=1)
    design, found = simulator.design(0), pd.DataFrame(replicates(simulator, range(3))[0], columns=FIELDS)
    data = {"y": design.response, "b": design.columns[1], "w": design.columns[2], "g": design.random[0].codes}
    for kind in KINDS:
        method = "reml" if kind in ("calibrated", "robust") else "ml"
        table = glmmcore.fit("y ~ b + w + (1 | g)", data, "gamma", method).table(kind)
        np.testing.assert_allclose(
            found[[method, f"{kind}_lower", f"{kind}_upper"]],
            table[["estimate", "lower", "upper"]],
            rtol=1e-4,
        )


def test_results_do_not_depend_on_the_grid_or_on_how_it_is_cut(tmp_path):
    run_batch(study("poisson", 1), [Piece(0, 0, 6)], tmp_path / "whole")
    run_batch(study("poisson", [4, 1]), [Piece(1, 4, 6), Piece(1, 0, 4)], tmp_path / "cut")
    run_batch(study("poisson", 1, seed=2), [Piece(0, 0, 6)], tmp_path / "other")
    whole, cut, other = (
        pd.read_parquet(tmp_path / name).set_index(["replicate", "parameter"]).sort_index()[list(FIELDS)]
        for name in ("whole", "cut", "other")
    )
    assert whole.equals(cut) and not whole.equals(other)


def test_an_undefined_interval_is_a_counted_miss():
    summary = interval_summary(np.array([0, 0, 2, np.nan]), np.array([2, 4, 5, np.nan]), 1.0)
    assert (summary["coverage"], summary["coverage_mcse"], summary["length"], summary["undefined"]) == (
        0.5,
        0.25,
        3,
        1,
    )


def test_failed_fits_are_counted(tmp_path):
    model = {"family": "binomial", "variance": 1, "coefficients": [-7, 0, 0]}
    config = study("binomial", 1, g=4, m_L=2, replicates=5, models=[model])
    run_batch(config, [Piece(0, 0, 5)], tmp_path / "batch")
    summary = summarise(config, [tmp_path / "batch"])
    simulator = Simulator(settings(config)[0], 1)
    empty = sum(not simulator.design(number).response.any() for number in range(5))
    assert (summary.estimates["failed"] >= empty).all() and empty > 0
    assert (summary.coverage["undefined"] >= empty).all()


@pytest.mark.system
def test_ten_clusters_agree_with_the_print_and_calibration_restores_the_level(tmp_path):
    config = study("poisson", 4, replicates=1000)
    run_batch(config, [Piece(0, 0, 1000)], tmp_path / "batch")
    coverage = summarise(config, [tmp_path / "batch"]).coverage
    assert compare_with_paper(coverage)["agrees"].tolist() == [True] * 6
    assert not compare_with_paper(coverage.assign(length=coverage["length"] * 1.25))["agrees"].any()
    calibrated = coverage[coverage["se"] == "calibrated"].set_index("parameter")["coverage"]
    assert calibrated.drop("variance").between(0.925, 0.975).all() and calibrated[
        "variance"
    ] == pytest.approx(0.95, abs=0.04)
