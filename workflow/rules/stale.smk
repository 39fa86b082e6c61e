"""Checks of the folder of results, made before Snakemake clears any rule's outputs.

A file that is not ours stops the run. Results that the present config and inputs did not make are made again,
whatever .snakemake remembers.
"""

from glmmcore.runner import steps

# Snakemake fills its cache of sources anew for each call, so this folder is newer than any result.
NOW = Path(workflow.source_path("../schemas/config.schema.yaml")).parent

if CALLED.is_main_process:
    with launch.one_line_errors():
        ownership.check_run(OUTPUT, MADE_BY)
        for rule_name, made_by in MADE_BY.items():
            outputs = getattr(rules, rule_name).output
            if records.is_stale(OUTPUT, rule_name, made_by["recipe"], outputs):
                STALE.add(rule_name)
                records.check_older([MARK, *outputs], NOW)


if STALE or not MARK.exists() or (CALLED.is_main_process and guards.is_unfinished(OUTPUT)):

    rule mark_stale:
        localrule: True
        input:
            NOW,
        output:
            MARK,
        log:
            LOGS / "mark_stale.log",
        run:
            steps.mark_stale(output[0], input[0], log[0])
