"""From single-cell files to a report on cell-type abundance. config.yaml says what to analyse."""

from pathlib import Path

from snakemake.utils import min_version

from glmmcore import launch

min_version("9.0")

HOME = Path(workflow.current_basedir.get_path_or_uri(secret_free=False))

with launch.one_line_errors():
    config = launch.configure(workflow, config, default=HOME / "config.yaml")

OUTPUT = Path(config["output"])
launch.guard_run(workflow, OUTPUT)


report: "workflow/report/workflow.rst"


include: "workflow/rules/common.smk"


if "input" in config:

    include: "workflow/rules/cells.smk"
    include: "workflow/rules/cohort.smk"
    include: "workflow/rules/fits.smk"
    include: "workflow/rules/report.smk"


include: "workflow/rules/simulation.smk"


rule all:
    default_target: True
    localrule: True
    input:
        ANALYSIS or rules.simulation.input,
