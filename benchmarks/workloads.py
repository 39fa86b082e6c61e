"""The workloads. Clusters and factors are categoricals, as an AnnData's `obs` holds them."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

from glmmcore.files import PIPELINE
from glmmcore.simulation.designs import Simulator
from glmmcore.simulation.settings import PAPER_COEFFICIENTS, Setting


@dataclass(frozen=True)
class Workload:
    name: str
    formula: str
    family: str
    data: pd.DataFrame


def _labels(codes: np.ndarray) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, [f"cluster_{code:06d}" for code in range(codes.max() + 1)])


def breast() -> pd.DataFrame:
    """The real donors' covariates; labels simulated from the paper's fitted model, and a cell covariate."""
    random = np.random.default_rng(1)
    donors = pd.read_csv(PIPELINE / "workflow/resources/hbca_donors.csv", dtype=str)
    donors = donors[(donors != "unknown").all(axis=1)]
    age, parity = donors["donor_age"].to_numpy(float), donors["parity"].to_numpy(float)
    age = (age - age.mean()) / age.std(ddof=1)
    brca = pd.Categorical(donors["brca_status"].replace("assume_WT", "WT"), ["WT", "BRCA1", "BRCA2"])
    eta = -4.321 - 0.239 * age + 0.197 * parity + np.array([0, 0.507, 0.349])[brca.codes]
    eta += random.normal(0, np.sqrt(1.869), eta.size)
    donor = np.repeat(np.arange(49), [1005, 1476, *[2000] * 47])
    return pd.DataFrame(
        {
            "y": random.binomial(1, expit(eta[donor])),
            "age": age[donor],
            "parity": parity[donor],
            "brca": brca[donor],
            "depth": random.standard_normal(donor.size),
            "cluster": _labels(donor),
        }
    )


def from_setting(setting: Setting, replicate: int = 0) -> pd.DataFrame:
    design = Simulator(setting, seed=1).design(replicate)
    data = pd.DataFrame({"y": design.response, "between": design.columns[1], "within": design.columns[2]})
    if design.trials is not None:
        data["failures"] = design.trials - design.response
    return data.assign(cluster=_labels(design.random[0].codes))


def paper_design(family: str) -> pd.DataFrame:
    return from_setting(
        Setting(family, PAPER_COEFFICIENTS[family], 1, 0.0, 0.0, "normal", 1.0, 1.0, 100, 100)
    )


def bernoulli(clusters: int, size: int, slope_sd: float = 0.0) -> pd.DataFrame:
    random, cluster = np.random.default_rng(2), np.repeat(np.arange(clusters), size)
    between, within = random.standard_normal(clusters)[cluster], random.standard_normal(cluster.size)
    eta = -0.5 + 0.3 * between + 0.5 * within + random.standard_normal(clusters)[cluster]
    if slope_sd:
        eta += random.normal(0, slope_sd, clusters)[cluster] * within
    y = random.binomial(1, expit(eta))
    return pd.DataFrame({"y": y, "between": between, "within": within, "cluster": _labels(cluster)})


def negative_binomial() -> pd.DataFrame:
    data, random = bernoulli(100, 210), np.random.default_rng(3)
    eta = (
        0.5
        + 0.3 * data["between"]
        + 0.5 * data["within"]
        + random.standard_normal(100)[data["cluster"].cat.codes]
    )
    return data.assign(y=random.poisson(np.exp(eta) * random.gamma(2, 0.5, len(data))))


def crossed(rows: int, clusters: int, others: int, family: str) -> pd.DataFrame:
    """Each row has a cluster and a level of the other factor, both at random."""
    random = np.random.default_rng(4)
    cluster, other = (random.permutation(np.arange(rows) % count) for count in (clusters, others))
    between, within = random.standard_normal(clusters)[cluster], random.standard_normal(rows)
    eta = (
        0.3 * between
        + 0.5 * within
        + random.standard_normal(clusters)[cluster]
        + random.normal(0, 0.5, others)[other]
    )
    y = random.binomial(1, expit(eta)) if family == "binomial" else random.normal(eta)
    return pd.DataFrame(
        {"y": y, "between": between, "within": within, "cluster": _labels(cluster), "other": _labels(other)}
    )


def _public(name: str, formula: str, stand_in: Workload) -> Workload:
    """A table of lme4's or mlmRev's from the folder that GLMMCORE_TABLES names, or else the stand-in."""
    path = Path(os.environ.get("GLMMCORE_TABLES", ""), f"{name}.csv")
    if not path.exists():
        return stand_in
    data, groups = pd.read_csv(path), re.findall(r"\| (\w+)\)", formula)
    text = dict.fromkeys([*groups, *data.select_dtypes(exclude="number")], "category")
    return replace(stand_in, name=name, formula=formula, data=data.astype(text))


SLOPES = "y ~ between + within + (1 + within | cluster)"
CROSSED = "y ~ between + within + (1 | cluster) + (1 | other)"
SIMPLE = "y ~ between + within + (1 | cluster)"
BREAST = "y ~ age + parity + brca + (1 | cluster)"


def workloads() -> list[Workload]:
    cells, with_depth = breast(), BREAST.replace("brca", "brca + depth")
    return [
        Workload("breast model", BREAST, "binomial", cells.drop(columns="depth")),
        Workload("breast + cell covariate", with_depth, "binomial", cells),
        Workload("Poisson", SIMPLE, "poisson", paper_design("poisson")),
        Workload("Bernoulli", SIMPLE, "binomial", paper_design("binomial")),
        Workload("Gamma", SIMPLE, "gamma", paper_design("gamma")),
        Workload("10,000 clusters of 5", SIMPLE, "binomial", bernoulli(10_000, 5)),
    ]


def further_workloads() -> list[Workload]:
    """Slopes, crossed factors and the negative binomial."""
    small = bernoulli(18, 10, 0.5)
    small["y"] = np.random.default_rng(5).normal(
        small["y"] + small["cluster"].cat.codes % 5 * (1 + small["within"] / 3)
    )
    return [
        _public(
            "sleepstudy",
            "Reaction ~ Days + (1 + Days | Subject)",
            Workload("Gaussian, slopes", SLOPES, "gaussian", small),
        ),
        _public(
            "contraception",
            "use ~ age + urban + (1 + urban | district)",
            Workload("small Bernoulli, slopes", SLOPES, "binomial", bernoulli(60, 32, 0.5)),
        ),
        Workload("Bernoulli, slopes", SLOPES, "binomial", bernoulli(100, 210, 0.5)),
        Workload("negative binomial", SIMPLE, "negative-binomial", negative_binomial()),
        _public(
            "verbagg",
            "y ~ Anger + Gender + btype + situ + (1 | id) + (1 | item)",
            Workload("Bernoulli, crossed", CROSSED, "binomial", crossed(7584, 316, 24, "binomial")),
        ),
        _public(
            "insteval",
            "y ~ service + (1 | s) + (1 | d) + (1 | dept)",
            Workload("Gaussian, crossed", CROSSED, "gaussian", crossed(73_421, 2972, 1128, "gaussian")),
        ),
    ]
