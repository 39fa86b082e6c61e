"""The demo's stand-in for the breast atlas: its real donors and covariates, with simulated cell labels.

"The paper" is that of Gao, Mo and Lyu, whose analysis of the atlas the demo repeats.
"""

from typing import Any

import numpy as np
import pandas as pd

from glmmcore.files import PIPELINE, StrPath, atomic

# The atlas's year. It was fixed before any fit, and is not to be changed to get nearer the paper.
SEED = 2024
# The key of `uns` by which any file declares that its labels are simulated.
SIMULATED = "simulated_labels"

ATLAS_CELLS = 803_283
EPITHELIAL_SHARE_OF_REST = 352_496 / (352_496 + 416_825)  # of the cells that are not immune
CELLS_PER_DONOR = 2_000  # the most that the paper's subsample keeps
# The sizes of two donors. With every other one above that cap, the subsample has the paper's 96,481 cells,
# and its smallest donor the paper's 1,005.
SMALL_DONORS = (1_005, 1_476)


def atlas_donors() -> pd.DataFrame:
    """The atlas's real donors, with their covariates."""
    return pd.read_csv(PIPELINE / "workflow/resources/hbca_donors.csv", dtype={"parity": str})


def printed_estimates() -> pd.DataFrame:
    """The paper's table for the breast model, by term."""
    return pd.read_csv(PIPELINE / "workflow/resources/breast_estimates.csv", index_col="term")


def simulate_cells() -> pd.DataFrame:
    """A row for each cell, with its donor's covariates and a simulated label in `level0`."""
    generator = np.random.default_rng(SEED)
    donors = atlas_donors()
    is_complete = (donors[["parity", "brca_status"]] != "unknown").all(axis=1).to_numpy()
    donor_of_cell = np.repeat(np.arange(len(donors)), _donor_sizes(is_complete, generator))

    # The order of these draws is part of what the seed fixes.
    uniforms = generator.random(len(donor_of_cell))
    is_immune = uniforms < _immune_shares(donors, is_complete, generator)[donor_of_cell]
    is_epithelial = generator.random(len(donor_of_cell)) < EPITHELIAL_SHARE_OF_REST
    codes = np.where(is_immune, 1, np.where(is_epithelial, 0, 2))
    labels = pd.Categorical.from_codes(codes, ["Epithelial", "Immune", "Stroma"])

    cells = donors.astype({name: "category" for name in donors if name != "donor_age"}).iloc[donor_of_cell]
    return cells.assign(level0=labels).reset_index(drop=True)


def _donor_sizes(is_complete: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Each donor's number of cells. The two small donors are among those whose covariates are complete."""
    sizes = np.zeros(len(is_complete), dtype=int)
    sizes[generator.choice(np.flatnonzero(is_complete), len(SMALL_DONORS), replace=False)] = SMALL_DONORS
    is_large = sizes == 0
    n_spare = ATLAS_CELLS - sizes.sum() - CELLS_PER_DONOR * is_large.sum()
    shares_of_spare = generator.dirichlet(np.full(is_large.sum(), 2.0))
    sizes[is_large] = CELLS_PER_DONOR + generator.multinomial(n_spare, shares_of_spare)
    return sizes


def _immune_shares(
    donors: pd.DataFrame, is_complete: np.ndarray, generator: np.random.Generator
) -> np.ndarray:
    """Each donor's share of immune cells, drawn from the paper's fitted model.

    An unknown covariate, whose donor the analysis drops, adds nothing.
    """
    estimates = printed_estimates()["estimate"]
    age = donors["donor_age"]
    log_odds = (
        estimates["Intercept"]
        + estimates["donor_age"] * (age - age[is_complete].mean()) / age[is_complete].std()
        + estimates["parity"] * pd.to_numeric(donors["parity"], errors="coerce").fillna(0)
        + estimates["brca_status[T.BRCA1]"] * (donors["brca_status"] == "BRCA1")
        + estimates["brca_status[T.BRCA2]"] * (donors["brca_status"] == "BRCA2")
        + generator.normal(0, np.sqrt(estimates["var(donor_id)"]), len(donors))
    )
    return 1 / (1 + np.exp(-log_odds.to_numpy()))


def write_stand_in(path: StrPath) -> None:
    """Write the simulated cells as an h5ad file.

    It follows AnnData's documented format, since importing anndata would take longer than all the rest.
    """
    import h5py

    cells = simulate_cells()
    text_type = h5py.string_dtype()
    note = "level0 is simulated from the model of Gao, Mo and Lyu. Donors and covariates are real."

    def with_encoding(node: Any, encoding: str, version: str = "0.2.0") -> Any:
        node.attrs.update({"encoding-type": encoding, "encoding-version": version})
        return node

    def write_array(group: Any, name: str, values: np.ndarray) -> None:
        if values.dtype == object:
            with_encoding(group.create_dataset(name, data=values, dtype=text_type), "string-array")
        else:
            with_encoding(group.create_dataset(name, data=values), "array")

    def write_frame(file: Any, name: str, table: pd.DataFrame) -> None:
        group = with_encoding(file.create_group(name), "dataframe")
        group.attrs.update({"_index": "_index", "column-order": np.array(table.columns, dtype=text_type)})
        write_array(group, "_index", np.array([b"%d" % row for row in range(len(table))], dtype=object))
        for column, values in table.items():
            if isinstance(values.dtype, pd.CategoricalDtype):
                with_encoding(group.create_group(column), "categorical").attrs["ordered"] = False
                write_array(group[column], "categories", values.cat.categories.to_numpy(dtype=object))
                write_array(group[column], "codes", values.cat.codes.to_numpy())
            else:
                write_array(group, column, values.to_numpy())

    with atomic(path) as draft, h5py.File(draft, "w") as file:
        with_encoding(file, "anndata", "0.1.0")
        write_frame(file, "obs", cells)
        write_frame(file, "var", pd.DataFrame())
        uns = with_encoding(file.create_group("uns"), "dict", "0.1.0")
        with_encoding(uns.create_dataset(SIMULATED, data=note, dtype=text_type), "string")
