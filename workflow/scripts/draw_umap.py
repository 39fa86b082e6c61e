from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake):
    if snakemake.params.may_have_umap:
        from glmmcore.report.figures.umap import write_umap

        given = snakemake.input
        write_umap(
            snakemake.params.settings, given.files, given.labelled, given.study[0], snakemake.output[0]
        )
    else:
        Path(snakemake.output[0]).mkdir(exist_ok=True)
