"""The figures as an author submits them. All of these studies are simulated."""

from dataclasses import replace

import anndata
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot, rc_context
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from matplotlib.figure import Figure

from glmmcore import report
from glmmcore.abundance import analyse
from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.study import Study
from glmmcore.examples import simulated_cells
from glmmcore.report import numbers
from glmmcore.report.figures import style
from glmmcore.report.figures.folder import write_figures
from glmmcore.report.figures.lettering import fit_text, width_of
from glmmcore.report.figures.plots.forest import ForestFigure
from glmmcore.report.figures.plots.subgroups import SubgroupFigure
from glmmcore.report.figures.umap import write_umap
from tests.report.figures.inspection import drawn_brackets, faults, visible_texts
from tests.studies import ROLES, analysed, as_cells, counts, from_log_weights

LEVELS = ["control", "mild", "severe"]
LONG = {
    "t0": "CD4-positive alpha-beta central memory T cells",
    "severe": "severe or critical disease, treated in hospital",
    "control": "healthy controls, matched for age",
}


@pytest.fixture(autouse=True)
def _no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def severity():
    """t0 rises from level to level, and t1 in severe alone."""
    weights = np.random.default_rng(0).normal(0, 0.3, (36, 3)) - [3, 3, 0]
    weights[:, 0] += np.repeat([0, 0.5, 1], 12)
    weights[:, 1] += np.repeat([0, 0, 0.7], 12)
    table = from_log_weights(weights, np.repeat(LEVELS, 12))
    table["site"] = np.where(table["donor"] % 2, "north", "south")
    table["age"] = 20 + table["donor"] * 7 % 50
    covariates = [{"column": "group", "compare": "all"}, "site", "age"]
    return analysed(table, covariates=covariates, question="group", by="site")


def laid_out(figure):
    figure.draw_without_rendering()
    return figure


def drawn(drawing):
    with rc_context(style.STYLE):
        figure = pyplot.figure(figsize=drawing.size, dpi=150, layout="constrained")
        drawing.draw(figure)
    return laid_out(figure)


def points(ax):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == "o"])


def significant(analysis, outcome):
    rows = analysis.comparisons.query("subgroup == '' and outcome == @outcome and q_value < @analysis.fdr")
    return {
        frozenset(row.comparison.split(" vs ")): numbers.stated("q", row.q_value, analysis.fdr)
        for row in rows.itertuples()
    }


@pytest.mark.parametrize(("scale", "width", "inches"), [("logit", "single", 3.5), ("linear", "double", 7.2)])
def test_brackets_carry_the_q_values_of_the_comparisons_table(severity, scale, width, inches):
    figure = laid_out(report.plot_groups(severity.with_config({"figures": {"scale": scale, "width": width}})))
    found = {ax.get_title("left"): drawn_brackets(ax, LEVELS) for ax in figure.axes}
    assert found == {outcome: significant(severity, outcome) for outcome in ("t0", "t1", "t2")}
    assert set(found["t1"]) == {frozenset(["severe", "control"]), frozenset(["severe", "mild"])}
    assert len(set(found["t0"].values())) > 1
    for ax in figure.axes:
        assert [label.get_text().split("\n")[0] for label in ax.get_xticklabels()] == LEVELS
        steps = np.diff(ax.transData.transform([(0, 1), (0, 2), (0, 3)])[:, 1])
        assert np.isclose(*steps) == (scale == "linear")
    assert figure.get_figwidth() == inches and not faults(figure)


@pytest.mark.system
def test_the_brackets_of_many_groups_stay_apart_and_follow_the_order():
    levels = [f"day {day}" for day in (28, 0, 1, 3, 7, 14, 21)]
    weights = np.random.default_rng(0).normal(0, 0.25, (28, 2)) - [4, 0]
    weights[:, 0] += np.repeat(np.arange(7), 4) * 0.6
    covariate = {"column": "group", "order": levels, "reference": "day 0", "compare": "all"}
    analysis = analysed(from_log_weights(weights, np.repeat(levels, 4)), covariates=covariate, fdr=0.1)
    figure = laid_out(report.plot_groups(analysis, outcomes="t0"))
    found = drawn_brackets(figure.axes[0], levels)
    assert found == significant(analysis, "t0") and len(found) > 15
    assert not faults(figure)


def test_a_linear_plot_of_shares_starts_at_zero_and_has_the_data(severity):
    ax = report.plot_shares(severity.with_config({"figures": {"scale": "linear"}}), "group", "t0")
    shares = severity.shares(severity.outcome("t0"), severity.covariate("group"))
    assert ax.get_yscale() == "linear" and ax.get_yticks()[0] == 0
    np.testing.assert_allclose(np.sort(points(ax)[:, 1]), np.sort(shares["events"] / 5000))


def test_the_forest_and_the_overview_show_the_question_alone(severity):
    wanted = ["mild vs control", "severe vs control", "severe vs mild"]
    assert [ax.get_title("center") for ax in drawn(ForestFigure(severity)).axes] == wanted
    ax = report.plot_overview(severity, Figure().subplots())
    assert [label.get_text() for label in ax.get_xticklabels()] == wanted


def test_a_forest_s_long_title_is_whole_on_the_caller_s_axes(severity):
    ax = pyplot.subplots(figsize=(4, 4), layout="constrained")[1]
    report.plot_forest(severity.with_config({"names": LONG}), term="severe vs control", ax=ax)
    assert ax.get_title("right").replace("\n", " ") == f"{LONG['severe']} vs {LONG['control']}"
    assert not [fault for fault in faults(laid_out(ax.figure)) if fault.startswith("clipped")]


def test_each_subgroup_stands_beside_the_whole_with_the_table_s_numbers(severity):
    drawing = SubgroupFigure(severity)
    with rc_context(style.STYLE):
        figure = Figure(drawing.size)
        drawing.draw(figure)
    tables = severity.comparisons.groupby("comparison", sort=False)
    for part, (label, rows) in zip(figure.subfigs, tables, strict=True):
        assert part.get_suptitle() == f"{label}, by site"
        *panels, column = part.axes
        outcomes = [text.get_text() for text in panels[0].get_yticklabels()]
        rows = rows.set_index(["subgroup", "outcome"])
        for ax, subgroup in zip(panels, ["", "north", "south"], strict=True):
            assert ax.get_title("center") == (f"{subgroup}\n18 donors" if subgroup else "All\n36 donors")
            assert ax.get_xlim() == panels[0].get_xlim()
            found = {outcomes[int(y)]: x for x, y in points(ax)}
            assert found == pytest.approx(rows.loc[subgroup, "odds_ratio"].to_dict())
        p_values = rows.loc["", "p_heterogeneity"][outcomes]
        assert [text.get_text() for text in column.texts] == list(map(numbers.p_value, p_values))


@pytest.mark.system
@pytest.mark.parametrize("width", ["single", "double"])
def test_every_plot_has_the_author_s_names_whole_and_in_its_width(severity, width):
    analysis = severity.with_config({"names": LONG, "figures": {"width": width}})
    axes = [
        report.plot_forest(analysis, term="severe vs control"),
        report.plot_forest(analysis, "t0"),
        report.plot_overview(analysis),
        report.plot_composition(analysis),
        report.plot_samples(analysis),
        report.plot_shares(analysis, "group", "t0"),
        report.plot_donor_effects(analysis, "t0"),
    ]
    figures = [laid_out(report.plot_groups(analysis)), *(laid_out(ax.figure) for ax in axes)]
    assert {figure.get_figwidth() for figure in figures} == {3.5 if width == "single" else 7.2}
    for figure in (*figures, drawn(ForestFigure(analysis)), drawn(SubgroupFigure(analysis))):
        texts = [text.get_text().replace("-\n", "-").replace("\n", " ") for text in visible_texts(figure)]
        assert any(name in text for name in LONG.values() for text in texts)
        assert not set(texts) & set(LONG) and "…" not in "".join(texts)
        assert not faults(figure)


@pytest.mark.system
def test_only_a_study_with_subgroups_gets_their_figure(tmp_path):
    table = counts(donors=24, labels="BT").query("group != 'c'")
    table["site"] = table["donor"].str[1:].astype(int).mod(2).map({0: "north", 1: "south"})
    analysis = analysed(table, covariates="group", by="site", figures={"each_type": "none"})
    write_figures(analysis, tmp_path)
    assert {path.suffix for path in tmp_path.glob("subgroups.*")} == {".png", ".pdf", ".svg"}
    assert not SubgroupFigure(replace(analysis, study=replace(analysis.study, by=""))).rows


def coloured_cells():
    obs = as_cells(counts(size=40)).rename(index=str)
    obs["type"] = pd.Categorical(obs["type"], ["T", "B", "NK"])
    places = np.random.default_rng(0).normal(size=(len(obs), 2))
    return anndata.AnnData(obs=obs, obsm={"X_umap": places}, uns={"type_colors": ["red", "blue", "#123456"]})


def test_types_keep_their_colours_through_a_saved_study_and_the_rest_get_others(tmp_path):
    analysis = analysed(coloured_cells(), count=None, covariates="group")
    analysis.study.save(tmp_path)
    study = Study.load(tmp_path)

    def bars(study):
        ax = report.plot_composition(replace(analysis, study=study), Figure().subplots())
        names = [text.get_text() for text in ax.get_legend().get_texts()]
        return {name: to_hex(bar.get_facecolor()) for name, bar in zip(names, ax.patches, strict=False)}

    assert bars(study) == {"T": "#ff0000", "B": "#0000ff", "NK": "#123456"}
    some = bars(replace(study, colours={"NK": style.CATEGORIES[0]}))
    assert some["NK"] == style.CATEGORIES[0] and len(set(some.values())) == 3


@pytest.mark.system
def test_the_umap_has_the_names_the_colours_and_the_width(tmp_path, monkeypatch):
    path = str(tmp_path / "cells.h5ad")
    coloured_cells().write_h5ad(path)
    analysed(path, count=None).study.save(tmp_path / "study")
    keys = {"input": path, "count": None, "names": {"NK": "killer cells"}, "figures": {"width": "double"}}
    config = check_config(ROLES | keys)
    saved = []
    save = Figure.savefig
    monkeypatch.setattr(Figure, "savefig", lambda *args, **keys: saved.append(args[0]) or save(*args, **keys))
    given = settings.for_reading(config) | settings.for_figures(config)
    write_umap(given, [path], [], tmp_path / "study", tmp_path)
    legend = saved[0].axes[0].get_legend()
    colours = [to_hex(patch.get_facecolor()) for patch in legend.get_patches()]
    found = dict(zip((text.get_text() for text in legend.get_texts()), colours, strict=True))
    assert found == {"T": "#ff0000", "B": "#0000ff", "killer cells": "#123456"}
    assert set(map(to_hex, saved[0].axes[0].collections[0].get_facecolors())) == set(colours)
    assert saved[0].get_figwidth() == 7.2


@pytest.mark.system
def test_a_region_s_outline_holds_its_cells_and_few_others():
    analysis = analyse(simulated_cells(), donor="donor", covariates="group", neighbourhoods=True)
    ax = report.plot_neighbourhoods(analysis)
    [outline] = (drawing for drawing in ax.collections if isinstance(drawing, ContourSet))
    places = analysis.states.points
    is_inside = outline.get_paths()[0].contains_points(places[["x", "y"]])
    is_in_region = analysis.cell_effects["region"].to_numpy()[places["row"]] != ""
    assert is_inside[is_in_region].mean() > 0.85 and is_inside[~is_in_region].mean() < 0.05
    assert [text.get_text() for text in ax.texts] == ["1"]


def test_fitted_text_is_whole_or_says_that_it_is_cut_and_never_too_wide():
    random = np.random.default_rng(0)
    for _ in range(100):
        text = " ".join("".join(random.choice(list("Wil/-$γ=3"), size)) for size in random.integers(1, 25, 4))
        inches = random.uniform(0.3, 2)
        found = fit_text(text, inches, 6, random.integers(1, 6))
        assert width_of(found, 6) <= inches
        assert "…" in found or "".join(found.replace(r"\$", "$").split()) == "".join(text.split())
