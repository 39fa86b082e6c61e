"""Small simulated studies, and ways to take them through the steps."""

import os
import warnings

import numpy as np
import pandas as pd
from scipy import special

from glmmcore.abundance import analyse
from glmmcore.abundance.config import check_config, load_config, settings
from glmmcore.abundance.pipeline import prepare
from glmmcore.abundance.prepare.gather import gather, sources_of
from glmmcore.cli import main
from glmmcore.errors import DataWarning

ROLES = {"donor": "donor", "cell_type": "type", "count": "n"}
AWKWARD = ("CD4+ T", "NK/T", "<b>", "=1+1", "γδ $x^$ 50% & #_{}")


def counts(donors=12, labels=("B", "NK", "T"), paired=False, sample_sd=0.4, size=600, seed=0):
    """Cells of each type in each sample. The first type is commoner in group b, and in tumours."""
    rng, rows = np.random.default_rng(seed), []
    for at in range(donors):
        traits = {"donor": f"D{at + 1}", "age": int(rng.integers(20, 80)), "group": "abc"[at % 3]}
        own = rng.normal(0, 0.4, len(labels))
        for tissue in ("normal", "tumour") if paired else ("normal",):
            weights = own + rng.normal(0, sample_sd, len(labels))
            weights[0] += 2 * (traits["group"] == "b") + (tissue == "tumour")
            drawn = rng.multinomial(size, np.exp(weights) / np.exp(weights).sum())
            sample = {"sample": f"D{at + 1}-{tissue}", "tissue": tissue}
            rows += [
                traits | sample | {"type": label, "n": n} for label, n in zip(labels, drawn, strict=True)
            ]
    return pd.DataFrame(rows)


def from_log_weights(weights, group, size=5000, donors=None, exact=False):
    """A row of weights for each sample, and a column for each of the types t0, t1, …"""
    shares = special.softmax(weights, axis=1)
    drawn = np.rint(size * shares) if exact else np.random.default_rng(1).multinomial(size, shares)
    wide = pd.DataFrame(drawn).add_prefix("t").assign(group=group)
    wide["donor"] = wide.index if donors is None else donors
    return wide.melt(["donor", "group"], var_name="type", value_name="n")


def as_cells(table):
    return table.loc[table.index.repeat(table["n"])].drop(columns="n").reset_index(drop=True)


def prepared(table, **keys):
    """The study as the fits receive it."""
    config = check_config(ROLES | keys, required=())
    return prepare(gather(sources_of(table), settings.for_reading(config)), config)


def init(*arguments):
    assert main(["init", *map(str, arguments)]) == 0
    return load_config(["config.yaml"])


def analysed(table, **keys):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        return analyse(table, **ROLES | keys)


def gates(size=12):
    """Nested counts. B cells are commoner in the treated, and the two markers overlap each other and CD4."""
    random, is_treated = np.random.default_rng(0), np.arange(size) % 2

    def part(whole, share):
        return random.binomial(whole, special.expit(special.logit(share) + random.normal(0, 0.2, size)))

    live = random.integers(5000, 9000, size)
    b = part(live, 0.1 + 0.1 * is_treated)
    t = part(live - b, 0.6)
    cd4 = part(t, 0.55)
    counts = {"Live": live, "B": b, "T": t, "CD4": cd4, "CD8": part(t - cd4, 0.8)}
    ids = {"donor": [f"D{at + 1}" for at in range(size)], "group": np.where(is_treated, "treated", "control")}
    return pd.DataFrame(ids | counts | {"PD1": part(t, 0.4), "CD69": part(t, 0.5)})


def as_if_large(folder, pieces):
    """The environment in which a small study is fitted two types at a time, in so many jobs."""
    folder.mkdir()
    (folder / "sitecustomize.py").write_text(
        "from glmmcore.abundance import work\n"
        "work.Work.block = 2\n"
        f"work.PIECE_SECONDS, work.MOST_PIECES = 1e-6, {pieces}\n"
    )
    return {"PYTHONPATH": os.pathsep.join(filter(None, [str(folder), os.environ.get("PYTHONPATH")]))}
