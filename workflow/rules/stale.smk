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


if STALE or not MARK.exists():

    rule mark_stale:
        localrule: True
        input:
            NOW,
        output:
            touch(MARK),
