"""How much the subsample matters: each estimate over many seeds, and from all cells."""

import logging

import numpy as np
import pandas as pd

from glmmcore.abundance.config import Config
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.outcomes import Outcome, resolve_outcomes
from glmmcore.abundance.prepare.subsample import Subsampler
from glmmcore.abundance.study import Study
from glmmcore.errors import GLMMError
from glmmcore.inference.fit.result import model_of
from glmmcore.inference.resampling import parameter_values
from glmmcore.parallel import in_processes

COLUMNS = ["outcome", "term", "seeds", "mean", "sd", "lowest", "highest", "all_cells", "se_all_cells"]

log = logging.getLogger(__name__)


def subsample_spread(study: Study, settings: Config, processes: int = 1) -> pd.DataFrame:
    """No rows where nothing was subsampled. `seeds` counts the draws that gave a finite estimate."""
    sampler = Subsampler(study.cells, settings["max_cells"]) if settings["max_cells"] else None
    if sampler is None or not sampler.large_donors:
        return pd.DataFrame(columns=COLUMNS)
    outcomes = resolve_outcomes(study, settings["outcomes"])
    model = Model(study, settings["interactions"], {}, settings["slopes"], threads=1)
    # These come first so that the processes inherit kernels that are already loaded.
    whole = [_estimates(model, outcome, None) for outcome in outcomes]
    seeds = range(settings["seed"], settings["seed"] + settings["repeats"])

    def refit(seed: int) -> list[np.ndarray]:
        if (seed - seeds.start) % 20 == 0:
            log.info("Draw %d of %d", seed - seeds.start + 1, len(seeds))
        counts = sampler.draw(seed)
        return [_estimates(model, outcome, counts)[0] for outcome in outcomes]

    index = pd.MultiIndex.from_product([[each.name for each in outcomes], list(model.names.values())])
    draws = pd.DataFrame(np.reshape(in_processes(refit, seeds, processes), (len(seeds), len(index))))
    summaries = [draws.count(), draws.mean(), draws.std(), draws.min(), draws.max(), *np.hstack(whole)]
    table = pd.DataFrame(dict(zip(COLUMNS[2:], summaries, strict=True))).set_index(index)
    return table.reset_index(names=COLUMNS[:2])


def _estimates(model: Model, outcome: Outcome, counts: np.ndarray | None) -> np.ndarray:
    """Estimates, and for all cells their errors too; NaN where there is no finite one."""
    try:
        fit, _ = model.fit_counts(*model.counts(outcome, counts))
        with model.cautions():
            covariance = fit.vcov() if counts is None else pd.DataFrame()
    except GLMMError:
        return np.full((2, len(model.names)), np.nan)
    errors = dict(zip(covariance.index, np.sqrt(np.diag(covariance)), strict=True))
    estimates = dict(zip(model_of(fit).names, parameter_values(model_of(fit).estimate), strict=True))
    return np.array(
        [
            [np.nan if key in fit.separated else values.get(key, np.nan) for key in model.names]
            for values in (estimates, errors)
        ]
    )
