"""How much the subsample matters: each estimate over many seeds, and from all cells."""

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.model import BINOMIAL, Model
from glmmcore.abundance.fitting.outcomes import resolve_outcomes
from glmmcore.abundance.prepare.subsample import SPREAD_COLUMNS, Subsampler
from glmmcore.abundance.study import Study
from glmmcore.many.fits import Fits
from glmmcore.many.likelihoods import Counts
from glmmcore.many.routes import has_failed
from glmmcore.parallel import in_processes


def subsample_spread(study: Study, settings: Config, processes: int = 1) -> pd.DataFrame:
    """No rows where nothing was subsampled. `seeds` counts the draws that gave a finite estimate."""
    sampler = Subsampler(study.cells, settings["max_cells"]) if settings["max_cells"] else None
    if sampler is None or not sampler.large_donors:
        return pd.DataFrame(columns=SPREAD_COLUMNS)
    outcomes = resolve_outcomes(study, settings["outcomes"])
    model = Model(study, settings["interactions"], {}, settings["slopes"])
    # This comes first so that the processes inherit kernels that are already loaded.
    whole = _estimates(model, model.counts(outcomes), with_errors=True)

    def refit(seeds: range) -> np.ndarray:
        """Each seed is only more outcomes."""
        draws = [model.regressors.counts(outcomes, sampler.draw(seed)) for seed in seeds]
        return _estimates(model, Counts(*np.concatenate(draws, axis=1)), with_errors=False)[0]

    seeds = range(settings["seed"], settings["seed"] + settings["repeats"])
    size = max(1, model.work.block // len(outcomes))
    found = in_processes(refit, [seeds[at : at + size] for at in range(0, len(seeds), size)], processes)
    index = pd.MultiIndex.from_product([[each.name for each in outcomes], list(model.names.values())])
    draws = pd.DataFrame(np.concatenate(found).reshape(len(seeds), len(index)))
    summaries = [draws.count(), draws.mean(), draws.std(), draws.min(), draws.max(), *whole.reshape(2, -1)]
    table = pd.DataFrame(dict(zip(SPREAD_COLUMNS[2:], summaries, strict=True))).set_index(index)
    return table.reset_index(names=SPREAD_COLUMNS[:2])


def _estimates(model: Model, counts: Counts, with_errors: bool) -> np.ndarray:
    """The estimates and their errors, by outcome and parameter; NaN where there is no finite one."""
    terms, count = np.eye(len(model.keys)), len(counts.events)
    found = np.full((2, count, len(model.names)), np.nan)

    def keep(fits: Fits) -> None:
        values, is_lost = fits.combinations(terms)
        found[0, fits.outcomes, : len(terms)] = np.where(is_lost, np.nan, values)
        for key, value in fits.spread_values().items():
            found[0, fits.outcomes, list(model.names).index(key)] = value
        if with_errors and fits.has_errors:
            errors = np.sqrt(fits.covariance.diagonal(axis1=-2, axis2=-1))
            found[1, fits.outcomes, : len(terms)] = np.where(is_lost, np.nan, errors)
            for key, row in fits.spreads().items():
                found[1, fits.outcomes, list(model.names).index(key)] = row[..., 1]

    outcomes = np.setdiff1d(np.arange(count), list(model.too_rare(counts))).astype(int)
    found[:, outcomes[has_failed(model.fit(BINOMIAL, counts, outcomes, keep))]] = np.nan
    return found
