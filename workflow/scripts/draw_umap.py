from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.files import write_text

    given = snakemake.input
    folder = drafted(snakemake.params.folder)
    folder.mkdir(parents=True)
    if snakemake.params.may_have_umap:
        from glmmcore.report.figures.umap import write_umap

        write_umap(
            snakemake.params.settings, given.files, given.labelled, Path(given.study[0]).parent, folder
        )
    write_text(drafted(snakemake.output[0]), "")
