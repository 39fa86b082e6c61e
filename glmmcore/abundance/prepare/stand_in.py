"""A stand-in for the breast atlas: its real donors and covariates, with simulated cell labels."""

from typing import Any

import numpy as np
import pandas as pd

from glmmcore.files import PIPELINE, StrPath, atomic

# The atlas's year. It was fixed before any fit, and is not to be changed to get nearer the paper.
SEED = 2024
# The key of `uns` by which any file declares that its labels are simulated.
SIMULATED = "simulated_labels"

ATLAS_CELLS = 803_283
EPITHELIAL_SHARE_OF_REST = 352_496 / (352_496 + 416_825)
# With every other donor above the cap of 2,000, these give the paper's n = 96,481 and m_L = 1,005.
SMALL_DONORS = (1_005, 1_476)
CAP = 2_000


def atlas_donors() -> pd.DataFrame:
    return pd.read_csv(PIPELINE / "workflow/resources/hbca_donors.csv", dtype={"parity": str})


def printed_estimates() -> pd.DataFrame:
    """The paper's table for the breast model, by term."""
    return pd.read_csv(PIPELINE / "workflow/resources/breast_estimates.csv", index_col="term")


def simulate_cells() -> pd.DataFrame:
    generator, donors = np.random.default_rng(SEED), atlas_donors()
    complete = (donors[["parity", "brca_status"]] != "unknown").all(axis=1).to_numpy()
    sizes = _sizes(complete, generator)
    donor = np.repeat(np.arange(len(donors)), sizes)
    immune = generator.random(len(donor)) < _immune_shares(donors, complete, generator)[donor]
    epithelial = generator.random(len(donor)) < EPITHELIAL_SHARE_OF_REST
    cells = donors.astype({name: "category" for name in donors if name != "donor_age"}).iloc[donor]
    labels = pd.Categorical.from_codes(
        np.where(immune, 1, 2 * ~epithelial), ["Epithelial", "Immune", "Stroma"]
    )
    return cells.assign(level0=labels).reset_index(drop=True)


def _sizes(complete: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    sizes = np.zeros(len(complete), dtype=int)
    sizes[generator.choice(np.flatnonzero(complete), len(SMALL_DONORS), replace=False)] = SMALL_DONORS
    large = sizes == 0
    spare = ATLAS_CELLS - sizes.sum() - CAP * large.sum()
    sizes[large] = CAP + generator.multinomial(spare, generator.dirichlet(np.full(large.sum(), 2.0)))
    return sizes


def _immune_shares(donors: pd.DataFrame, complete: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """The paper's fitted model. An unknown covariate, whose donor the analysis drops, adds nothing."""
    printed, age = printed_estimates()["estimate"], donors["donor_age"]
    log_odds = (
        printed["Intercept"]
        + printed["donor_age"] * (age - age[complete].mean()) / age[complete].std()
        + printed["parity"] * pd.to_numeric(donors["parity"], errors="coerce").fillna(0)
        + printed["brca_status[T.BRCA1]"] * (donors["brca_status"] == "BRCA1")
        + printed["brca_status[T.BRCA2]"] * (donors["brca_status"] == "BRCA2")
        + generator.normal(0, np.sqrt(printed["var(donor_id)"]), len(donors))
    )
    return 1 / (1 + np.exp(-log_odds.to_numpy()))


def write_stand_in(path: StrPath) -> None:
    """In AnnData's documented format. Importing anndata itself would take longer than all the rest."""
    import h5py

    cells, text = simulate_cells(), h5py.string_dtype()
    note = "level0 is simulated from the model of Gao, Mo and Lyu. Donors and covariates are real."

    def marked(node: Any, kind: str, version: str = "0.2.0") -> Any:
        node.attrs.update({"encoding-type": kind, "encoding-version": version})
        return node

    def add(group: Any, name: str, values: np.ndarray) -> None:
        is_text = values.dtype == object
        marked(
            group.create_dataset(name, data=values, dtype=text if is_text else None),
            "string-array" if is_text else "array",
        )

    with atomic(path) as draft, h5py.File(draft, "w") as file:
        marked(file, "anndata", "0.1.0")
        for name, table in (("obs", cells), ("var", pd.DataFrame())):
            group = marked(file.create_group(name), "dataframe")
            group.attrs.update({"_index": "_index", "column-order": np.array(table.columns, dtype=text)})
            add(group, "_index", np.array([b"%d" % row for row in range(len(table))], dtype=object))
            for column, values in table.items():
                if not isinstance(values.dtype, pd.CategoricalDtype):
                    add(group, column, values.to_numpy())
                    continue
                marked(group.create_group(column), "categorical").attrs["ordered"] = False
                add(group[column], "categories", values.cat.categories.to_numpy(dtype=object))
                add(group[column], "codes", values.cat.codes.to_numpy())
        notes = marked(file.create_group("uns"), "dict", "0.1.0")
        marked(notes.create_dataset(SIMULATED, data=note, dtype=text), "string")
