"""Small simulated studies, for the examples in the docstrings and for trying things out."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

import glmmcore
from glmmcore.files import StrPath, atomic, check_replaceable

if TYPE_CHECKING:
    from glmmcore.abundance import Analysis


def simulated_counts() -> pd.DataFrame:
    """Simulated counts of three cell types, of which B cells are commoner in the treated group.

    Returns
    -------
    pandas.DataFrame
        A row for each of 16 donors, with `donor`, `group`, `age`, and the counts `B`, `NK` and `T`.

    Examples
    --------
    >>> from glmmcore.examples import simulated_counts
    >>> simulated_counts().shape
    (16, 6)
    """
    random = np.random.default_rng(0)
    is_treated = np.arange(16) % 2
    log_effects = random.normal(0, 0.3, (16, 3)) + np.outer(is_treated, [1, 0, 0])  # donor × cell type
    abundances = np.exp(log_effects) * [1, 1, 4]
    counts = random.multinomial(1000, abundances / abundances.sum(axis=1, keepdims=True))
    donors = {
        "donor": [f"D{number}" for number in range(1, 17)],
        "group": np.where(is_treated, "treated", "control"),
        "age": random.integers(20, 80, 16),
    }
    return pd.DataFrame(donors | dict(zip(["B", "NK", "T"], counts.T, strict=True)))


def simulated_cells() -> pd.DataFrame:
    """Simulated cells of three types. One state of the T cells is a quarter as common in the treated group.

    Returns
    -------
    pandas.DataFrame
        A row for each cell, 250 from each of 16 donors, with `donor`, `group`, `label`, the true `state`, and
        the components `PC1` to `PC5`.

    Examples
    --------
    >>> from glmmcore.examples import simulated_cells
    >>> simulated_cells().shape
    (4000, 9)
    """
    random = np.random.default_rng(0)
    is_treated = np.arange(16) % 2
    log_effects = random.normal(0, 0.15, (16, 4)) - np.outer(
        is_treated, [0, 0, 0, np.log(4)]
    )  # donor × state
    abundances = np.exp(log_effects) * [2, 2, 5, 1]
    states = np.concatenate([random.choice(4, 250, p=row / row.sum()) for row in abundances])
    # The states differ in the first two components only.
    centres = np.pad([[-9, 5], [-8, -5], [2, -1], [5, 3]], [(0, 0), (0, 3)])
    columns = {
        "donor": np.repeat([f"D{number}" for number in range(1, 17)], 250),
        "group": np.repeat(np.where(is_treated, "treated", "control"), 250),
        "label": np.array(["B", "NK", "T", "T"])[states],
        "state": np.array(["B", "NK", "resting T", "active T"])[states],
    }
    coordinates = (centres[states] + random.normal(size=(states.size, 5))).round(3)
    components = {f"PC{number}": values for number, values in enumerate(coordinates.T, 1)}
    return pd.DataFrame(columns | components)


def write_simulated_trial(folder: StrPath = ".") -> None:
    """Write the simulated files that the manual's recipes use.

    In `simulated_trial.h5ad`, 12 placebo and 12 treated donors give blood on five days. With treatment, all T
    cells double by day 28 and then fall back, and one state of the monocytes grows at the cost of the others.
    `simulated_gates.csv` has the cells of day 28 as a cytometer's nested counts. `simulated_genes.h5ad` has
    raw counts of 300 genes in the treated donors' cells of days 0 and 28, of which some change.

    `simulated_north.csv` and `simulated_south.csv` are two cohorts of tumours, unrelated to that trial.
    Fibroblasts grow with the stage. Smokers have more macrophages, above all in the north.

    Parameters
    ----------
    folder
        Where to write them. If a file there has one of their names and other content, none is written.

    Returns
    -------
    None

    Examples
    --------
    >>> import os, tempfile
    >>> from glmmcore.examples import write_simulated_trial
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_simulated_trial(folder)
    ...     "simulated_trial.h5ad" in os.listdir(folder)
    True
    """
    import anndata

    random = np.random.default_rng(0)
    cells, coordinates = _trial_cells(random)
    trial = anndata.AnnData(obs=cells, obsm={"X_pca": coordinates}, uns={"simulated_labels": "yes"})
    gates = _gate_counts(cells[cells["day"] == 28])

    sequenced = cells[(cells["arm"] == "treated") & cells["day"].isin([0, 28])]
    sequenced = sequenced.loc[sequenced["label"].isin(["Monocyte", "NK", "CD4 T"]), ["donor", "day", "label"]]
    with_genes = anndata.AnnData(_gene_counts(sequenced, random), obs=sequenced, uns=trial.uns)
    with_genes.var_names = [f"gene{number + 1}" for number in range(with_genes.n_vars)]

    writers = {
        "simulated_trial.h5ad": trial.write_h5ad,
        "simulated_gates.csv": gates.to_csv,
        "simulated_genes.h5ad": with_genes.write_h5ad,
        "simulated_north.csv": _cohort_counts(random, smoking_effect=3.0).to_csv,
        "simulated_south.csv": _cohort_counts(random, smoking_effect=1.5).to_csv,
    }
    with ExitStack() as drafts:  # none is put in place unless all may be
        for name, write in writers.items():
            draft = drafts.enter_context(atomic(Path(folder, name)))
            write(draft)
            check_replaceable(Path(folder, name), draft.read_bytes())


def _trial_cells(random: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
    """The table of the trial's cells, and their ten principal components."""
    # There are nine states. The first three are T cells, and the last two are both labelled as monocytes.
    labels = np.array(["CD4 T", "CD8 T", "Treg", "Naive B", "Memory B", "NK", "DC", "Monocyte", "Monocyte"])
    lineages = np.repeat(["T", "B", "NK", "Myeloid"], [3, 2, 1, 3])
    baseline = np.array([16, 10, 3, 8, 6, 12, 5, 30, 4])
    response_by_day = {0: 0.0, 7: 0.4, 14: 0.8, 28: 1.0, 56: 0.3}  # as a share of the treatment's full effect
    centres = random.normal(0, 3, (9, 10))
    centres[8] = centres[7] + 1.6
    pool_effects = random.normal(0, 0.15, (6, 9))

    samples = []
    states_by_sample = []
    for donor in range(24):
        is_treated = donor % 2
        pool = donor // 4
        donor_effects = random.normal(0, 0.2, 9)
        traits = {
            "donor": f"D{donor + 1}",
            "arm": "treated" if is_treated else "placebo",
            "age": random.integers(25, 75),
            "pool": f"pool {pool + 1}",
        }
        for day, response in response_by_day.items():
            abundances = baseline * np.exp(donor_effects + pool_effects[pool] + random.normal(0, 0.1, 9))
            abundances[:3] *= 2 ** (response * is_treated)
            # Up to 30% of the first state of monocytes moves to the second.
            abundances[7:] += np.array([-0.3, 0.3]) * abundances[7] * response * is_treated
            states = random.choice(9, random.integers(400, 800), p=abundances / abundances.sum())
            states_by_sample.append(states)
            samples.append(
                pd.DataFrame(traits | {"day": day, "lineage": lineages[states], "label": labels[states]})
            )

    cells = pd.concat(samples, ignore_index=True).rename(index="cell{}".format)
    coordinates = centres[np.concatenate(states_by_sample)] + random.normal(size=(len(cells), 10))
    return cells, coordinates.astype(np.float32)


def _gate_counts(cells: pd.DataFrame) -> pd.DataFrame:
    """Each donor's cells as a cytometer counts them: live cells, three lineages, and two kinds of T."""
    cells = cells.astype(str)
    by_label = pd.crosstab([cells["donor"], cells["arm"]], cells["label"])
    by_lineage = pd.crosstab([cells["donor"], cells["arm"]], cells["lineage"])
    live = by_label.sum(axis=1).rename("Live")
    return pd.concat([live, by_lineage[["T", "B", "NK"]], by_label[["CD4 T", "CD8 T"]]], axis=1)


def _gene_counts(cells: pd.DataFrame, random: np.random.Generator) -> np.ndarray:
    """Cell × gene counts. On day 28, 30 genes rise and 15 fall in monocytes, and 8 rise in NK cells."""
    genes = 300
    rates = np.tile(random.lognormal(-1, 1, genes), (len(cells), 1))
    # Each cell type, each donor and each sample's cells of one type has its own factor on every gene.
    for columns, log_sd in ((["label"], 0.5), (["donor"], 0.25), (["donor", "day", "label"], 0.15)):
        groups = cells.groupby(columns, observed=True).ngroup().to_numpy()
        rates *= random.lognormal(0, log_sd, (groups.max() + 1, genes))[groups]
    is_late_monocyte = ((cells["day"] == 28) & (cells["label"] == "Monocyte")).to_numpy()
    is_late_nk = ((cells["day"] == 28) & (cells["label"] == "NK")).to_numpy()
    rates[is_late_monocyte, :30] *= random.uniform(1.5, 5, 30)
    rates[is_late_monocyte, 30:45] /= random.uniform(1.5, 3, 15)
    rates[is_late_nk, :8] *= random.uniform(1.5, 3, 8)
    return random.poisson(rates).astype(np.int16)


def _cohort_counts(random: np.random.Generator, smoking_effect: float) -> pd.DataFrame:
    """Six types' counts in 32 patients. Smoking multiplies the macrophages by `smoking_effect`."""
    baseline = {"B": 8, "T": 25, "NK": 5, "Macrophage": 6, "Fibroblast": 6, "Epithelial": 50}
    stages, is_smoker = np.divmod(np.arange(32) // 4, 2)
    abundances = pd.DataFrame(random.lognormal(0, 0.25, (32, 6)), columns=list(baseline)) * baseline
    abundances["Fibroblast"] *= 1.4**stages
    abundances["Macrophage"] *= smoking_effect**is_smoker
    shares = abundances.div(abundances.sum(axis=1), axis=0)
    counts = random.multinomial(random.integers(1000, 3000, 32), shares.to_numpy())
    traits = {
        "patient": [f"P{number}" for number in range(1, 33)],
        "stage": np.array(["I", "II", "III", "IV"])[stages],
        "smoking": np.where(is_smoker, "smoker", "non-smoker"),
    }
    return pd.DataFrame(traits | dict(zip(baseline, counts.T, strict=True))).set_index("patient")


def simulated_fit() -> "glmmcore.Fit":
    """The share of B cells in `simulated_counts`, by group and age.

    Returns
    -------
    Fit

    Examples
    --------
    >>> from glmmcore.examples import simulated_fit
    >>> simulated_fit().formula
    'cbind(B, NK + T) ~ group + age + (1 | donor)'
    """
    return glmmcore.fit("cbind(B, NK + T) ~ group + age + (1 | donor)", simulated_counts())


def simulated_analysis() -> "Analysis":
    """Each type of `simulated_counts`, by group and age.

    Returns
    -------
    Analysis

    Examples
    --------
    >>> from glmmcore.examples import simulated_analysis
    >>> simulated_analysis().estimates["outcome"].unique().tolist()
    ['B', 'NK', 'T']
    """
    from dataclasses import replace

    from glmmcore.abundance import analyse

    result = analyse(
        simulated_counts(), donor="donor", cell_types=["B", "NK", "T"], covariates=["group", "age"]
    )
    return replace(result, study=replace(result.study, simulated=True))
