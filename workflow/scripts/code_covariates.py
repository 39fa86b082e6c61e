from glmmcore.jobs import job

with job(snakemake):
    from glmmcore.abundance import steps
    from glmmcore.abundance.covariates import code_covariates

    steps.advance(code_covariates, snakemake.params.settings, snakemake.input[0], snakemake.output[0])
