from glmmcore.runner.jobs import job

with job(snakemake, forks=True):
    from glmmcore.runner import steps

    given = snakemake.input
    steps.fit(snakemake.params.settings, given.study[0], given.pieces, snakemake.output[0], snakemake.threads)
