"""From the cells as read to the cells that are modelled: a rule for each step of the pipeline.

Each takes less time than starting Python would, so it runs in Snakemake's own process.
"""

from glmmcore.abundance.pipeline import PREPARATION
from glmmcore.runner import steps

# Where each step leaves its study.
PREPARED = {"read_cells": step_record("1_cells")} | {name: step_record(step.folder) for name, step in PREPARATION.items()}

for before, (step_name, step) in zip(PREPARED, PREPARATION.items()):

    # The size of the prepared study decides how many jobs fit it.
    checkpoint:
        name:
            step_name
        localrule: True
        input:
            PREPARED[before],
            stale=if_stale(step_name),
        output:
            PREPARED[step_name],
        params:
            step=step_name,
            settings=settings.without_presentation(step.settings(config)),
            made_by=recipe(step_name, settings.without_presentation(step.settings(config)), after=before),
        log:
            LOGS / f"{step_name}.log",
        threads: 1
        resources:
            mem_mb=memory_for_cells,
            runtime=doubling(10),
        message:
            step.message
        run:
            steps.prepare(params, config, input[0], output[0], log[0])
