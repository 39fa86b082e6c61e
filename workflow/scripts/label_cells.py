from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import steps

    labels, summary = map(drafted, snakemake.output)
    steps.label_cells(snakemake.params.settings, snakemake.input.files, labels, summary)
