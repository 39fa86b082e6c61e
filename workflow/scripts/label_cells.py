from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import steps

    steps.label(snakemake.params.settings, snakemake.input.files, *map(drafted, snakemake.output))
