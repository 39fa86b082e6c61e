from glmmcore.jobs import job

with job(snakemake):
    from glmmcore.abundance import steps
    from glmmcore.abundance.cohort import select_cohort

    steps.advance(select_cohort, snakemake.params.settings, snakemake.input[0], snakemake.output[0])
