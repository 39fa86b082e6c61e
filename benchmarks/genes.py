"""Genes, beside edgeR, limma-voom and PyDESeq2: python -m benchmarks.genes FOLDER WORK [rates|real|speed]...

FOLDER holds the four studies of gene_studies.py, and the results go into docs/calibration.md and speed.md.
The peers' results are kept in WORK, so that a run which was stopped goes on where it was.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import anndata
import numpy as np
import pandas as pd

from benchmarks import gene_studies as studies
from benchmarks import peers
from benchmarks.gene_studies import Draw
from benchmarks.timing import machine, markdown, publish, seconds
from glmmcore.abundance import analyse
from glmmcore.abundance.config import check_config
from glmmcore.abundance.genes.analysis import analyse_genes
from glmmcore.abundance.genes.sums import sum_genes
from glmmcore.abundance.prepare.gather import sources_of
from glmmcore.parallel import available_threads, in_processes

SEED = 2026  # the method was chosen on draws of the microglia and OneK1K with other seeds
WITH_PEERS = 16  # draws of each study and design
ALONE = 60  # of those without planted changes, for glmmcore alone
TIMED_GENES = 10_000
METHODS = ("glmmcore", "edgeR", "limma-voom", "PyDESeq2")
ROLES = {"donor": "donor", "sample": "group", "cell_type": "type", "count": "cells"}
KEYS = ROLES | {"covariates": "group", "genes": True}
SEX_GENES = ["XIST", "UTY", "USP9Y", "NLGN4Y"]


def as_anndata(draw: Draw) -> anndata.AnnData:
    data = anndata.AnnData(draw.counts.to_numpy(), obs=draw.samples.assign(type="cells"))
    data.var_names = draw.counts.columns
    return data


def ours(draw: Draw) -> pd.DataFrame:
    """The tested genes, by the call that users make."""
    return analyse(as_anndata(draw), **KEYS).genes.dropna(subset="p_value")


def run_peers(named: dict[Path, Draw]) -> None:
    """Leave each peer's table in each draw's folder, unless it is there."""
    for folder, draw in named.items():
        folder.mkdir(parents=True, exist_ok=True)
        draw.counts.to_csv(folder / "counts.csv")
        draw.samples.to_csv(folder / "samples.csv")
    commands = {
        "limma-voom": ["Rscript", peers.HERE / "genes.R"],
        "PyDESeq2": [peers.ENVIRONMENT / "bin/python", "-m", "benchmarks.deseq2"],
    }
    for name, command in commands.items():
        if folders := [folder for folder in named if not (folder / f"{name}.csv").exists()]:
            subprocess.run([*command, *folders], env=os.environ | peers.ONE_THREAD, check=True)


def results_of(folder: Path, draw: Draw) -> dict[str, pd.DataFrame]:
    """Each method's tested genes."""
    theirs = {name: pd.read_csv(folder / f"{name}.csv").dropna(subset="p_value") for name in METHODS[1:]}
    return {"glmmcore": ours(draw), **theirs}


def found_in(table: pd.DataFrame) -> set[str]:
    return set(table.loc[table["q_value"] < 0.05, "gene"])


def score(table: pd.DataFrame, draw: Draw) -> dict[str, float]:
    found = found_in(table)
    true = len(found & set(draw.planted))
    return {
        "p": (table["p_value"] < 0.05).mean(),
        "any": bool(found),
        "power": true / len(draw.planted) if draw.planted else np.nan,
        "false": (len(found) - true) / max(len(found), 1),
    }


def made_up(folder: Path, work: Path) -> list[tuple[str, str, Path | None, Draw]]:
    """Each draw with its design, its study and, if the peers get it too, its folder."""
    found = []
    for place, study in enumerate(studies.FILES):
        cohorts = studies.cohorts(folder, study)
        for row, (name, design) in enumerate(studies.DESIGNS.items()):
            count = ALONE if name in studies.NULL_DESIGNS else WITH_PEERS
            for number, draw in enumerate(studies.draws(cohorts, design, count, [SEED, place, row])):
                shared = work / f"{study}_{row}_{number}" if number < WITH_PEERS else None
                found.append((name, study, shared, draw))
    return found


def percent(values: pd.Series) -> str:
    """The mean, with its Monte Carlo error."""
    return f"{100 * values.mean():.1f} ± {100 * values.astype(float).sem():.1f}"


def rates(folder: Path, work: Path) -> None:
    draws = made_up(folder, work)
    run_peers({shared: draw for _, _, shared, draw in draws if shared})

    def scores_of(task: tuple[str, str, Path | None, Draw]) -> list[dict[str, object]]:
        design, study, shared, draw = task
        tables = results_of(shared, draw) if shared else {"glmmcore": ours(draw)}
        labels = {"design": design, "study": study, "is_shared": bool(shared)}
        return [labels | {"method": method} | score(table, draw) for method, table in tables.items()]

    scores = pd.DataFrame(
        [row for rows in in_processes(scores_of, draws, available_threads()) for row in rows]
    )
    scores.to_csv(work / "scores.csv", index=False)
    headings = {
        "p": "p < 0.05",
        "any": "studies with a q < 0.05",
        "power": "found",
        "false": "false among those found",
    }
    rows = []
    for design, of_design in scores[scores["is_shared"]].groupby("design", sort=False):
        by_method = dict(list(of_design.groupby("method")))
        for measure in ("p", "any") if design in studies.NULL_DESIGNS else ("power", "false"):
            cells = [percent(by_method[method][measure]) for method in METHODS]
            rows.append([f"{design}: {headings[measure]}", str(len(by_method["edgeR"])), *cells])
    publish("calibration.md", "genes", markdown(["Percent", "Studies", *METHODS], rows))

    rows = []
    alone = scores[(scores["method"] == "glmmcore") & scores["design"].isin(studies.NULL_DESIGNS)]
    for design, of_design in alone.groupby("design", sort=False):
        by_study = [of_design[of_design["study"] == study] for study in studies.FILES]
        cells = [
            f"{part['p'].mean():.1%} / {part['any'].mean():.0%}" if len(part) else "" for part in by_study
        ]
        rows.append([str(design), *cells, f"{percent(of_design['p'])} / {percent(of_design['any'])}"])
    header = ["p < 0.05 / studies with a q < 0.05", *studies.FILES, "All, in percent"]
    publish("calibration.md", "genes by study", markdown(header, rows))


def real_study(folder: Path, study: str, column: str) -> Draw:
    """A study's own comparison, of the samples that have enough cells."""
    data = anndata.read_h5ad(folder / studies.FILES[study])
    obs = data.obs.reset_index(drop=True).assign(group=np.where(data.obs[column].cat.codes, "b", "a"))
    samples = obs.groupby(["donor", "group"], observed=True).indices
    samples = {key: rows for key, rows in samples.items() if len(rows) >= studies.MIN_CELLS}
    names = ["_".join(key) for key in samples]
    counts = np.vstack([np.asarray(data.X[rows].sum(axis=0)) for rows in samples.values()])
    described = pd.DataFrame(list(samples), names, ["donor", "group"]).assign(
        cells=[*map(len, samples.values())]
    )
    return Draw(pd.DataFrame(counts, names, data.var_names), described, [])


def real(folder: Path, work: Path) -> None:
    named = {
        work / "Kang": real_study(folder, "Kang", "condition"),
        work / "microglia": real_study(folder, "microglia", "sex_inferred"),
    }
    run_peers(named)
    kang, microglia = (
        {name: found_in(table) for name, table in results_of(*pair).items()} for pair in named.items()
    )
    rows = {
        "Kang's B cells, 8 pairs: genes found": [len(kang[name]) for name in METHODS],
        "Of edgeR's genes, found too": [
            f"{len(kang[name] & kang['edgeR']) / len(kang['edgeR']):.1%}" for name in METHODS
        ],
        "Microglia by sex: genes found": [len(microglia[name]) for name in METHODS],
        f"Of {', '.join(SEX_GENES)}": [len(microglia[name] & set(SEX_GENES)) for name in METHODS],
    }
    table = markdown(["q < 0.05", *METHODS], [[name, *map(str, cells)] for name, cells in rows.items()])
    publish("calibration.md", "genes of real comparisons", table)


def speed(folder: Path, work: Path) -> None:
    """Real genes that are tested, repeated to make up the number. Set OMP_NUM_THREADS=1."""
    rows = []
    for study, column in (("microglia", "sex_inferred"), ("Kang", "condition")):
        draw = real_study(folder, study, column)
        counts = draw.counts[np.resize(ours(draw)["gene"], TIMED_GENES)]
        draw = draw._replace(counts=counts.set_axis([f"g{number}" for number in range(TIMED_GENES)], axis=1))
        config = check_config(KEYS, required=())
        sums = sum_genes(sources_of(as_anndata(draw)), config)
        times = [
            seconds(partial(analyse_genes, sums, config), least=3),
            seconds(partial(ours, draw), least=1),
        ]

        timed = Path(tempfile.mkdtemp(dir=work))  # an earlier run's times would be of another load
        run_peers({timed: draw})
        times += [pd.read_csv(timed / f"{name}.csv")["seconds"].iloc[0] for name in METHODS[1:]]
        design = "8 pairs" if study == "Kang" else f"{len(draw.samples)} donors in two groups"
        rows.append([design, *(f"{time:.1f}" for time in times)])
    header = [f"Seconds for {TIMED_GENES:,} genes", "glmmcore", "All of `analyse`", *METHODS[1:]]
    publish("speed.md", "genes", f"{markdown(header, rows)}\n\n{machine()}.")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    peers.install()
    for part in (rates, real, speed):
        if part.__name__ in (sys.argv[3:] or [part.__name__]):
            part(Path(sys.argv[1]), Path(sys.argv[2]).resolve())
