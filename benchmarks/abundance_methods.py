"""Each method's p-value for each type of a made-up study, or NaN where it has none."""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcore
from benchmarks import peers
from benchmarks.made_up_studies import Draw
from glmmcore.abundance import analyse


def ours(draw: Draw) -> pd.DataFrame:
    """Through `analyse` with its defaults. Types that it calls too rare have no row."""
    table = pd.DataFrame(draw.counts).add_prefix("type")
    types, is_nested = list(table), np.unique(draw.donors).size < draw.donors.size and not draw.is_of_cells
    table = table.assign(donor=draw.donors, label=np.where(draw.labels, "b", "a"), sample=table.index)
    table = table.melt(["donor", "sample", "label"], types, "type", "count")
    keys = {
        "donor": "donor",
        "sample": "sample" if is_nested else None,
        "cell_type": "type",
        "count": "count",
    }
    result = analyse(table, covariates="label", **keys)
    shares, folds = (
        each[each["term"] == "label[T.b]"].set_index("outcome")
        for each in (result.estimates, result.fold_changes)
    )
    shares = shares[~shares["reason"].str.contains("too rare|no cells")]
    found = pd.DataFrame({"auto": shares["p_value"]}).assign(fold_changes=folds["p_value"])
    found.index = [types.index(name) for name in found.index]
    return found.assign(calibrated=[_calibrated(draw, column, is_nested) for column in found.index])


def _calibrated(draw: Draw, column: int, is_nested: bool) -> float:
    """What `errors: calibrated` gives, without the cost of its other tables."""
    events = draw.counts[:, column]
    data = {"events": events, "others": draw.counts.sum(axis=1) - events, "label": draw.labels}
    data |= {"donor": draw.donors, "sample": np.arange(events.size)}
    try:
        groups = "donor/sample" if is_nested else "donor"
        fit = glmmcore.fit(f"cbind(events, others) ~ label + (1 | {groups})", data, threads=1)
        return (
            (fit.likelihood_test if fit.separated else fit.wald_test)("label").p_value
            if fit.converged
            else np.nan
        )
    except glmmcore.GLMMError:
        return np.nan


def propeller(draws: list[Draw]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Its logit form, and its arcsine form."""
    rows = _run(["Rscript", peers.HERE / "propeller.R"], draws)
    return rows[::2], rows[1::2]


def linda(draws: list[Draw]) -> list[np.ndarray]:
    return _run(["Rscript", peers.HERE / "linda.R"], draws)


def ancombc2(draws: list[Draw]) -> list[np.ndarray]:
    return _run([peers.ENVIRONMENT / "bin/python", "-m", "benchmarks.ancombc2"], draws)


def _run(command: list[str | Path], draws: list[Draw]) -> list[np.ndarray]:
    with tempfile.TemporaryDirectory() as folder:
        given, found = Path(folder) / "draws", Path(folder) / "results"
        lines = (
            np.concatenate([[each.labels.size], each.labels, each.donors, each.counts.ravel()])
            for each in draws
        )
        given.write_text("".join(" ".join(map(str, line)) + "\n" for line in lines))
        subprocess.run([*command, given, found], cwd=peers.HERE.parent, check=True)
        return [np.array(line.replace("NA", "nan").split(), float) for line in found.read_text().splitlines()]
