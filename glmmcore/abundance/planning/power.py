"""Estimates power by simulating new studies from a pilot, and testing them as a real one is tested.

Power is the chance that an outcome is significant when it alone changes. That takes its own p-value, and the
other outcomes' for its q-value. To save time, one study is drawn with every outcome changed, and each
outcome's p-value is then adjusted together with the others' from a null study, in which nothing changed.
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

COLUMNS = ["outcome", "donors", "cells", "odds_ratio", "power", "error", "studies", "failed", "reason"]

# Rules of thumb, which trade time against Monte Carlo error. A design gets about FITS_PER_DESIGN / outcomes
# studies, but from MIN_STUDIES to MAX_STUDIES. A power of 0.5 then has a standard error of 0.05 to 0.025.
FITS_PER_DESIGN = 4000
FITS_PER_PAIRED_DESIGN = 2000  # each is slower
MIN_STUDIES = 100
MAX_STUDIES = 400
STUDIES_PER_BATCH = 50  # that are simulated together, from one seed
NULL_STUDIES_PER_BATCH = 5  # that the batch's studies use in turn
FIT_TOLERANCE = 0.01  # in standard errors

# Round limits on the arguments.
MAX_DONORS = 2000
MAX_CELLS = 10**7
MAX_ODDS_RATIO = 1000

# A cap on a drawn variance of log odds. With one or two degrees of freedom, a draw can be absurd.
MAX_VARIANCE = 25.0


def plan(
    analysis: Analysis,
    donors: int | Sequence[int] = (5, 10, 20),
    odds_ratio: float | Sequence[float] = 2,
    cells: int | Sequence[int] | None = None,
    outcomes: str | Sequence[str] | None = None,
) -> pd.DataFrame:
    """The power of a new study of two groups, from a pilot's shares, variances and numbers of cells.

    It plans the question's first comparison of two groups, and a paired pilot plans a paired study. The power
    allows for the uncertainty of each variance, and the pilot's own effects are never used.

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
    designs = designs_to_simulate(pilot, donors, odds_ratio, cells)
    warn_of_imprecise_variances(pilot)
    return power_table(pilot, designs)


def designs_to_simulate(
    pilot: Pilot, donors: object, odds_ratio: object, cells: object
) -> list[tuple[int, int, float]]:
    """The designs to simulate: every combination of the user's (donors, cells, odds ratio), once checked."""
    sizes = _checked_numbers("donors", donors, 2, MAX_DONORS, whole=True)
    depths = [pilot.cells] if cells is None else _checked_numbers("cells", cells, 10, MAX_CELLS, whole=True)
    ratios = _checked_numbers("odds_ratio", odds_ratio, 1 / MAX_ODDS_RATIO, MAX_ODDS_RATIO, whole=False)
    return [(int(size), int(depth), ratio) for size, depth, ratio in itertools.product(sizes, depths, ratios)]


def _checked_numbers(name: str, argument: object, lowest: float, highest: float, whole: bool) -> list[float]:
    """The distinct values, in rising order, of an argument that is a number or a sequence of numbers."""
    values = np.ravel(np.array(argument, dtype=object)).tolist()
    for value in values or [argument]:  # an empty sequence is refused too
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        is_valid = is_number and lowest <= value <= highest and (value == int(value) or not whole)
        if not is_valid:
            kind = "whole numbers" if whole else "numbers"
            raise DataError(f"`{name}` takes {kind} from {lowest:,g} to {highest:,}, not {value!r}.")
    return sorted(set(map(float, values)))


def warn_of_imprecise_variances(pilot: Pilot) -> None:
    """Warn of the outcomes whose variance the pilot hardly determines."""
    imprecise = [name for name in pilot.outcomes if pilot.reasons[name]]
    if not imprecise:
        return
    which = "any type" if len(imprecise) == len(pilot.outcomes) > 1 else listed(imprecise)
    warn(
        f"The pilot says almost nothing of the spread of {which}, as it has too few donors or such cells. "
        "The power allows for that uncertainty, but take it as a rough guide.",
        DataWarning,
        "vague-pilot",
    )


def power_table(pilot: Pilot, designs: list[tuple[int, int, float]]) -> pd.DataFrame:
    """The table that `plan` returns, for these designs of (donors, cells, odds ratio)."""
    fits = FITS_PER_PAIRED_DESIGN if pilot.is_paired else FITS_PER_DESIGN
    wanted_studies = min(max(fits / len(pilot.outcomes), MIN_STUDIES), MAX_STUDIES)
    batches = round(wanted_studies / STUDIES_PER_BATCH)
    tables = []
    # The processes take every core, so threads of BLAS would only get in their way.
    with progress("Simulating studies", len(designs)) as advance, threadpool_limits(1):
        for donors, cells, odds_ratio in designs:
            tables.append(_design_power(pilot, donors, cells, odds_ratio, batches))
            advance()
    table = pd.concat(tables).sort_values("outcome_position", kind="stable", ignore_index=True)
    return table[COLUMNS].assign(comparison=pilot.comparison)


def _design_power(pilot: Pilot, donors: int, cells: int, odds_ratio: float, batches: int) -> pd.DataFrame:
    """A row for each outcome in one design. One with no fit in the pilot gets a reason and no power."""
    simulate = partial(_simulate_batch, _StudySimulator(pilot, donors, cells), math.log(odds_ratio))
    significant, failed = np.sum(in_processes(simulate, range(batches), available_threads()), axis=0)
    studies = batches * STUDIES_PER_BATCH
    smoothed_power = (significant + 1) / (studies + 2)  # so that a power of 0 or 1 is not shown as exact
    columns = {
        "power": significant / studies,
        "error": np.sqrt(smoothed_power * (1 - smoothed_power) / studies),
        "failed": failed,
    }
    table = pd.DataFrame(columns, pilot.outcomes).reindex(list(pilot.reasons)).rename_axis("outcome")
    table = table.assign(donors=donors, cells=cells, odds_ratio=odds_ratio, studies=studies)
    return table.assign(reason=pd.Series(pilot.reasons), outcome_position=range(len(table))).reset_index()


class _StudySimulator:
    """Draws and tests studies of one size. A unit is a donor's samples in one group, drawn as their sum."""

    def __init__(self, pilot: Pilot, donors: int, cells: int) -> None:
        self.pilot = pilot
        self.group_of_unit = np.arange(2 * donors) % 2
        self.donor_of_unit = np.arange(2 * donors) // (2 if pilot.is_paired else 1)
        self.depths = np.rint(pilot.depths * cells / pilot.cells).astype(np.int64)
        model = Model(two_group_study(self.donor_of_unit, self.group_of_unit), [], errors=pilot.se_type)
        self.model = model.with_request(precision=FIT_TOLERANCE)
        [self.comparison] = question(model.regressors, {})

    def draw(self, effect: float, studies: int, random: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """The true log odds, and the cells that each outcome is a share of. Both are study × outcome × unit.

        `effect` is the log odds ratio of every outcome. Each study first draws its own variances and
        baselines, since the pilot only estimates them.
        """
        pilot = self.pilot
        shape = (studies, len(pilot.outcomes))
        units = self.donor_of_unit.size
        donors = self.donor_of_unit.max() + 1

        # The pilot saw the units' variance and the sampling variance together. So it is their sum that is
        # drawn, from the scaled inverse chi-square.
        total_variances = (
            (pilot.unit_variance + pilot.sampling_variance) * pilot.df / random.chisquare(pilot.df, shape)
        )
        unit_sds = np.sqrt(np.clip(total_variances - pilot.sampling_variance, 0, MAX_VARIANCE))
        baseline_se = np.sqrt(
            (pilot.shared_variance + pilot.unit_variance + pilot.sampling_variance) / pilot.donors
        )
        baselines = random.normal(pilot.log_odds, baseline_se, shape)

        donor_effects = random.normal(0, np.sqrt(pilot.shared_variance)[:, None], (*shape, donors))
        unit_effects = unit_sds[..., None] * random.normal(size=(*shape, units))
        log_odds = baselines[..., None] + donor_effects[..., self.donor_of_unit] + unit_effects
        log_odds += effect * self.group_of_unit

        pilot_units = random.integers(self.depths.shape[1], size=(studies, units))  # whose depths are used
        return log_odds, self.depths[:, pilot_units].swapaxes(0, 1)

    def test(self, log_odds: np.ndarray, depths: np.ndarray, random: np.random.Generator) -> list[Columns]:
        """Each study's tests of its outcomes, from counts that are drawn at these log odds and depths."""
        units = self.donor_of_unit.size
        events = random.binomial(depths, special.expit(log_odds))
        # All studies are fitted in one call, and each is moderated and adjusted by itself.
        counts = Counts(events.reshape(-1, units), depths.reshape(-1, units))
        by_study = list(np.arange(counts.size).reshape(depths.shape[:2]))
        results = compare(self.model, counts, [self.comparison], Pooling(by_study, by_study))
        columns = {
            name: results.column(self.comparison, name) for name in ("estimate", "se", "df", "p_value")
        }
        return [{name: values[positions] for name, values in columns.items()} for positions in by_study]


def _simulate_batch(simulator: _StudySimulator, effect: float, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """For each outcome, in how many of a batch of studies it was significant, and in how many untested."""
    random = np.random.default_rng(seed)
    pilot = simulator.pilot
    log_odds, depths = simulator.draw(effect, STUDIES_PER_BATCH, random)
    changed_studies = simulator.test(log_odds, depths, random)
    null_log_odds, null_depths = simulator.draw(0.0, NULL_STUDIES_PER_BATCH, random)
    null_studies = simulator.test(null_log_odds, null_depths, random)

    # When one outcome's share grows, the log shares of the others that are shares of the same cells change by
    # log(1 − after) − log(1 − before). Their log odds change by that over 1 − their own share.
    changed_group = log_odds[..., simulator.group_of_unit == 1]
    log_rest_after = special.log_expit(-changed_group)
    log_rest_before = special.log_expit(effect - changed_group)
    log_share_shifts = (log_rest_after - log_rest_before).mean(axis=-1)  # study × changed outcome
    has_same_total = (pilot.depths[:, None] == pilot.depths).all(axis=-1)  # outcome × outcome

    significant = np.zeros(len(pilot.outcomes), dtype=int)
    failed = np.zeros(len(pilot.outcomes), dtype=int)
    for changed, null, shifts in zip(changed_studies, itertools.cycle(null_studies), log_share_shifts):
        # Row i has the p-values of a study in which only outcome i changed.
        estimates = null["estimate"] + has_same_total * shifts[:, None] / special.expit(-pilot.log_odds)
        p_values = 2 * special.stdtr(null["df"], -np.abs(estimates) / null["se"])
        p_values = np.where(np.isnan(p_values), null["p_value"], p_values)
        np.fill_diagonal(p_values, changed["p_value"])
        for outcome in np.flatnonzero(changed["p_value"] < pilot.fdr):  # a q-value is at least its p-value
            significant[outcome] += q_values(p_values[outcome])[outcome] < pilot.fdr
        failed += np.isnan(changed["p_value"])
    return significant, failed
