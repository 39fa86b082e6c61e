from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.report.simulation.study import write_study

    write_study(snakemake.params.study, snakemake.input.batches, drafted(snakemake.output.page).parent)
