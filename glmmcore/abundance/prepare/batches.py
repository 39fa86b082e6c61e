"""Chooses the batch columns that get a random effect."""

from dataclasses import replace

from glmmcore.abundance.checks.batches import check_batch_is_usable, check_confounding
from glmmcore.abundance.checks.severity import report_doubts
from glmmcore.abundance.study import Study


def with_usable_batches(study: Study) -> Study:
    """The study with only the batch columns that the model can use, and with any doubts reported."""
    if not study.batches:
        return study
    usable: list[str] = []
    for name in study.batches:
        doubts = check_batch_is_usable(study, name, usable)
        if not doubts:
            usable.append(name)
            for covariate in study.covariates:
                doubts += check_confounding(study.cells, name, covariate)
        study = report_doubts(study, doubts)
    return replace(study, names=study.names | {"batch": usable})
