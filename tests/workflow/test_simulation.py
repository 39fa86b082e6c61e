import re

import pandas as pd
import pytest

MODELS = [
    {"family": "gamma", "variance": 0.5, "dispersion": 0.5},
    {
        "family": "binomial",
        "variance": 1,
        "coefficients": [-1, 0.5, 0.2],
        "group_share": 0.3,
        "size_spread": 1,
    },
]


@pytest.mark.system
def test_a_tiny_grid_gives_tables_figures_and_a_page(project):
    project.configure(
        simulation={"replicates": 12, "g": [10, 20], "m_L": 10, "effects": ["normal", "t5"], "models": MODELS}
    )
    project.run("simulation")
    results = project.folder / "results/simulation"
    assert {each.stem for each in results.glob("tables/*.tex")} == {
        "table_2",
        "table_D1",
        "table_D2",
        "table_D3",
    }
    assert len(list(results.glob("figures/*.pdf"))) == 4
    table = pd.read_csv(results / "tables/table_2.csv")
    assert len(table) == 14 and table["printed_coverage"].notna().all()
    cell = table.query("g == 20 and interval == 'between'").iloc[0]
    lines = [
        line for line in (results / "tables/table_2.tex").read_text().splitlines() if r"\beta^{(b)}_1" in line
    ]
    assert re.findall(r"\$(\d\.\d\d)\$", lines[1]) == [f"{cell.coverage:.2f}", f"{cell.length:.2f}"]
    page = (results / "report.html").read_text()
    assert f"{table['agrees'].sum()} of 14 entries agree" in page and "0 of 192 fits failed" in page
    assert page.count("<img") == 4 and "<strong>simulated</strong>" in page

    before = (results / "tables/coverage.csv").read_bytes()
    next(results.glob("replicates/*/1.parquet")).unlink()
    (results / "report.html").unlink()
    project.run("simulation", "--cores", "1")
    assert (results / "tables/coverage.csv").read_bytes() == before


@pytest.mark.system
def test_paper_is_the_breast_analysis_and_the_full_study(project):
    assert {"fit_models", "simulate_batch", "summarise_simulation"} <= project.pending("paper")
    assert "simulate_batch" not in project.pending()


@pytest.mark.system
def test_models_that_the_paper_does_not_cover_get_only_the_intervals_that_they_have(project):
    common = {"variance": 0.5, "coefficients": [0, 0.1, 0.2]}
    models = [
        {"family": "gaussian", "slope_variance": 0.2, "batches": 5, "batch_variance": 0.3, **common},
        {"family": "negative-binomial", "dispersion": 0.4, **common},
    ]
    project.configure(simulation={"replicates": 12, "g": 20, "m_L": 6, "effects": "normal", "models": models})
    project.run("simulation")
    results = project.folder / "results/simulation"
    assert set(pd.read_csv(results / "tables/coverage.csv")["se"]) == {"hessian", "calibrated", "robust"}
    estimates = pd.read_csv(results / "tables/estimates.csv").query("method == 'reml'")
    assert len(estimates) == 13 and (estimates["bias"].abs() < 4 * estimates["bias_mcse"]).all()
    assert "slopes of variance 0.2, 5 batches of variance 0.3" in (results / "report.html").read_text()
