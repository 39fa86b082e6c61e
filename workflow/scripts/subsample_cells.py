from glmmcore.jobs import job

with job(snakemake):
    from glmmcore.abundance import steps
    from glmmcore.abundance.subsample import subsample

    steps.advance(subsample, snakemake.params.settings, snakemake.input[0], snakemake.output[0])
