import numpy as np
import pytest
from matplotlib import pyplot
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy.special import expit

from glmmcore import report
from glmmcore.errors import DataError
from glmmcore.report.figures.plots.forest import _ticks
from tests.report.figures.inspection import faults
from tests.studies import AWKWARD, analysed, as_cells, counts, from_log_weights


@pytest.fixture(scope="module")
def analysis():
    return analysed(counts(), covariates=[{"column": "age", "type": "standardised"}, "group"])


def blank():
    return Figure().subplots()


def points(ax, marker):
    return np.concatenate([line.get_xydata() for line in ax.lines if line.get_marker() == marker])


def test_the_forest_draws_each_odds_ratio_beside_its_label(analysis):
    ax = report.plot_forest(analysis, term="group[T.b]", ax=blank())
    labels = [each.get_text() for each in ax.get_yticklabels()]
    rows = analysis.estimates[analysis.estimates["term"] == "group[T.b]"].set_index("outcome")
    assert {labels[int(y)]: x for x, y in points(ax, "o")} == pytest.approx(
        np.exp(rows["estimate"]).to_dict()
    )


def test_shares_are_the_data_in_their_own_units_and_the_curve_is_the_fit(analysis):
    ax = report.plot_shares(analysis, "age", "T", ax=blank())
    table = counts().query("type == 'T'")
    np.testing.assert_allclose(points(ax, "o"), np.column_stack([table["age"], table["n"] / 600]))
    beta = analysis.estimates.query("outcome == 'T'")["estimate"].to_numpy()
    x, y = points(ax, "None").T
    scaled = (x - table["age"].mean()) / table["age"].std()
    np.testing.assert_allclose(y, expit(beta[0] + beta[1] * scaled + (beta[2] + beta[3]) / 3))


def test_a_bar_belongs_to_the_donor_that_labels_it(analysis):
    ax = report.plot_composition(analysis, ax=blank())
    commonest = ax.get_legend().get_texts()[0].get_text()
    drawn = dict(
        zip((each.get_text() for each in ax.get_yticklabels()), ax.patches[0].get_data().values, strict=True)
    )
    assert drawn == pytest.approx((counts().set_index(["type", "donor"])["n"][commonest] / 600).to_dict())


def test_a_covariate_of_cells_is_binned():
    cells = as_cells(counts(size=100))
    cells["depth"] = np.random.default_rng(0).normal(size=len(cells))
    ax = report.plot_shares(
        analysed(cells, count=None, covariates="depth", outcomes="B"), "depth", ax=blank()
    )
    assert sum(len(points(ax, marker)) for marker in "ov^") == 12 * 5


def test_every_plot_makes_its_own_axes_and_draws_awkward_labels():
    pyplot.switch_backend("agg")
    analysis = analysed(counts(labels=AWKWARD).replace({"group": {"b": "$_$"}}), covariates="group")
    name = AWKWARD[-1]
    made = [
        plot(analysis, name)
        for plot in (report.plot_forest, report.plot_donor_effects, report.plot_quantiles)
    ]
    made += [
        report.plot_overview(analysis),
        report.plot_composition(analysis),
        report.plot_shares(analysis, "group", name),
    ]
    for ax in made:
        ax.figure.draw_without_rendering()
        assert ax.has_data()
    pyplot.close("all")


def test_an_unclear_request_says_what_to_name(analysis):
    with pytest.raises(DataError, match="Name one, as in outcome='B'"):
        report.plot_forest(analysis, ax=blank())
    with pytest.raises(DataError, match=r"no covariate 'Age'. Nearest: 'age'"):
        report.plot_shares(analysis, "Age", "B", ax=blank())


def test_an_axis_of_odds_ratios_always_has_a_scale():
    for low in np.geomspace(1e-4, 0.99, 40):
        for high in np.geomspace(1.01, 1e4, 40):
            assert sum(low <= tick <= high for tick in _ticks(low, high)) > 1, (low, high)


def test_the_figure_of_groups_has_every_sample_each_donor_s_line_and_the_model_s_shares():
    table = counts(paired=True)
    analysis = analysed(table, sample="sample", covariates="tissue")
    ax = report.plot_groups(analysis, outcomes=["T"], figure=Figure()).axes[0]
    lines, intervals = ax.collections
    shares = table.query("type == 'T'").pivot(index="donor", columns="tissue", values="n").to_numpy() / 6
    np.testing.assert_allclose(np.sort(points(ax, "o")[:, 1]), np.sort(shares.ravel()))
    np.testing.assert_allclose(
        sorted(tuple(each[:, 1]) for each in lines.get_segments()), sorted(map(tuple, shares))
    )
    groups = analysis.groups.query("outcome == 'T'")
    np.testing.assert_allclose(points(ax, "D")[:, 1], 100 * groups["share"])
    np.testing.assert_allclose(
        [each[:, 1] for each in intervals.get_segments()], 100 * groups[["lower", "upper"]]
    )
    assert [each.get_text() for each in ax.get_xticklabels()] == ["normal\nn = 12", "tumour\nn = 12"]


def test_many_types_take_pages_with_the_findings_first():
    analysis = analysed(counts(labels=["z", *(f"t{at}" for at in range(29))]), covariates="group")
    pages = [report.plot_groups(analysis, page=page, figure=Figure()).axes for page in (1, 2)]
    titles = [ax.get_title("left") for axes in pages for ax in axes]
    assert titles[0] == "z" and sorted(titles) == sorted(each.name for each in analysis.outcomes)
    with pytest.raises(DataError, match="from 1 to 2"):
        report.plot_groups(analysis, page=3)


def test_the_forest_is_sorted_by_its_odds_ratios(analysis):
    ax = report.plot_forest(analysis, term="group[T.b]", ax=blank())
    ratios = [x for x, _ in sorted(points(ax, "o"), key=lambda point: point[1])]
    assert ratios == sorted(ratios, reverse=True)


def test_repeated_samples_are_not_passed_off_as_so_many_donors():
    analysis = analysed(counts(paired=True), sample="sample", covariates="group")
    ax = report.plot_groups(analysis, outcomes="T", figure=Figure()).axes[0]
    assert ax.get_xticklabels()[0].get_text() == "a\nn = 8\n4 donors"


def test_every_figure_follows_the_order_and_the_colours():
    covariate = {
        "column": "group",
        "reference": "a",
        "order": ["c", "a", "b"],
        "colours": {"c": "Grey", "a": "#0072b2"},
    }
    analysis = analysed(counts(), covariates=covariate)
    wanted = ["#808080", "#0072b2", "#d55e00"]  # the last is the first of ours that is still free
    shares = counts().query("type == 'B'").groupby("group")["n"].mean()[["c", "a", "b"]] / 600
    for ax, unit in (
        (report.plot_groups(analysis, outcomes="B", figure=Figure()).axes[0], 100),
        (report.plot_shares(analysis, "group", "B", blank()), 1),
    ):
        assert [each.get_text()[0] for each in ax.get_xticklabels()] == ["c", "a", "b"]
        lines = sorted(
            (each for each in ax.lines if each.get_marker() == "o"), key=lambda each: each.get_xdata()[0]
        )
        assert [to_hex(each.get_color()) for each in lines] == wanted
        np.testing.assert_allclose([each.get_ydata().mean() / unit for each in lines], shares)
        model = points(ax, "D")
        np.testing.assert_allclose(model[model[:, 0].argsort(), 1] / unit, shares, atol=0.03)
    ax = report.plot_samples(analysis, blank())
    assert [each.get_text() for each in ax.get_legend().get_texts()] == ["c", "a", "b"]
    assert [to_hex(each.get_facecolor()[0]) for each in ax.collections[:3]] == wanted
    ax = report.plot_composition(analysis, blank())
    assert [each.get_text() for each in ax.texts] == ["c", "a", "b"]


@pytest.mark.parametrize("groups", [2, 8])
def test_long_names_are_whole_and_inside_one_column_and_a_rare_type_is_not_flat(groups):
    names = [f"severe or critical disease, {at} months after discharge" for at in range(groups)]
    weights = np.random.default_rng(0).normal(0, 0.5, (4 * groups, 6)) - [5, 0, 0, 0, 0, 0]
    weights[0, 0] += 5
    analysis = analysed(from_log_weights(weights, np.repeat(names, 4)), covariates="group")
    pyplot.switch_backend("agg")
    figure = report.plot_groups(analysis)
    figure.draw_without_rendering()
    box = figure.get_tightbbox()
    assert figure.get_figwidth() == 3.5 and box.x0 >= 0 and box.x1 <= 3.5
    assert [label.get_text().replace("\n", " ") for label in figure.axes[-1].get_xticklabels()] == names
    assert not faults(figure)
    [ax] = (each for each in figure.axes if each.get_title("left") == "t0")
    heights = np.sort(ax.transAxes.inverted().transform(ax.transData.transform(points(ax, "o")))[:, 1])
    assert heights[-2] - heights[0] > 0.1
    pyplot.close("all")


def test_an_interaction_that_is_the_question_is_the_main_figure():
    table = counts(donors=24, paired=True).query("group != 'c'")
    analysis = analysed(
        table, sample="sample", covariates=["group", "tissue"], interactions=[["group", "tissue"]]
    )
    ax = report.plot_groups(analysis, outcomes="B", figure=Figure()).axes[0]
    assert [each.get_text() for each in ax.get_xticklabels()] == ["normal", "tumour"]
    means = table.query("type == 'B'").groupby(["tissue", "group"])["n"].mean() / 6
    model = points(ax, "D")
    np.testing.assert_allclose(model[model[:, 0].argsort(), 1], means, atol=3)
