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
    """No rows where nothing was subsampled. `seeds` counts the draws that gave a finite estimate."""
    sampler = Subsampler(study.cells, settings["max_cells"]) if settings["max_cells"] else None
    if sampler is None or not sampler.large_donors:
        return pd.DataFrame(columns=SPREAD_COLUMNS)
    outcomes = resolve_outcomes(study, settings["outcomes"])
    Regressors(study, settings["interactions"]).check()
    model = Model(study, settings["interactions"], settings["slopes"])

    def parameters(counts: np.ndarray, with_errors: bool) -> tuple[np.ndarray, np.ndarray]:
        return model.design.parameters(testable_counts(model, Counts(*counts))[0], with_errors)

    # This comes first so that the processes inherit kernels that are already loaded.
    whole = parameters(model.regressors.counts(outcomes), with_errors=True)

    def refit(seeds: range) -> np.ndarray:
        """Each seed is only more outcomes."""
        draws = [model.regressors.counts(outcomes, sampler.draw(seed)) for seed in seeds]
        return parameters(np.concatenate(draws, axis=1), with_errors=False)[0]

    seeds = range(settings["seed"], settings["seed"] + settings["repeats"])
    size = max(1, model.work.block // len(outcomes))
    found = in_processes(refit, [seeds[at : at + size] for at in range(0, len(seeds), size)], processes)
    index = pd.MultiIndex.from_product([[outcome.name for outcome in outcomes], list(model.names.values())])
    draws = pd.DataFrame(np.concatenate(found).reshape(len(seeds), len(index)))
    summaries = [draws.count(), draws.mean(), draws.std(), draws.min(), draws.max(), *map(np.ravel, whole)]
    table = pd.DataFrame(dict(zip(SPREAD_COLUMNS[2:], summaries, strict=True))).set_index(index)
    return table.reset_index(names=SPREAD_COLUMNS[:2])
