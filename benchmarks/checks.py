"""How often the checks of the design warn, and how long they take: `python -m benchmarks.checks`.

Every study is simulated, but for the real counts of `--counts FOLDER`, whose extra columns are made up.
"""

import argparse
import time
import warnings
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special

from benchmarks.made_up_studies import Cohort, read_cohorts
from glmmcore.abundance import analyse
from glmmcore.abundance.config import check_config, settings
from glmmcore.abundance.prepare import cohort as cohorts
from glmmcore.abundance.prepare.gather import gather, sources_of
from glmmcore.errors import GLMMError
from glmmcore.parallel import in_processes
from glmmcore.reading import cells

TYPES = ["B", "CD4 T", "CD8 T", "Mono", "NK", "DC", "Plasma", "Mast", *(f"type {at}" for at in range(9, 31))]


def irrelevant(random: np.random.Generator, donors: np.ndarray, count: int = 10) -> dict[str, np.ndarray]:
    """Columns of donors and of samples: few levels or many, even or skewed, and numbers."""
    columns, size = {}, donors.max() + 1
    for at in range(count):
        levels = max(2, [2, 2, 3, 4, 6, size // 4, size // 2][at % 7])
        weights = random.dirichlet(np.full(levels, 3.0))
        values = random.choice(levels, size, p=weights)[donors]
        if at % 3 == 2:
            values = random.choice(levels, len(donors), p=weights)
        columns[f"column {at}"] = (
            random.integers(20, 80, size)[donors] if at % 10 == 9 else np.char.add("v", values.astype(str))
        )
    return columns


def table_of(
    counts: np.ndarray, donors: np.ndarray, random: np.random.Generator, count: int = 10
) -> pd.DataFrame:
    ids = {"donor": np.char.add("D", donors.astype(str)), "sample": np.arange(len(donors))}
    group = {"group": np.where(donors % 2, "treated", "control")}
    types = {TYPES[at] if at < len(TYPES) else f"type {at + 1}": each for at, each in enumerate(counts.T)}
    return pd.DataFrame(ids | group | irrelevant(random, donors, count) | types)


def simulated(
    random: np.random.Generator, size: int | None = None, shared: tuple[int, float] = (1, 0)
) -> pd.DataFrame:
    """Sizes, depths and spreads differ by study. `shared` is a number of groups, and their spread."""
    size, types = size or random.choice([6, 10, 16, 24, 40, 80]), random.choice([3, 5, 8, 15, 30])
    donors = np.repeat(np.arange(size), random.choice([1, 1, 2]))
    spread = random.choice([0.15, 0.4, 0.8]) * random.lognormal(0, 0.4, types)
    logs = (random.normal(size=(size, types))[donors] + random.normal(0, 0.5, (len(donors), types))) * spread
    logs += random.normal(0, 1.2, types)
    logs[:, 0] += random.choice([0, 1]) * (donors % 2)
    logs += (random.normal(0, shared[1], (shared[0], types)) * spread)[donors % shared[0]]
    depths = random.lognormal(random.choice([6.5, 8]), random.choice([0, 0.2, 0.6]), len(donors)).astype(int)
    table = table_of(random.multinomial(depths, special.softmax(logs, axis=1)), donors, random)
    return table.assign(shared=np.char.add("g", (donors % shared[0]).astype(str)))


def drawn(random: np.random.Generator, real: list[Cohort]) -> pd.DataFrame:
    """Some real donors, with one sample each."""
    one = real[random.integers(len(real))]
    order = random.permutation(len(one.donors))
    rows = random.permutation(order[np.unique(one.donors[order], return_index=True)[1]])
    rows = rows[: random.choice([8, 16, 30, 60])]
    return table_of(one.counts[rows], np.arange(len(rows)), random)


def keys_of(table: pd.DataFrame) -> dict:
    types = [name for name in table if name in TYPES or name.startswith("type")]
    covariates = [{"column": "group", "reference": "control"}]
    return {"donor": "donor", "sample": "sample", "cell_types": types, "covariates": covariates}


def doubts(table: pd.DataFrame) -> list[tuple[str, str]]:
    keys = keys_of(table)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            study = analyse(table, **keys, outcomes=keys["cell_types"][:1]).study
        except GLMMError as error:
            return [("refused", str(error))]
    others = study.warnings[len(study.doubts) :]
    return [*((each.kind, each.column) for each in study.doubts), *(("other", each) for each in others)]


def report(name: str, hits: list[bool], remark: object = "") -> None:
    rate = np.mean(hits)
    print(
        f"{name}: {rate:.1%} ± {np.sqrt(rate * (1 - rate) / len(hits)):.1%} of {len(hits)} {remark}",
        flush=True,
    )


def seconds(table: pd.DataFrame, keys: dict) -> float:
    """Spent on the unused columns and on the checks, in one preparation of the study."""
    spent = []

    def timed(function):
        def call(*arguments):
            start = time.perf_counter()
            result = function(*arguments)
            spent.append(time.perf_counter() - start)
            return result

        return call

    config, steps = (
        check_config(keys, required=()),
        [(cells, "find_libraries"), (cells, "library_columns"), (cohorts, "check_design")],
    )
    originals = [getattr(*step) for step in steps]
    for step, function in zip(steps, originals, strict=True):
        setattr(*step, timed(function))
    cohorts.select_cohort(
        gather(sources_of(table), settings.for_reading(config)), settings.for_cohort(config)
    )
    for step, function in zip(steps, originals, strict=True):
        setattr(*step, function)
    return sum(spent)


def timings() -> None:
    random, donors = np.random.default_rng(0), np.arange(1000) // 2
    for types, columns in ((20, 200), (200, 10)):
        shares = special.softmax(random.normal(0, 0.5, (1000, types)) + random.normal(0, 1, types), axis=1)
        wide = table_of(random.multinomial(random.integers(200, 800, 1000), shares), donors, random, columns)
        keys = keys_of(wide)
        names = keys.pop("cell_types")
        long = wide.melt(wide.columns.difference(names), names, "label", "n").astype({"label": "category"})
        forms = {"wide": (wide, {"cell_types": names}), "long": (long, {"cell_type": "label", "count": "n"})}
        long = long.astype(dict.fromkeys(long.select_dtypes(exclude="number"), "category"))
        forms["cells"] = long.loc[long.index.repeat(long["n"])].drop(columns="n"), {"cell_type": "label"}
        for form, (table, more) in forms.items():
            best = min(seconds(table, keys | more) for _ in range(3))
            print(f"1,000 samples, {types} types, {columns} other columns, {form}: {best:.2f} s")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--studies", type=int, default=1000)
    parser.add_argument("--counts", type=Path, help="a folder of real counts, as for benchmarks.real_counts")
    parser.add_argument("--processes", type=int, default=2)
    given = parser.parse_args()

    def run(make, studies: int) -> list[list[tuple[str, str]]]:
        return in_processes(
            lambda seed: doubts(make(np.random.default_rng([7, seed]))), range(studies), given.processes
        )

    if given.studies:
        makers = {"Clean simulated studies": simulated}
        if given.counts:
            real = read_cohorts(given.counts)
            makers["Real counts, made-up columns"] = lambda random: drawn(random, real)
        for name, make in makers.items():
            found = run(make, given.studies)
            report(
                name,
                [bool(each) for each in found],
                dict(Counter(kind for each in found for kind, _ in each)),
            )
        for size, groups in ((12, 4), (24, 6), (48, 12), (12, 3), (24, 3)):
            found = run(
                lambda random, size=size, groups=groups: simulated(random, size, (groups, 1.5)),
                given.studies // 5,
            )
            report(
                f"{size} donors in {groups} unused groups",
                [any(column == "shared" for _, column in each) for each in found],
            )
    timings()


if __name__ == "__main__":
    main()
