"""False findings and power on real cell counts: python -m benchmarks.real_counts [FOLDER].

FOLDER holds the cohorts' tables, with columns sample, donor, cell_type and count, and the results go into
docs/calibration.md. Without it the counts are simulated, and the results are only printed.
"""

import sys
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import glmmcore
from benchmarks import abundance_methods as methods
from benchmarks import made_up_studies as studies
from benchmarks import peers
from benchmarks.made_up_studies import Cohort, Draw
from benchmarks.timing import markdown, publish
from glmmcore.parallel import in_processes

SIZES = {"2 v 2": (2, 2), "3 v 3": (3, 3), "5 v 5": (5, 5), "6 v 24": (6, 24), "25 v 25": (25, 25)}
NULL_DESIGNS: dict[str, Callable[[Cohort, np.random.Generator], Draw | None]] = {
    **{name: partial(studies.groups, sizes=sizes) for name, sizes in SIZES.items()},
    "8 pairs": studies.pairs,
    "visits swapped by a coin": studies.swapped_visits,
    "6 v 24, the 6 twice as variable": partial(studies.unequal_spreads, wider=1),
    "6 v 24, the 24 twice as variable": partial(studies.unequal_spreads, wider=0),
    "slopes by donor": studies.donor_slopes,
    "a covariate of cells, by donor": studies.cell_covariate,
}
DESIGNS = NULL_DESIGNS | {"20 v 20": partial(studies.groups, sizes=(20, 20))}
FIFTH, COMMONEST = "a fifth of the types", "the commonest type"
# The design, what is thinned, and the share of its cells that is kept.
POWER = [(name, FIFTH, 0.25 if sum(sizes) <= 10 else 0.5) for name, sizes in SIZES.items()]
FOLDS = [(name, thinned, 0.25) for name in ("5 v 5", "20 v 20") for thinned in (COMMONEST, FIFTH)]
SCENARIOS = list(dict.fromkeys([*((name, "", 1.0) for name in NULL_DESIGNS), *POWER, *FOLDS]))
OF_SHARES = ["auto", "calibrated", "propeller, logit", "propeller, arcsine"]
OF_FOLDS = ["fold_changes", "LinDA", "ANCOM-BC2", "auto"]
DRAWS, MANY_TYPES, BATCHES = 100, 50, 20  # a cohort of many types has a quarter of the draws


def measure_batch(cohorts: list[Cohort], batch: int) -> pd.DataFrame:
    """A row for each tested type of each draw, with each method's p-value."""
    draws, tables = [], []
    for scenario, (design, thinned, kept) in enumerate(SCENARIOS):
        for position, cohort in enumerate(cohorts):
            count = DRAWS // 4 if cohort.counts.shape[1] > MANY_TYPES else DRAWS
            for number in range((batch + scenario) % BATCHES, count, BATCHES):
                random = np.random.default_rng([1, scenario, position, number])
                if (draw := DESIGNS[design](cohort, random)) is None:
                    break
                is_rare = (draw.counts / draw.counts.sum(axis=1, keepdims=True).clip(1)).mean(
                    axis=0
                ) < studies.RARE
                if thinned:
                    studies.thin(draw, random, thinned == COMMONEST, kept)
                table = methods.ours(draw).assign(scenario=scenario, cohort=cohort.name, draw=number)
                tables.append(
                    table.assign(changed=table.index.isin(draw.changed), is_rare=is_rare[table.index])
                )
                draws.append(draw)
    for table, logit, arcsine in zip(tables, *methods.propeller(draws), strict=True):
        table["propeller, logit"], table["propeller, arcsine"] = logit[table.index], arcsine[table.index]
    of_folds = [table for table in tables if SCENARIOS[table["scenario"].iloc[0]] in FOLDS]
    tested = [
        Draw(draw.counts[:, table.index], draw.donors, draw.labels)
        for table, draw in zip(tables, draws, strict=True)
        if SCENARIOS[table["scenario"].iloc[0]] in FOLDS
    ]
    for name, method in (("LinDA", methods.linda), ("ANCOM-BC2", methods.ancombc2)):
        for table, p_values in zip(of_folds, method(tested), strict=True):
            table[name] = p_values
    return pd.concat(tables, ignore_index=True)


def _rows(results: pd.DataFrame, scenario: tuple[str, str, float]) -> pd.DataFrame:
    """A test without a p-value does not reject."""
    return results[results["scenario"] == SCENARIOS.index(scenario)].set_index(["cohort", "draw"]).fillna(1.0)


def _by_study(values: pd.Series) -> "pd.api.typing.SeriesGroupBy":
    return values.groupby(["cohort", "draw"])


def _rate(of_studies: pd.Series, with_error: bool = False) -> str:
    """In percent, with each cohort counting once. The Monte Carlo error is from the spread of the studies."""
    cohorts = (100.0 * of_studies).groupby("cohort")
    error = np.sqrt((cohorts.sem() ** 2).sum()) / cohorts.ngroups
    return f"{cohorts.mean().mean():.1f}" + f" ± {error:.1f}" * with_error


def _found(p_values: pd.Series) -> pd.Series:
    return _by_study(p_values).transform(stats.false_discovery_control) < 0.05


def size(results: pd.DataFrame) -> str:
    rows = []
    for design in NULL_DESIGNS:
        tests = _rows(results, (design, "", 1.0)).query("not changed")
        rates = {
            method: [
                *(_by_study(tests[method] < level).mean() for level in (0.05, 0.005)),
                _by_study(_found(tests[method])).any(),
            ]
            for method in OF_SHARES
        }
        at_five, in_tail, with_any = rates.pop("auto")
        cohorts = 100 * at_five.groupby("cohort").mean()
        ours = [_rate(at_five, True), f"{cohorts.min():.1f}–{cohorts.max():.1f}"]
        ours += [_rate(in_tail, True), _rate(with_any, True)]
        theirs = [f"{_rate(each[0])} / {_rate(each[2])}" for each in rates.values()]
        rows.append([design, f"{len(at_five):,}", *ours, *theirs])
    header = [
        "Design",
        "Studies",
        "`auto`: p < 0.05",
        "by cohort",
        "p < 0.005",
        "any q < 0.05",
        *OF_SHARES[1:],
    ]
    failures = f"Of all {len(results):,} types tested here, {results['auto'].isna().sum()} got no p-value."
    return markdown(header, rows) + "\n\n" + failures


def power(results: pd.DataFrame) -> str:
    rows, leads = [], []
    for scenario in POWER:
        thresholds = _rows(results, (scenario[0], "", 1.0))[OF_SHARES].quantile(0.05)
        for is_rare, tests in _rows(results, scenario).query("changed").groupby("is_rare"):
            plain, fair = (100.0 * (tests[OF_SHARES] < level) for level in (0.05, thresholds))
            lead = fair["auto"] - fair[fair[OF_SHARES[2:]].mean().idxmax()]
            error = np.sqrt((_by_study(lead - lead.mean()).sum() ** 2).sum()) / len(lead)
            rates = [f"{fair[each].mean():.1f} ({plain[each].mean():.1f})" for each in OF_SHARES]
            kind, margin = "rare" if is_rare else "common", f"{lead.mean():+.1f} ± {error:.1f}"
            rows.append([scenario[0], kind, f"{len(tests):,}", *rates, margin])
            leads.append(lead.mean())
    table = markdown(["Design", "Type", "Tests", *OF_SHARES, "Lead over propeller's better form"], rows)
    return f"{table}\n\nThe mean lead is {np.mean(leads):+.1f} points."


def folds(results: pd.DataFrame) -> str:
    rows = []
    for scenario in FOLDS:
        tests = _rows(results, scenario)
        for method in OF_FOLDS:
            found, unchanged = _found(tests[method]), tests.loc[~tests["changed"], method]
            false = _by_study(found & ~tests["changed"]).sum() / _by_study(found).sum().clip(1)
            changed, thresholds = (
                tests.loc[tests["changed"], method],
                unchanged.groupby("cohort").quantile(0.05),
            )
            fair = changed < thresholds[changed.index.get_level_values("cohort")].to_numpy()
            rates = [false, *(_by_study(each).mean() for each in (unchanged < 0.05, fair))]
            name = "odds ratios" if method == "auto" else method
            heading = f"{scenario[0]}, {scenario[1]}" if method == OF_FOLDS[0] else ""
            rows.append([heading, name, *(_rate(each, True) for each in rates)])
    return markdown(["Thinned", "Method", "False discoveries", "Unchanged types at p < 0.05", "Power"], rows)


def main(folder: Path | None) -> None:
    if not all(map(peers.has_r_package, ["speckle", "statmod", "LinDA"])):
        sys.exit("This benchmark needs R with speckle, statmod and LinDA.")
    peers.install()
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    is_real = folder is not None and all((folder / f"{name}.csv").exists() for name in studies.TABLES)
    if folder and is_real:
        cohorts = studies.read_cohorts(folder)
    else:
        print("The real tables were not found, so all counts below are SIMULATED.", end="\n\n", flush=True)
        cohorts = studies.simulated_cohorts()
    results = pd.concat(in_processes(partial(measure_batch, cohorts), range(BATCHES), BATCHES))
    for summary in (size, power, folds):
        if is_real:
            publish("calibration.md", summary.__name__, summary(results))
        else:
            print(f"{summary.__name__}, on simulated counts", summary(results), sep="\n\n", end="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
