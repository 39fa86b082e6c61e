from glmmcore.jobs import job

with job(snakemake):
    from glmmcore.abundance import steps

    steps.label(snakemake.params.settings, snakemake.input, *snakemake.output)
