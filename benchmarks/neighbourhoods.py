"""Neighbourhoods beside miloR: python -m benchmarks.neighbourhoods PART [FOLDER].

PART is `real` (made-up groups in the real embeddings of FOLDER), `state` (a simulated state inside one
label) or `million` (time and memory). The first two need R with miloR.
"""

import re
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import io, sparse
from sklearn.cluster import KMeans

import glmmcore
from benchmarks import peers
from benchmarks.timing import machine, markdown, publish
from glmmcore.abundance import analyse
from glmmcore.parallel import in_processes

# Each embedding's column of donors. The five of the glioblastoma study are too few, so its samples stand in.
EMBEDDINGS = {"covid": "sample_id", "onek1k": "indiv", "melanoma": "donor", "glioblastoma": "sample_id"}
LARGE = ("covid", "onek1k", "melanoma")  # these have 20 donors or more
METHODS = ("glmmcore", "miloR")
K = 100
# Nearly all of miloR's time goes to making neighbourhoods, so donors that do not differ are grouped anew
# several times.
GROUPINGS = 5
NULL_DRAWS = 8
THINNED_DRAWS = 12
CUTOFF_DRAWS = 3
RESEEDED_DRAWS = 4
STATE_STUDIES = {"glmmcore": 12, "miloR": 3}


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


class Milo(NamedTuple):
    members: sparse.csr_array  # cell × neighbourhood
    p_values: np.ndarray  # study × neighbourhood
    q_values: np.ndarray  # its spatial FDR


class Design(NamedTuple):
    embedding: str
    sizes: tuple[int, int]
    kept: float  # the share of the region's cells that the first group keeps
    draws: int


Draw = list[Cells]  # studies of the same cells, which differ only in their groups


def ours(cells: Cells, seed: int = 1) -> Result:
    """glmmcore's result. The labels only name each neighbourhood's majority afterwards."""
    result = analyse(
        cells.table(), donor="donor", cell_type="label", covariates="group", neighbourhoods={"seed": seed}
    )
    tests = result.neighbourhoods
    return Result(
        p_values=tests["p_value"].fillna(1).to_numpy(),
        is_mostly_inside=(tests["label"] == "in").to_numpy(),
        has_discovery=bool((tests["q_value"] < 0.05).any()),
        is_called=(result.cell_effects["q_value"] < 0.05).to_numpy(),
        effects=result.cell_effects["estimate"].to_numpy(),
    )


def run_milo(draws: list[Draw]) -> list[Milo]:
    """What miloR gives for each draw."""
    if not peers.has_r_package("miloR"):
        sys.exit("This benchmark needs R with miloR, from Bioconductor.")
    with tempfile.TemporaryDirectory() as parent:
        folders = [Path(parent, str(number)) for number in range(len(draws))]
        for folder, draw in zip(folders, draws, strict=True):
            folder.mkdir()
            donors = pd.Index(draw[0].donors, name="donor")
            pd.DataFrame(draw[0].places).assign(donor=donors).to_csv(folder / "places.csv", index=False)
            groups = pd.DataFrame(np.transpose([cells.groups for cells in draw]), donors, dtype=int)
            groups[~donors.duplicated()].to_csv(folder / "groups.csv")
        subprocess.run(["Rscript", peers.HERE / "milo.R", str(K), *folders], check=True)
        return [
            Milo(
                sparse.csr_array(io.mmread(folder / "members.mtx")),
                np.loadtxt(folder / "p_values.txt", ndmin=2),
                np.loadtxt(folder / "q_values.txt", ndmin=2),
            )
            for folder in folders
        ]


def milo(draws: list[Draw]) -> list[Result]:
    """miloR's result for each study of each draw. A cell is called if most of its neighbourhoods are."""
    results = []
    for draw, found in zip(draws, run_milo(draws), strict=True):
        is_mostly_inside = found.members.T @ np.where(draw[0].is_inside, 1, -1) > 0
        for p_values, is_clear in zip(found.p_values, found.q_values < 0.05, strict=True):
            votes = found.members @ np.where(is_clear, 1, -1)
            results.append(Result(p_values, is_mostly_inside, bool(is_clear.any()), votes > 0))
    return results


def made_up(
    table: pd.DataFrame, donor: str, sizes: tuple[int, int], kept: float, random: np.random.Generator
) -> Cells:
    """A study of donors drawn at random, whose first group keeps a share of the cells of one region.

    The region is one of ten k-means clusters, drawn by its size.
    """
    codes = pd.factorize(table[donor])[0]
    chosen = random.permutation(codes.max() + 1)[: sum(sizes)]
    rows = np.isin(codes, chosen)
    places = table.filter(regex="^PC").to_numpy()[rows]
    donors = codes[rows]
    clusters = KMeans(10, n_init=1, max_iter=20, random_state=random.integers(2**31)).fit_predict(places)
    cells = Cells(places, donors, np.isin(donors, chosen[: sizes[0]]), clusters == random.choice(clusters))
    is_kept = ~(cells.groups & cells.is_inside) | (random.random(donors.size) < kept)
    return Cells(*(column[is_kept] for column in cells))


def regrouped(cells: Cells, size: int, random: np.random.Generator) -> Cells:
    """The same cells, with a new first group of so many donors."""
    first = random.permutation(np.unique(cells.donors))[:size]
    return cells._replace(groups=np.isin(cells.donors, first))


def draws_of(folder: Path, design: Design) -> list[Draw]:
    """The design's draws of donors. A thinned draw is one study, and any other is several."""
    table = pd.read_csv(folder / f"{design.embedding}.csv.gz")
    position = list(EMBEDDINGS).index(design.embedding)
    random = np.random.default_rng([261, position, design.sizes[0], int(4 * design.kept)])
    draws = []
    for _ in range(design.draws):
        cells = made_up(table, EMBEDDINGS[design.embedding], design.sizes, design.kept, random)
        others = GROUPINGS - 1 if design.kept == 1 else 0
        draws.append([cells, *(regrouped(cells, design.sizes[0], random) for _ in range(others))])
    return draws


def measure(draws: dict[Design, list[Draw]]) -> dict[str, dict[Design, list[Result]]]:
    """Each method's results for each design's studies, in their order."""
    all_draws = list(chain(*draws.values()))
    streams = [iter(in_processes(ours, list(chain(*all_draws)), 8)), iter(milo(all_draws))]
    return {
        method: {design: [next(stream) for _ in chain(*draws[design])] for design in draws}
        for method, stream in zip(METHODS, streams, strict=True)
    }


def rate(values: Sequence[float] | np.ndarray) -> str:
    """The mean of independent values in percent, with its Monte Carlo error."""
    return f"{100 * np.mean(values):.1f} ± {100 * np.std(values, ddof=1) / len(values) ** 0.5:.1f}"


def of_cells(studies: list[Cells], results: list[Result]) -> list[str]:
    """The share of the state's cells that are called, and of the called cells that lie outside it."""
    pairs = [(cells.is_inside, result.is_called) for cells, result in zip(studies, results, strict=True)]
    false = [(called & ~inside).sum() / max(called.sum(), 1) for inside, called in pairs]
    return [rate([called[inside].mean() for inside, called in pairs]), rate(false)]


def null_table(folder: Path) -> str:
    """The table of studies with a discovery where there is nothing to find."""
    designs = [Design(name, (5, 5), 1, NULL_DRAWS) for name in EMBEDDINGS]
    designs += [Design(name, sizes, 1, NULL_DRAWS) for sizes in ((4, 16), (3, 3), (2, 2)) for name in LARGE]
    found = measure({design: draws_of(folder, design) for design in designs})
    labels = {(design.embedding, "{} v {}".format(*design.sizes)): [design] for design in designs}
    labels["All", "3 or more a group"] = [design for design in designs if min(design.sizes) >= 3]
    labels["All", "2 v 2"] = [design for design in designs if min(design.sizes) == 2]
    rows = []
    for label, pooled in labels.items():
        row = list(label)
        for method in METHODS:
            has_discovery = [result.has_discovery for design in pooled for result in found[method][design]]
            row.append(rate(np.reshape(has_discovery, (-1, GROUPINGS)).mean(axis=1)))
        rows.append(row)
    return markdown(["Embedding", "Donors", *(f"{method} (%)" for method in METHODS)], rows)


def powers(changed: list[Result], unchanged: list[Result], size: float) -> list[float]:
    """For each changed study, the share of the region's neighbourhoods that pass the cutoff of that size."""
    cutoff = np.quantile(np.concatenate([result.p_values for result in unchanged]), size)
    passes = [result.p_values[result.is_mostly_inside] <= cutoff for result in changed]
    return [passed.mean() if passed.size else 0.0 for passed in passes]


def power_table(folder: Path) -> str:
    """The table of what is found of a thinned region, and a sentence on how far two seeds agree."""
    thinned = [Design(name, (10, 10), 0.25, THINNED_DRAWS) for name in LARGE]
    unchanged = [Design(name, (10, 10), 1, CUTOFF_DRAWS) for name in LARGE]
    draws = {design: draws_of(folder, design) for design in thinned + unchanged}
    found = measure(draws)
    studies = [cells for design in thinned for [cells] in draws[design]]
    rows = []
    for method, results in found.items():
        pairs = [(results[design], results[null]) for design, null in zip(thinned, unchanged, strict=True)]
        rates = [rate(np.concatenate([powers(*pair, size) for pair in pairs])) for size in (0.05, 0.005)]
        changed = [result for design in thinned for result in results[design]]
        rows.append([method, *rates, *of_cells(studies, changed)])
    header = [
        "Method",
        "Power at a true size of 5%",
        "At 0.5%",
        "The region's cells called",
        "Called cells outside it",
    ]
    correlations = [
        pd.Series(ours(cells, seed=2).effects).corr(pd.Series(first.effects))
        for design in thinned
        for [cells], first in zip(draws[design][:RESEEDED_DRAWS], found["glmmcore"][design], strict=False)
    ]
    return (
        f"{markdown(header, rows)}\n\nIn {len(correlations)} of these studies glmmcore was run with a second "
        f"seed. The lowest correlation between the two runs' effects of cells was {min(correlations):.2f}."
    )


def real(folder: Path) -> None:
    publish("calibration.md", "neighbourhoods_null", null_table(folder))
    publish("calibration.md", "neighbourhoods_power", power_table(folder))


def simulated(donors: int, cells: int, distance: float, random: np.random.Generator) -> Cells:
    """Five types in 30 dimensions. A sixth of the first is a state so many SDs away, and is cut to a
    quarter."""
    centres = random.normal(0, 3, (6, 30))
    direction = random.normal(size=30)
    centres[5] = centres[0] + distance * direction / np.linalg.norm(direction)
    odds = np.exp(random.normal(0, 0.25, (donors, 6))) * [30, 25, 20, 12, 7, 6]
    odds[: donors // 2, 5] /= 4
    states = np.concatenate([random.choice(6, cells, p=row / row.sum()) for row in odds])
    of_cells = np.repeat(np.arange(donors), cells)
    places = (
        centres[states]
        + random.normal(0, 0.1, (donors, 30))[of_cells]
        + random.normal(size=(states.size, 30))
    )
    return Cells(places.astype(np.float32), of_cells, of_cells < donors // 2, states == 5)


def one_distance(distance: int) -> list[list[str]]:
    """The table's rows for a state at that distance. miloR is slow here, and gets only the first studies."""
    random = np.random.default_rng([261, distance])
    studies = [simulated(24, 1500, distance, random) for _ in range(STATE_STUDIES["glmmcore"])]
    found = {
        "glmmcore": list(map(ours, studies)),
        "miloR": milo([[cells] for cells in studies[: STATE_STUDIES["miloR"]]]),
    }
    return [
        [str(distance), method, str(len(results)), *of_cells(studies[: len(results)], results)]
        for method, results in found.items()
    ]


def state() -> None:
    rows = list(chain(*in_processes(one_distance, [3, 4, 5, 6], 8)))
    header = ["SDs from its type", "Method", "Studies", "The state's cells called", "Called cells outside it"]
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
