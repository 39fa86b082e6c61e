from glmmcore.jobs import job

with job(snakemake):
    from glmmcore.abundance import steps

    steps.read(
        snakemake.params.settings, snakemake.input.files, snakemake.input.labelled, snakemake.output[0]
    )
