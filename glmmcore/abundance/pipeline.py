"""The steps of an analysis, in their order. The workflow makes a rule of each, and `analyse` calls them."""

from collections.abc import Callable
from functools import partial
from pkgutil import resolve_name
from typing import TYPE_CHECKING, NamedTuple

from glmmcore.abundance.config import Config, settings
from glmmcore.abundance.study import Study
from glmmcore.parallel import in_processes

if TYPE_CHECKING:
    from glmmcore.abundance.analysis import Analysis


class Step(NamedTuple):
    function: str  # by name, so that a job imports its own step and no other
    settings: Callable[[Config], Config]  # the part of the config that it may see
    folder: str  # where the workflow keeps its result
    message: str

    def run(self, study: Study, keys: Config) -> Study:
        return resolve_name(self.function)(study, keys)


# By the name of its rule. Each takes the study that the one before it returns.
PREPARATION = {
    "select_cohort": Step(
        "glmmcore.abundance.prepare.cohort:select_cohort",
        settings.for_cohort,
        "2_cohort",
        "Leaving out filtered cells, and donors with an unknown covariate",
    ),
    "code_covariates": Step(
        "glmmcore.abundance.prepare.covariates:code_covariates",
        settings.for_covariates,
        "3_covariates",
        "Standardising and recoding the covariates",
    ),
    "subsample_cells": Step(
        "glmmcore.abundance.prepare.subsample:subsample",
        settings.for_subsample,
        "4_subsample",
        "Subsampling each donor's cells, if the config asks for it",
    ),
}


def prepare(study: Study, config: Config) -> Study:
    """From the cells as they were read to the cells that are modelled."""
    for step in PREPARATION.values():
        study = step.run(study, step.settings(config))
    return study


def fit_outcomes(study: Study, keys: Config, threads: int | None = None) -> "Analysis":
    """Fit each outcome to a record, pool what needs them all, and tabulate.

    A job's `threads` go to its outcomes where it has many, and else to each fit. None never forks.
    """
    # The Snakefile reads this module, and has no need of the fitting engine.
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.abundance.fitting.curves import Curves
    from glmmcore.abundance.fitting.model import Model
    from glmmcore.abundance.fitting.outcome_fit import fit_outcome
    from glmmcore.abundance.fitting.outcomes import resolve_outcomes
    from glmmcore.abundance.pooling.fold_changes import partitions
    from glmmcore.abundance.pooling.pool import pool
    from glmmcore.abundance.tabulate import tabulate

    outcomes = resolve_outcomes(study, keys["outcomes"])
    processes = threads if threads and len(outcomes) >= settings.MANY_OUTCOMES else 1
    model = Model(
        study, keys["interactions"], keys["contrasts"], keys["slopes"], threads if processes == 1 else 1
    )
    wholes, errors = partitions(outcomes, study.cells) if study.covariates else [], keys["errors"]
    parts = {outcome.name for whole in wholes for outcome in whole}
    records = in_processes(partial(fit_outcome, model, Curves(model), errors, parts), outcomes, processes)

    warnings = pool(model, records, wholes, errors)
    rows = (row for record in records for row in (*record.estimates, *record.fold_changes))
    codes = {reason.code for row in rows for reason in row.reasons}
    remarks = {
        "errors": errors,
        "fit_warnings": warnings,
        "reason_codes": sorted(codes),
        "slopes": keys["slopes"],
    }
    remarks["uses_laplace"] = any(record.uses_laplace for record in records)
    remarks["records"] = {record.outcome: record for record in records}
    return Analysis(study, outcomes, keys["interactions"], keys["contrasts"], **tabulate(records), **remarks)
