"""False findings where batches lean towards one group: python -m benchmarks.leaning_batches

The counts are simulated, and the group has no effect. The results go into docs/calibration.md.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import special

import glmmcore
from benchmarks.timing import markdown, publish
from glmmcore.abundance import analyse
from glmmcore.parallel import in_processes

BATCHES, LEAN, BATCH_SPREAD, DONOR_SPREAD, CELLS = 8, 0.85, 0.5, 0.5, 3000
LOG_SHARES = np.log([0.4, 0.25, 0.2, 0.1, 0.04, 0.01])
TYPES = [f"type{index}" for index in range(LOG_SHARES.size)]
DESIGNS = [(24, 1), (48, 1), (96, 1), (24, 2)]  # donors, and the samples of each
STUDIES = 200
METHODS = {
    "no `batch`": {},
    "`auto`": {"batch": "batch"},
    "`robust`": {"batch": "batch", "errors": "robust"},
    "`calibrated`": {"batch": "batch", "errors": "calibrated"},
}


def simulate(donors: int, samples: int, random: np.random.Generator) -> pd.DataFrame:
    """A sample goes into one of its own group's four batches with the chance `LEAN`."""
    donor = np.repeat(np.arange(donors), samples)
    batch = BATCHES // 2 * ((donor % 2 == 1) ^ (random.random(donor.size) > LEAN)) + random.integers(
        0, BATCHES // 2, donor.size
    )
    logs = LOG_SHARES + random.normal(0, BATCH_SPREAD, (BATCHES, len(TYPES)))[batch]
    logs += random.normal(0, DONOR_SPREAD, (donors, len(TYPES)))[donor]
    logs += random.normal(0, DONOR_SPREAD / 2, logs.shape) * (samples > 1)
    table = pd.DataFrame(random.multinomial(CELLS, special.softmax(logs, axis=1)), columns=TYPES)
    return table.assign(
        donor=donor, sample=np.arange(donor.size), batch=batch, group=np.where(donor % 2, "b", "a")
    )


def rejections(design: tuple[int, int], number: int) -> list[float]:
    """By each method, the share of the types at p < 0.05; and last, of their fold changes."""
    table = simulate(*design, np.random.default_rng([1, *design, number]))
    run = partial(analyse, table, donor="donor", sample="sample", cell_types=TYPES, covariates="group")
    results = [run(**keys) for keys in METHODS.values()]
    tables = [*(each.estimates for each in results), results[1].fold_changes]
    return [(each.loc[each["term"] == "group[T.b]", "p_value"] < 0.05).mean() for each in tables]


def main() -> None:
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    rows = []
    for design in DESIGNS:
        rates = 100 * pd.DataFrame(in_processes(partial(rejections, design), range(STUDIES), 2))
        figures = [f"{mean:.1f} ± {error:.1f}" for mean, error in zip(rates.mean(), rates.sem(), strict=True)]
        rows.append([f"{design[0]} donors" + ", two samples each" * (design[1] > 1), *figures])
    publish("calibration.md", "batches", markdown(["Design", *METHODS, "Fold changes"], rows))


if __name__ == "__main__":
    main()
