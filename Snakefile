"""From single-cell files to a report on cell-type abundance. config.yaml says what to analyse."""

import atexit
import time
from pathlib import Path

from snakemake.utils import min_version

from glmmcore.runner import guards, launch, reports

min_version("9.13.5")

INVOCATION = launch.invocation(workflow)
if not INVOCATION.is_main_process:
    guards.join_run()
with launch.one_line_errors():
    launch.check_interpreter(INVOCATION)
    config = launch.configure(INVOCATION, config)
    if INVOCATION.report:
        reports.check_destination(INVOCATION.report)

OUTPUT = Path(config["output"])
STARTED = time.time()


onstart:
    guards.lock_output(OUTPUT)
    guards.take_over(OUTPUT)
    guards.mark_unfinished(OUTPUT)


onsuccess:
    guards.mark_finished(OUTPUT)
    atexit.register(guards.announce_reports, OUTPUT, STARTED)


onerror:
    atexit.register(guards.repeat_errors, OUTPUT / "logs", STARTED)


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


if "input" in config:

    include: "workflow/rules/cells.smk"
    include: "workflow/rules/cohort.smk"
    include: "workflow/rules/fits.smk"
    include: "workflow/rules/neighbourhoods.smk"
    include: "workflow/rules/genes.smk"
    include: "workflow/rules/report.smk"


include: "workflow/rules/simulation.smk"
include: "workflow/rules/folders.smk"
include: "workflow/rules/stale.smk"


rule all:
    default_target: True
    localrule: True
    input:
        ANALYSIS or rules.simulation.input,
        reported_folders("figures/"),
