from glmmcore.runner.jobs import job

with job(snakemake):
    from glmmcore.report.simulation.study import write_study

    write_study(snakemake.params.study, snakemake.input.batches, *snakemake.output)
