"""Checks of the folder of results, made before Snakemake clears any rule's outputs.

A file that is not ours stops the run. Results that the present config and inputs did not make are made again,
whatever .snakemake remembers. A Snakefile cannot force a rule, so each rule has a small file, its mark, as an
input. `mark_stale` renews the marks of the stale rules.
"""

from glmmcore.runner import steps

# Snakemake fills its cache of sources anew for each call, so this folder is newer than any result.
NOW = Path(workflow.source_path("../schemas/config.schema.yaml")).parent

if INVOCATION.is_main_process:
    with launch.one_line_errors():
        ownership.check_run(OUTPUT, MADE_BY)
        for rule_name, made_by in MADE_BY.items():
            outputs = getattr(rules, rule_name).output
            is_stale = records.is_stale(OUTPUT, rule_name, made_by["recipe"], outputs)
            if rule_name == "code_covariates" and not is_stale and STALE.isdisjoint(PREPARED):
                is_stale = steps.is_coding_stale(config, PREPARED["select_cohort"], PREPARED[rule_name])
            if is_stale:
                STALE.add(rule_name)
                records.check_not_in_future([layout.mark_path(OUTPUT, rule_name), *outputs], NOW)
    # Only a run with a job to do can take away the flag of an unfinished one.
    if guards.is_unfinished(OUTPUT) and "write_tables" in MADE_BY:
        STALE.add("write_tables")

# Snakemake stops looking at a job that waits for another, so a rule that is up to date must not wait.
MARKS = {name: layout.mark_path(OUTPUT, name) for name in MADE_BY}
RENEWED = [mark for name, mark in MARKS.items() if name in STALE or not mark.exists()]


if RENEWED:

    rule mark_stale:
        localrule: True
        input:
            NOW,
        output:
            RENEWED,
        log:
            LOGS / "mark_stale.log",
        run:
            steps.mark_stale(output, input[0], log[0])
