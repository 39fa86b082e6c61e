"""Results that the present config and inputs did not make are made again, whatever .snakemake remembers."""

# Snakemake fills its cache of sources anew for each call, so this folder is newer than any result.
NOW = Path(workflow.source_path("../schemas/config.schema.yaml")).parent

if CALLED.is_main_process:
    for rule_name, made_by in MADE_BY.items():
        outputs = getattr(rules, rule_name).output
        if records.is_stale(Path(made_by["record"]), made_by["recipe"], outputs):
            STALE.add(rule_name)
            with launch.one_line_errors():
                records.check_older([MARK, *outputs], NOW)


if STALE:

    rule mark_stale:
        localrule: True
        input:
            NOW,
        output:
            MARK,
        log:
            LOGS / "mark_stale.log",
        conda:
            ENVIRONMENT
        script:
            "../scripts/mark_stale.py"

elif not MARK.exists():

    rule mark_stale:
        localrule: True
        output:
            touch(MARK),
