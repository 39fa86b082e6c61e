"""The test of a type that one group lacks, on real counts: python -m benchmarks.absent_types [FOLDER].

FOLDER is as for `benchmarks.real_counts`. Without it the counts are simulated, and the results only printed.
"""

import sys
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import glmmcore
from benchmarks import made_up_studies as studies
from benchmarks.made_up_studies import Cohort, Draw
from benchmarks.timing import markdown, publish
from glmmcore.abundance import analyse
from glmmcore.parallel import in_processes

DESIGNS = {"2 v 2": (2, 2), "3 v 3": (3, 3), "4 v 4": (4, 4), "4 v 11": (4, 11), "10 v 10": (10, 10)}
DRAWS = 60


def tested(draw: Draw, counts: np.ndarray) -> pd.DataFrame:
    table = pd.DataFrame(counts).add_prefix("type")
    types = list(table)
    table = table.assign(donor=draw.donors, label=np.where(draw.labels, "b", "a"))
    rows = analyse(table, donor="donor", cell_types=types, covariates="label").estimates
    return rows[rows["term"] == "label[T.b]"].set_index("outcome").reindex(types).reset_index(drop=True)


def lacking(draw: Draw) -> np.ndarray:
    return np.flatnonzero(np.not_equal(*(draw.counts[draw.labels == each].any(axis=0) for each in (0, 1))))


def measure(
    cohorts: list[Cohort], design: str, number: int
) -> tuple[list[np.ndarray], list[float], list[bool]]:
    """By study: the p-values of the types that a made-up group lacks; how far one cell moves one of them;
    and whether a common type is found when it is removed from a group."""
    null, moves, found = [], [], []
    for position, cohort in enumerate(cohorts):
        random = np.random.default_rng([2, list(DESIGNS).index(design), position, number])
        if (draw := studies.groups(cohort, random, DESIGNS[design])) is None:
            continue
        if (absent := lacking(draw)).size and (
            p_values := tested(draw, draw.counts)["p_value"][absent].dropna()
        ).size:
            null.append(p_values.to_numpy())
            moves += _move(draw, random.choice(p_values.index), p_values, random)
        if number % 4 == 0:
            common = random.choice(
                np.flatnonzero(np.median(draw.counts / draw.counts.sum(axis=1, keepdims=True), axis=0) > 0.02)
            )
            draw.counts[draw.labels == 1, common] = 0
            rows = tested(draw, draw.counts)
            found.append(bool(rows["q_value"][common] < 0.05))
            moves += _move(draw, common, rows["p_value"], random)
    return null, moves, found


def _move(draw: Draw, column: int, before: pd.Series, random: np.random.Generator) -> list[float]:
    """The factor by which p changes when any one sample of the group gets a cell of that type."""
    group = draw.labels == (not draw.counts[draw.labels == 1, column].any()) * 1
    counts = draw.counts.copy()
    counts[random.choice(np.flatnonzero(group)), column] += 1
    ratio = tested(draw, counts)["p_value"][column] / before[column]
    return [max(ratio, 1 / ratio)] if np.isfinite(ratio) else []


def _rate(studies_p: list[np.ndarray], level: float) -> str:
    """In percent. The Monte Carlo error is from the spread of the studies."""
    sizes, hits = np.array([[each.size, (each < level).sum()] for each in studies_p]).T
    rate = hits.sum() / sizes.sum()
    return f"{100 * rate:.1f} ± {100 * np.linalg.norm(hits - rate * sizes) / sizes.sum():.1f}"


def main(folder: Path | None) -> None:
    warnings.simplefilter("ignore", glmmcore.GLMMWarning)
    cohorts = studies.read_cohorts(folder) if folder else studies.simulated_cohorts()
    results = {design: in_processes(partial(measure, cohorts, design), range(DRAWS), 8) for design in DESIGNS}
    results["All"], rows = [each for own in results.values() for each in own], []
    for design, own in results.items():
        null, moves, found = ([each for result in own for each in result[part]] for part in range(3))
        rates = [_rate(null, level) if null else "" for level in (0.05, 0.005)]
        moved = f"{np.median(moves):.1f} / {100 * np.mean(np.array(moves) > 10):.1f}%"
        power = f"{100 * np.mean(found):.0f} ± {100 * np.std(found) / len(found) ** 0.5:.0f}"
        rows.append([design, f"{sum(map(len, null)):,}", *rates, moved, power])
    header = [
        "Design",
        "Absences by chance",
        "p < 0.05",
        "p < 0.005",
        "One cell moves p: median factor / over tenfold",
        "Vanished types found",
    ]
    if folder:
        publish("calibration.md", "absent", markdown(header, rows))
    else:
        print("These counts are SIMULATED.", markdown(header, rows), sep="\n\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else None)
