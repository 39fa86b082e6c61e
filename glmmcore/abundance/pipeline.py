"""The steps that prepare a study, in order. The workflow makes a rule of each, and `analyse` calls them."""

from collections.abc import Callable
from pkgutil import resolve_name
from typing import NamedTuple

from glmmcore.abundance.config import Config, settings
from glmmcore.abundance.study import Study


class Step(NamedTuple):
    """One step of preparation, which turns a study into another."""

    function: str  # as "module:name", so that a job imports its own step and no other
    settings: Callable[[Config], Config]  # picks the keys of the config that the step may see
    folder: str  # where the workflow keeps its result
    message: str  # what Snakemake prints when it starts

    def run(self, study: Study, step_settings: Config) -> Study:
        return resolve_name(self.function)(study, step_settings)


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
    """The study that is modelled, from the study as it was read: every step of `PREPARATION` in turn."""
    for step in PREPARATION.values():
        study = step.run(study, step.settings(config))
    return study
