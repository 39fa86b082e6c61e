"""How much the subsample matters: each estimate over many seeds, and from all cells."""

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.prepare.subsample import SPREAD_COLUMNS, Subsampler
from glmmcore.abundance.study import Study
from glmmcore.abundance.testing.fits import testable_counts
from glmmcore.abundance.testing.model import Model
from glmmcore.abundance.testing.outcomes import resolve_outcomes
from glmmcore.abundance.testing.regressors import Regressors
from glmmcore.many.interface import Counts
from glmmcore.parallel import in_processes


def subsample_spread(study: Study, settings: Config, processes: int = 1) -> pd.DataFrame:
    """For each outcome and parameter, a summary of its estimates over the seeds, beside that from all cells.

    `study` is not yet subsampled. The column `seeds` counts the draws that gave a finite estimate. There are
    no rows where subsampling would leave out no cell.
    """
    sampler = Subsampler(study.cells, settings["max_cells"]) if settings["max_cells"] else None
    if sampler is None or not sampler.large_donors:
        return pd.DataFrame(columns=SPREAD_COLUMNS)
    outcomes = resolve_outcomes(study, settings["outcomes"])
    Regressors(study, settings["interactions"]).check()
    model = Model(study, settings["interactions"], settings["slopes"])

    # This comes first so that the processes inherit kernels that are already loaded.
    full_estimates, full_standard_errors = _fit(model, model.regressors.counts(outcomes), with_se=True)

    def refit(seeds: range) -> np.ndarray:
        """The estimates for these seeds. Their subsamples are fitted together, as more outcomes."""
        subsamples = [model.regressors.counts(outcomes, sampler.draw(seed)) for seed in seeds]
        estimates, _ = _fit(model, np.concatenate(subsamples, axis=1), with_se=False)
        return estimates

    seeds = range(settings["seed"], settings["seed"] + settings["repeats"])
    block_size = max(1, model.work.block // len(outcomes))
    seed_blocks = [seeds[start : start + block_size] for start in range(0, len(seeds), block_size)]
    estimates = np.concatenate(in_processes(refit, seed_blocks, processes))

    index = pd.MultiIndex.from_product([[outcome.name for outcome in outcomes], list(model.names.values())])
    by_seed = pd.DataFrame(estimates.reshape(len(seeds), len(index)))
    summaries = [
        by_seed.count(),
        by_seed.mean(),
        by_seed.std(),
        by_seed.min(),
        by_seed.max(),
        full_estimates.ravel(),
        full_standard_errors.ravel(),
    ]
    table = pd.DataFrame(dict(zip(SPREAD_COLUMNS[2:], summaries, strict=True))).set_index(index)
    return table.reset_index(names=SPREAD_COLUMNS[:2])


def _fit(model: Model, events_and_trials: np.ndarray, with_se: bool) -> tuple[np.ndarray, np.ndarray]:
    """The estimates as outcome × parameter, and their standard errors, which are NaN unless asked for."""
    counts, _ = testable_counts(model, Counts(*events_and_trials))
    return model.design.parameters(counts, with_se)
