from glmmcore.runner.jobs import job

with job(snakemake):
    from glmmcore.report.figures.umap import write_umap

    given = snakemake.input
    write_umap(snakemake.params.settings, given.files, given.labelled, given.study[0], snakemake.output[0])
