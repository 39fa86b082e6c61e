"""Neighbourhoods beside Milo's method: python -m benchmarks.neighbourhoods PART [FOLDER].

PART is `real` (made-up groups in the real embeddings of FOLDER), `state` (a simulated state inside one
label) or `million` (time and memory).
"""

import re
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.cluster import KMeans
from sklearn.neighbors import NearestNeighbors

import glmmcore
from benchmarks.timing import machine, markdown, publish
from glmmcore.abundance import analyse
from glmmcore.abundance.testing.compare import q_values
from glmmcore.parallel import in_processes

# Each embedding's column of donors. The five of the glioblastoma study are too few, so its samples stand in.
EMBEDDINGS = {"covid": "sample_id", "onek1k": "indiv", "melanoma": "donor", "glioblastoma": "sample_id"}
NULLS, POWERS, KS = 80, 40, (30, 100, 300)
MOST_OF_MILO = 400  # neighbourhoods


class Cells(NamedTuple):
    places: np.ndarray
    donors: np.ndarray
    groups: np.ndarray
    is_inside: np.ndarray  # the state that changes

    def table(self) -> pd.DataFrame:
        columns = {"donor": self.donors, "group": np.where(self.groups, "b", "a")}
        return (
            pd.DataFrame(self.places)
            .add_prefix("PC")
            .assign(**columns, label=np.where(self.is_inside, "in", "out"))
        )


class Result(NamedTuple):
    p_values: np.ndarray  # by neighbourhood
    is_mostly_inside: np.ndarray
    has_discovery: bool
    is_called: np.ndarray  # by cell
    effects: np.ndarray | None = None


def ours(cells: Cells, seed: int = 1) -> Result:
    """The labels only name each neighbourhood's majority afterwards."""
    result = analyse(
        cells.table(), donor="donor", cell_type="label", covariates="group", neighbourhoods={"seed": seed}
    )
    tests, own = result.neighbourhoods, result.cell_effects
    found = (
        bool((tests["q_value"] < 0.05).any()),
        (own["q_value"] < 0.05).to_numpy(),
        own["estimate"].to_numpy(),
    )
    return Result(tests["p_value"].fillna(1).to_numpy(), (tests["label"] == "in").to_numpy(), *found)


def milo(studies: list[Cells], k: int) -> list[Result]:
    """A cell is called if most of its neighbourhoods are."""
    random, parts = np.random.default_rng(k), []
    with tempfile.TemporaryDirectory() as folder:
        trials, results = Path(folder, "trials"), Path(folder, "results")
        with trials.open("w") as file:
            for places, donors, groups, _ in studies:
                search = NearestNeighbors(n_neighbors=k + 1, algorithm="brute").fit(places)
                drawn = random.choice(len(places), min(len(places) // 10, MOST_OF_MILO), replace=False)
                medians = np.median(places[search.kneighbors(places[drawn])[1]], axis=1)
                distances, members = search.kneighbors(places[np.unique(search.kneighbors(medians, 1)[1])])
                _, firsts, samples = np.unique(donors, return_index=True, return_inverse=True)
                counts = np.array([np.bincount(each, minlength=firsts.size) for each in samples[members]])
                print(
                    firsts.size,
                    *groups[firsts].astype(int),
                    *np.bincount(samples),
                    *counts.T.ravel(),
                    file=file,
                )
                parts.append((members, 1 / distances[:, -1]))
        subprocess.run(["Rscript", Path(__file__).with_name("milo.R"), trials, results], check=True)
        lines = results.read_text().splitlines()
    found = []
    for cells, (members, weights), line in zip(studies, parts, lines, strict=True):
        p_values = np.array(line.split(), dtype=float)
        is_found = q_values(p_values, weights) < 0.05
        votes = np.bincount(members.ravel(), np.repeat(2 * is_found - 1, k + 1), len(cells.donors))
        found.append(
            Result(p_values, cells.is_inside[members].mean(axis=1) > 0.5, bool(is_found.any()), votes > 0)
        )
    return found


def made_up(
    table: pd.DataFrame, donor: str, sizes: tuple[int, int], kept: float, random: np.random.Generator
) -> Cells:
    """The region is one of ten k-means clusters, drawn by its size. So much of it is kept in the first
    group."""
    codes = pd.factorize(table[donor])[0]
    chosen = random.permutation(codes.max() + 1)[: sum(sizes)]
    rows = np.isin(codes, chosen)
    places, donors = table.filter(regex="^PC").to_numpy()[rows], codes[rows]
    clusters = KMeans(10, n_init=1, max_iter=20, random_state=random.integers(2**31)).fit_predict(places)
    cells = Cells(places, donors, np.isin(donors, chosen[: sizes[0]]), clusters == random.choice(clusters))
    is_kept = ~(cells.groups & cells.is_inside) | (random.random(donors.size) < kept)
    return Cells(*(each[is_kept] for each in cells))


def rate(values: list[float] | np.ndarray) -> str:
    return f"{100 * np.mean(values):.1f} ± {100 * np.std(values) / len(values) ** 0.5:.1f}"


def of_cells(studies: list[Cells], results: list[Result]) -> list[str]:
    """The share of the state's cells that are called, and of the called cells that lie outside it."""
    pairs = [(cells.is_inside, result.is_called) for cells, result in zip(studies, results, strict=True)]
    false = [(called & ~inside).sum() / max(called.sum(), 1) for inside, called in pairs]
    return [rate([called[inside].mean() for inside, called in pairs]), rate(false)]


def one_design(
    folder: Path, design: tuple[str, tuple[int, int], float]
) -> tuple[list[Cells], dict[str, list[Result]]]:
    name, sizes, kept = design
    table, is_null = pd.read_csv(folder / f"{name}.csv.gz"), sizes != (10, 10)
    random = np.random.default_rng([261, list(EMBEDDINGS).index(name), sizes[0], int(4 * kept)])
    count = NULLS if is_null else POWERS // (2 if kept == 1 else 1)
    studies = [made_up(table, EMBEDDINGS[name], sizes, kept, random) for _ in range(count)]
    results = {"glmmcore": list(map(ours, studies))}
    results |= {f"Milo's method, k = {k}": milo(studies, k) for k in ([100] if is_null else KS)}
    if not is_null and kept < 1:
        pairs = zip(studies[:10], results["glmmcore"], strict=False)
        seeds = [pd.Series(ours(cells, 2).effects).corr(pd.Series(first.effects)) for cells, first in pairs]
        print(f"{name}: two seeds correlate at {min(seeds):.3f} to {max(seeds):.3f}", flush=True)
    print(
        design,
        {method: rate([each.has_discovery for each in own]) for method, own in results.items()},
        file=sys.stderr,
        flush=True,
    )
    return [each._replace(places=np.empty(0)) for each in studies], results


def real(folder: Path) -> None:
    large = list(EMBEDDINGS)[:3]
    nulls = [(name, (5, 5), 1.0) for name in EMBEDDINGS]
    nulls += [(name, sizes, 1.0) for sizes in ((4, 16), (3, 3), (2, 2)) for name in large]
    designs = [(name, (10, 10), kept) for kept in (0.25, 1.0) for name in large] + nulls
    found = dict(zip(designs, in_processes(partial(one_design, folder), designs, 8), strict=True))
    rows = [
        [
            name,
            f"{sizes[0]} v {sizes[1]}",
            *(rate([each.has_discovery for each in own]) for own in found[name, sizes, kept][1].values()),
        ]
        for name, sizes, kept in nulls
    ]
    publish(
        "calibration.md",
        "neighbourhoods_null",
        markdown(["Embedding", "Donors", "glmmcore (%)", "Milo's method, k = 100 (%)"], rows),
    )

    rows, studies = [], [each for name in large for each in found[name, (10, 10), 0.25][0]]
    for method in found[designs[0]][1]:
        powers, results = {0.05: [], 0.005: []}, []
        for name in large:
            null, changed = (found[name, (10, 10), kept][1][method] for kept in (1.0, 0.25))
            results += changed
            for size, own in powers.items():
                cutoff = np.quantile(np.concatenate([each.p_values for each in null]), size)
                own += [
                    np.mean(each.p_values[each.is_mostly_inside] <= cutoff)
                    if each.is_mostly_inside.any()
                    else 0
                    for each in changed
                ]
        rows.append([method, *map(rate, powers.values()), *of_cells(studies, results)])
    header = [
        "Method",
        "Power at a true size of 5%",
        "At 0.5%",
        "The region's cells called",
        "Called cells outside it",
    ]
    publish("calibration.md", "neighbourhoods_power", markdown(header, rows))


def simulated(donors: int, cells: int, distance: float, random: np.random.Generator) -> Cells:
    """Five types in 30 dimensions. A sixth of the first is a state so many SDs away, and is cut to a
    quarter."""
    centres, direction = random.normal(0, 3, (6, 30)), random.normal(size=30)
    centres[5] = centres[0] + distance * direction / np.linalg.norm(direction)
    odds = np.exp(random.normal(0, 0.25, (donors, 6))) * [30, 25, 20, 12, 7, 6]
    odds[: donors // 2, 5] /= 4
    states = np.concatenate([random.choice(6, cells, p=each / each.sum()) for each in odds])
    of_cells = np.repeat(np.arange(donors), cells)
    places = (
        centres[states]
        + random.normal(0, 0.1, (donors, 30))[of_cells]
        + random.normal(size=(states.size, 30))
    )
    return Cells(places.astype(np.float32), of_cells, of_cells < donors // 2, states == 5)


def one_distance(distance: int) -> list[list[str]]:
    random = np.random.default_rng([261, distance])
    studies = [simulated(24, 1500, distance, random) for _ in range(12)]
    results = {"glmmcore": list(map(ours, studies)), "Milo's method, k = 100": milo(studies, 100)}
    return [[str(distance), method, *of_cells(studies, own)] for method, own in results.items()]


def state() -> None:
    rows = [row for own in in_processes(one_distance, [3, 4, 5, 6], 8) for row in own]
    header = ["SDs from its type", "Method", "The state's cells called", "Called cells outside it"]
    publish("calibration.md", "neighbourhoods_state", markdown(header, rows))


def million() -> None:
    import anndata

    rows = []
    for cells in (1000, 10_000):
        with tempfile.TemporaryDirectory() as folder:
            study = simulated(100, cells, 5, np.random.default_rng(26))
            obs = study.table()[["donor", "group"]].astype("category").rename(index=str)
            empty = sparse.csr_matrix((len(obs), 0))
            anndata.AnnData(empty, obs, obsm={"X_pca": study.places}).write_h5ad(Path(folder, "cells.h5ad"))
            Path(folder, "config.yaml").write_text(
                "{input: cells.h5ad, donor: donor, covariates: group, neighbourhoods: true}"
            )
            started = time.perf_counter()
            subprocess.run(
                [sys.executable, "-m", "glmmcore", "run", "--cores", "2"],
                cwd=folder,
                check=True,
                capture_output=True,
            )
            whole = time.perf_counter() - started
            log = Path(folder, "results/logs/fit_neighbourhoods.log").read_text()
            [(seconds, memory)] = re.findall(r"Done in ([\d.]+) s, with (\d+) MB", log)
            rows.append([f"{len(obs):,}", f"{float(seconds):.0f} s", f"{memory} MB", f"{whole:.0f} s"])
    table = markdown(["Simulated cells", "`fit_neighbourhoods`", "Its largest process", "Whole run"], rows)
    publish("speed.md", "neighbourhoods", f"{table}\n\nOn two cores ({machine()}).")


if __name__ == "__main__":
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    {"real": real, "state": state, "million": million}[sys.argv[1]](*map(Path, sys.argv[2:]))
