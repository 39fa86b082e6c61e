import re
import warnings

import anndata
import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from glmmcore.abundance import analyse
from glmmcore.abundance.analysis import States
from glmmcore.abundance.config import check_config
from glmmcore.abundance.neighbourhoods import cells as placing
from glmmcore.abundance.neighbourhoods import describe
from glmmcore.abundance.neighbourhoods.patches import find_patches
from glmmcore.abundance.testing.compare import q_values
from glmmcore.errors import ConfigError, DataError, DataWarning
from glmmcore.examples import simulated_cells
from glmmcore.files import PIPELINE
from glmmcore.report.findings import Findings
from glmmcore.report.prose.methods import methods_paragraph
from glmmcore.report.prose.results import results_paragraph

CELLS = simulated_cells()
IS_ACTIVE = (CELLS["state"] == "active T").to_numpy()
COMPONENTS = [f"PC{at}" for at in range(1, 6)]


def analysed(data, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return analyse(data, **{"donor": "donor", "covariates": "group", "neighbourhoods": True} | keys)


def annotated(**obsm):
    """Each state has five genes of its own."""
    rates = 1 + 8 * (np.arange(40) // 5 == pd.factorize(CELLS["state"], sort=True)[0][:, None])
    counts = sparse.csr_matrix(np.random.default_rng(0).poisson(rates).astype(np.float32))
    genes = [f"{state} {at}" for state in [*sorted(set(CELLS["state"])), *"wxyz"] for at in range(5)]
    obs = CELLS[["donor", "group", "label"]].rename(index="cell{}".format)
    return anndata.AnnData(counts, obs, pd.DataFrame(index=genes), obsm=obsm)


def assert_finds_the_state(result, is_active=IS_ACTIVE):
    is_called = (result.cell_effects["q_value"] < 0.05).to_numpy()
    assert is_called[is_active].mean() > 0.85 and is_active[is_called].mean() > 0.85
    assert np.array_equal(is_called, result.cell_effects["region"] != "")


@pytest.fixture(scope="module")
def result():
    return analysed(CELLS, cell_type="label")


def test_a_state_inside_a_label_is_one_region_with_its_true_effect(result):
    assert_finds_the_state(result)
    [region] = result.regions.itertuples()
    assert (
        region.labels == "T (100%)"
        and not region.driven_by
        and region.estimate == pytest.approx(-np.log(4), abs=0.35)
    )
    inside = result.cell_effects["region"] == region.region
    # A fitted share is a typical donor's, so it is that of the same cells given as a label.
    labelled = analyse(CELLS.assign(inside=inside), donor="donor", cell_type="inside", covariates="group")
    before, after = labelled.groups.query("outcome == 'True'")["share"]
    assert [before, after] == pytest.approx(inside.groupby(CELLS["group"]).mean().tolist(), rel=0.15)
    said = results_paragraph(Findings(result))
    found = re.search(
        r"treated group had .*lower (?:estimated )?proportion of cells in region 1 "
        r"\(100% T cells; (\S+)% vs (\S+)%;",
        said,
    )
    assert list(map(float, found.groups())) == pytest.approx([100 * after, 100 * before], rel=0.05)


def test_neighbourhoods_are_adjusted_for_their_number(result):
    rows = result.neighbourhoods.dropna(subset="p_value")
    assert (rows["q_value"] >= rows["p_value"]).all()
    # Their weights differ with their sizes, so this is only near the unweighted adjustment.
    ratios = rows["q_value"] / stats.false_discovery_control(rows["p_value"])
    assert ratios.between(0.5, 2).all() and (rows["q_value"] / rows["p_value"]).max() > 10


def test_a_level_that_is_named_like_a_region_is_not_described_as_one():
    cells = CELLS.assign(region=np.where(CELLS["group"] == "treated", "1", "0"))
    result = analysed(cells, covariates={"column": "region", "type": "categorical"})
    said = results_paragraph(Findings(result))
    assert re.search(r"The region 1 group had .*lower .*of cells in region 1 \(\S+% vs", said), said
    assert "region 1" in repr(result) and "NaN" not in repr(result) + result._repr_html_()


def test_the_docs_list_the_tables_and_they_are_saved_whole(result, tmp_path):
    page = (PIPELINE / "docs/neighbourhoods.md").read_text()
    result.states.save(tmp_path / "states")
    for name in ("neighbourhoods", "regions", "cell_effects"):
        table = getattr(result, name)
        assert f"| `{name}.csv` | `{', '.join(table)}` |" in page
        pd.testing.assert_frame_equal(
            getattr(States.load(tmp_path / "states"), name), table, check_dtype=False
        )


def test_another_seed_gives_nearly_the_same_effects_and_the_types_are_untouched(result):
    other = analysed(CELLS, neighbourhoods={"embedding": COMPONENTS, "seed": 2})
    assert 0.9 < other.cell_effects["estimate"].corr(result.cell_effects["estimate"]) < 1
    assert results_paragraph(Findings(other)).startswith("We compared the abundance of cell states between")
    pd.testing.assert_frame_equal(
        result.estimates, analysed(CELLS, cell_type="label", neighbourhoods=None).estimates
    )


def test_cells_keep_their_names_and_order_through_several_files_and_filters(tmp_path):
    data = annotated(X_pca=CELLS[COMPONENTS].to_numpy())[
        np.random.default_rng(0).permutation(len(CELLS))
    ].copy()
    data[:1500].copy().write_h5ad(tmp_path / "a.h5ad")
    second = data[1500:].copy()
    second.X = second.X.tocsc()
    second.write_h5ad(tmp_path / "b.h5ad")
    result = analysed(str(tmp_path / "*.h5ad"), filters={"column": "label", "drop": "NK"})
    kept = data.obs_names[data.obs["label"] != "NK"]
    assert result.cell_effects["cell"].tolist() == kept.tolist()
    assert_finds_the_state(result, IS_ACTIVE[kept.str[4:].astype(int)])
    assert sorted(result.regions["markers"][0].split(", ")[:5]) == [f"active T {at}" for at in range(5)]
    assert any("share one embedding" in each for each in result.warnings)


@pytest.mark.system
def test_components_are_computed_only_where_there_are_none():
    places = CELLS[COMPONENTS].to_numpy()
    result = analysed(annotated(X_umap=places[:, :2]))
    assert "computed with scanpy" in result.states.embedding
    assert_finds_the_state(result)
    data = annotated(X_pca=places, X_pca_harmony=places, X_umap=places[:, :2])
    with pytest.warns(DataWarning, match="looks like a UMAP"):
        analyse(data, donor="donor", covariates="group", neighbourhoods={"embedding": "X_umap"})
    assert placing.choose_embedding([placing.Source("data", data=data)], None) == "X_pca_harmony"


@pytest.mark.system
def test_pairing_finds_what_the_donors_differences_would_hide():
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(6), 800)
    is_after, own = np.arange(donors.size) % 2, np.linspace(-3, 0, 6)[donors]
    is_active = rng.random(donors.size) < 1 / (1 + np.exp(-own - is_after))
    table = pd.DataFrame(rng.normal(size=(donors.size, 5)) + 4 * is_active[:, None], columns=COMPONENTS)
    table = table.assign(donor=donors, group=np.where(is_after, "later", "earlier"))
    assert analysed(table.assign(donor=2 * donors + is_after)).regions.empty
    found = analysed(table, sample="group").cell_effects
    assert ((found["q_value"] < 0.05) & (found["estimate"] > 0))[is_active].mean() > 0.85


@pytest.mark.parametrize(
    ("shares", "driver"), [([0.1] * 5, ""), ([0.4, 0.3], ""), ([0.02, 0.02, 0.5, 0.02, 0.02], "2")]
)
def test_a_donor_drives_a_region_only_if_the_others_show_little_of_it(shares, driver):
    """With five pairs, the test is lost without any one of them. That makes none of them the cause."""
    rng, donors = np.random.default_rng(0), np.repeat(np.arange(len(shares)), 600)
    is_after = np.arange(donors.size) % 2
    is_inside = rng.random(donors.size) < np.array(shares)[donors] * is_after
    table = pd.DataFrame(rng.normal(size=(donors.size, 5)), columns=COMPONENTS)
    table = table.assign(donor=donors, group=np.where(is_after, "later", "earlier"))
    keys = {"donor": "donor", "sample": "group", "covariates": "group", "neighbourhoods": True}
    config = check_config(keys, required=())
    cells = placing.place_cells([placing.Source("data", data=table)], config)
    _, refits = describe.fit_regions(cells, {"region 1": is_inside}, config, 1)
    assert describe.donor_columns(cells, is_inside, np.inf, refits)["driven_by"] == driver


def test_a_curve_has_regions_too():
    ages = (
        np.where(CELLS["group"] == "treated", 50, np.where(CELLS.index < 2000, 20, 75)) + CELLS.index // 500
    )
    result = analysed(CELLS.assign(age=ages), covariates={"column": "age", "type": "curve"})
    assert set(result.neighbourhoods["term"]) == {"age"}
    assert IS_ACTIVE[result.cell_effects["region"] != ""].mean() > 0.85


def test_a_large_sample_does_not_decide_where_the_neighbourhoods_lie():
    rng, samples = np.random.default_rng(0), np.repeat(np.arange(10), [20_000, *[500] * 9])
    patches = find_patches(rng.normal(size=(samples.size, 4)) + 20 * (samples == 0)[:, None], samples, 1)
    for size in patches.sizes:
        assert np.mean(patches.centres[size.centres, 0] > 10) == pytest.approx(0.1, abs=0.06)


def test_a_group_of_two_donors_gets_a_warning(result):
    treated = CELLS.loc[CELLS["group"] == "treated", "donor"].unique()
    few = analysed(CELLS[~CELLS["donor"].isin(treated[2:])])
    assert "Only one or two donors have 'treated' as their 'group'" in few.states.warnings[0]
    assert not result.states.warnings


def test_a_weight_counts_as_so_many_copies_of_a_test():
    p_values, weights = np.array([0.04, 0.001, 0.3, 0.02]), np.array([1, 3, 2, 1])
    copies = stats.false_discovery_control(np.repeat(p_values, weights))
    np.testing.assert_allclose(q_values(p_values, weights), copies[weights.cumsum() - 1])


@pytest.mark.parametrize(
    ("data", "keys", "error", "message"),
    [
        (
            annotated(X_pca=np.ones((4000, 5))),
            {"neighbourhoods": {"embedding": "X_PCA"}},
            DataError,
            "Nearest: 'X_pca'",
        ),
        (CELLS, {"neighbourhoods": {"embedding": ["PC1", "PC9"]}}, DataError, "no column 'PC9'"),
        (CELLS.assign(PC2=CELLS["PC2"].mask(CELLS.index == 6)), {}, DataError, "for 1 of the .* row 7"),
        (CELLS[::20], {}, DataError, "200 cells in 16 samples, and neighbourhoods need 400"),
        (annotated(X_pca=np.ones((4000, 501))), {}, DataError, "501 dimensions, and the limit"),
        (CELLS.drop(columns=COMPONENTS), {}, DataError, "no principal or integrated components"),
        (CELLS, {"count": "PC1"}, ConfigError, "needs a row for each cell"),
        (CELLS, {"covariates": None}, ConfigError, "needs `covariates`"),
    ],
)
def test_bad_input_gets_one_clear_message(data, keys, error, message):
    with pytest.raises(error, match=message):
        analysed(data, **keys)


@pytest.mark.parametrize("errors", ["auto", "calibrated"])
def test_the_methods_name_each_adjustment_that_was_applied_and_its_basis(result, errors):
    analysis = result if errors == "auto" else analysed(CELLS, errors=errors)
    text = methods_paragraph(Findings(analysis))
    basis = re.search("Simulation is the basis of (.*?);", text)[1]
    assert "divided by k/2" in text and "regions and their q-values" in basis
    assert ("geometric mean" in text) == ("floor under a neighbourhood's" in basis) == (errors == "auto")
    assert ("moderated across" in text) == ("moderation's priors" in basis) == (errors == "auto")
