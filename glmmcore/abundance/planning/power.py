"""Power, by simulating new studies from a pilot and testing them as a real one is tested.

To be found when it alone changes, a type needs its own test, and the others' for its q-value. So a study is
drawn with every type changed, and each type is then set among the others of a study with no change.
"""

import itertools
import math
from collections.abc import Sequence
from functools import partial
from numbers import Real

import numpy as np
import pandas as pd
from scipy import special
from threadpoolctl import threadpool_limits

from glmmcore.abundance.analysis import Analysis
from glmmcore.abundance.planning.pilot import Pilot, read_pilot, two_group_study
from glmmcore.abundance.testing.compare import Columns, Pooling, compare, q_values
from glmmcore.abundance.testing.comparisons import question
from glmmcore.abundance.testing.model import Model
from glmmcore.errors import DataError, DataWarning, warn
from glmmcore.many.interface import Counts
from glmmcore.parallel import available_threads, in_processes
from glmmcore.progress import progress
from glmmcore.reading.text.values import listed

FITS, PAIRED_FITS = 4000, 2000  # of one size, which set the number of studies
COLUMNS = ["outcome", "donors", "cells", "odds_ratio", "power", "error", "studies", "failed", "reason"]
FEWEST_STUDIES, MOST_STUDIES = 100, 400
BATCH, UNCHANGED = 50, 5  # studies that are simulated together, and those with no change beside them
MOST_DONORS, MOST_CELLS, WIDEST_RATIO = 2000, 10**7, 1000
PRECISION = 0.01  # of a fit, in standard errors
MOST_VARIANCE = 25.0  # in log odds. With one or two degrees of freedom, a draw can be absurd


def plan(
    analysis: Analysis,
    donors: int | Sequence[int] = (5, 10, 20),
    odds_ratio: float | Sequence[float] = 2,
    cells: int | Sequence[int] | None = None,
    outcomes: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The power of a new study of two groups, from a pilot's shares, spreads and depths.

    It plans the question's first comparison of two groups, and a paired pilot plans a paired study. The doubt
    about each spread is part of the power, and the pilot's own effects are never used.

    Parameters
    ----------
    analysis
        The pilot, as `analyse` or `load` returned it.
    donors
        In each group. In a paired study, each of them gives a sample to both.
    odds_ratio
        The change that is worth finding.
    cells
        In the median sample. By default, as in the pilot.
    outcomes
        The names of the only outcomes that the new study will test and adjust for. By default, all.

    Returns
    -------
    pandas.DataFrame
        A row for each `outcome` and each choice of `donors`, `cells` and `odds_ratio`. `power` is the chance
        of a q-value below the pilot's `fdr` when that type alone changes, and `error` its Monte Carlo error.
        Of the simulated `studies`, those that `failed` to give a test count as misses. `reason` has any
        doubt, and `comparison` says what was planned.

    Examples
    --------
    >>> from glmmcore.abundance import plan
    >>> from glmmcore.examples import simulated_analysis
    >>> plan(simulated_analysis(), donors=20, odds_ratio=3)["power"].round().tolist()
    [1.0, 1.0, 1.0]
    """
    pilot = read_pilot(analysis, outcomes)
    settings = settings_of(pilot, donors, odds_ratio, cells)
    warn_of_doubts(pilot)
    return power_table(pilot, settings)


def settings_of(
    pilot: Pilot, donors: object, odds_ratio: object, cells: object
) -> list[tuple[int, int, float]]:
    sizes = _numbers("donors", donors, 2, MOST_DONORS, True)
    depths = [pilot.cells] if cells is None else _numbers("cells", cells, 10, MOST_CELLS, True)
    ratios = _numbers("odds_ratio", odds_ratio, 1 / WIDEST_RATIO, WIDEST_RATIO, False)
    return [(int(size), int(depth), ratio) for size, depth, ratio in itertools.product(sizes, depths, ratios)]


def _numbers(name: str, given: object, least: float, most: float, is_whole: bool) -> list[float]:
    values = np.ravel(np.array(given, dtype=object)).tolist()
    for value in values or [given]:
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        if not (is_number and least <= value <= most and (value == int(value) or not is_whole)):
            kind = "whole numbers" if is_whole else "numbers"
            raise DataError(f"`{name}` takes {kind} from {least:,g} to {most:,}, not {value!r}.")
    return sorted(set(map(float, values)))


def warn_of_doubts(pilot: Pilot) -> None:
    if vague := [name for name in pilot.outcomes if pilot.reasons[name]]:
        which = "any type" if len(vague) == len(pilot.outcomes) > 1 else listed(vague)
        message = (
            f"The pilot says almost nothing of the spread of {which}, as it has too few donors or such cells."
        )
        warn(
            f"{message} That doubt is in the power, but take it as a rough guide.", DataWarning, "vague-pilot"
        )


def power_table(pilot: Pilot, settings: list[tuple[int, int, float]]) -> pd.DataFrame:
    fits, tables = PAIRED_FITS if pilot.is_paired else FITS, []
    studies = BATCH * round(min(max(fits / len(pilot.outcomes), FEWEST_STUDIES), MOST_STUDIES) / BATCH)
    # The processes take every core, so threads of BLAS would only get in their way.
    with progress("Simulating studies", len(settings)) as advance, threadpool_limits(1):
        for donors, cells, odds_ratio in settings:
            simulate = partial(_simulate, _NewStudies(pilot, donors, cells), math.log(odds_ratio))
            found, failed = np.sum(
                in_processes(simulate, range(studies // BATCH), available_threads()), axis=0
            )
            smoothed = (found + 1) / (studies + 2)  # so that a power of 0 or 1 is not shown as exact
            columns = {
                "power": found / studies,
                "error": np.sqrt(smoothed * (1 - smoothed) / studies),
                "failed": failed,
            }
            table = pd.DataFrame(columns, pilot.outcomes).reindex(list(pilot.reasons)).rename_axis("outcome")
            own = {"donors": donors, "cells": cells, "odds_ratio": odds_ratio, "studies": studies}
            tables.append(
                table.assign(**own, reason=pd.Series(pilot.reasons), place=range(len(table))).reset_index()
            )
            advance()
    table = pd.concat(tables).sort_values("place", kind="stable", ignore_index=True)
    return table[COLUMNS].assign(comparison=pilot.comparison)


class _NewStudies:
    """Of one size. A donor's repeated samples in one group are drawn as their sum."""

    def __init__(self, pilot: Pilot, donors: int, cells: int) -> None:
        self.pilot = pilot
        self.is_second = np.arange(2 * donors) % 2
        self.donors = np.arange(2 * donors) // (2 if pilot.is_paired else 1)
        self.depths = np.rint(pilot.depths * cells / pilot.cells).astype(np.int64)
        model = Model(two_group_study(self.donors, self.is_second), [], errors=pilot.errors)
        self.model = model.asking(precision=PRECISION)
        [self.comparison] = question(model.regressors, {})

    def draw(self, effect: float, studies: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Study × outcome × sample: each one's true log odds, and the cells that it is a share of."""
        pilot, shape = self.pilot, (studies, len(self.pilot.outcomes))
        # The pilot saw spread and sampling together, so it is their sum that is known only so well.
        totals = (pilot.spread + pilot.sampling) * pilot.df / random.chisquare(pilot.df, shape)
        spreads = np.sqrt(np.clip(totals - pilot.sampling, 0, MOST_VARIANCE))
        log_odds = random.normal(
            pilot.log_odds, np.sqrt((pilot.shared + pilot.spread + pilot.sampling) / pilot.donors), shape
        )
        shared = random.normal(0, np.sqrt(pilot.shared)[:, None], (*shape, self.donors.max() + 1))
        own = spreads[..., None] * random.normal(size=(*shape, self.donors.size))
        samples = random.integers(self.depths.shape[1], size=(studies, self.donors.size))
        log_odds = log_odds[..., None] + shared[..., self.donors] + own + effect * self.is_second
        return log_odds, self.depths[:, samples].swapaxes(0, 1)

    def test(self, log_odds: np.ndarray, cells: np.ndarray, random: np.random.Generator) -> list[Columns]:
        """Each study's tests of its outcomes, from cells that are drawn at these log odds."""
        events = random.binomial(cells, special.expit(log_odds))
        counts = Counts(events.reshape(-1, self.donors.size), cells.reshape(-1, self.donors.size))
        studies = list(np.arange(counts.size).reshape(cells.shape[:2]))
        results = compare(self.model, counts, [self.comparison], Pooling(studies, studies))
        columns = {
            name: results.column(self.comparison, name) for name in ("estimate", "se", "df", "p_value")
        }
        return [{name: values[study] for name, values in columns.items()} for study in studies]


def _simulate(new: _NewStudies, effect: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each outcome, in how many of a batch of studies it was found, and in how many it had no test."""
    random, pilot = np.random.default_rng(seed), new.pilot
    log_odds, cells = new.draw(effect, BATCH, random)
    changed = new.test(log_odds, cells, random)
    unchanged = new.test(*new.draw(0.0, UNCHANGED, random), random)
    # When one type grows, the log shares of the others in its base fall by log(1 − after) − log(1 − before).
    second = log_odds[..., new.is_second == 1]
    room = (special.log_expit(-second) - special.log_expit(effect - second)).mean(axis=-1)
    has_one_base = (pilot.depths[:, None] == pilot.depths).all(axis=-1)
    found, failed = np.zeros((2, len(pilot.outcomes)), dtype=int)
    for own, others, shifts in zip(changed, itertools.cycle(unchanged), room):
        moved = others["estimate"] + has_one_base * shifts[:, None] / special.expit(-pilot.log_odds)
        p_values = 2 * special.stdtr(others["df"], -np.abs(moved) / others["se"])
        p_values = np.where(np.isnan(p_values), others["p_value"], p_values)  # changed type × type
        np.fill_diagonal(p_values, own["p_value"])
        for index in np.flatnonzero(own["p_value"] < pilot.fdr):
            found[index] += q_values(p_values[index])[index] < pilot.fdr
        failed += np.isnan(own["p_value"])
    return found, failed
