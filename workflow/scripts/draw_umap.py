from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.files import write_text

    folder = drafted(snakemake.params.folder)
    folder.mkdir(parents=True)
    if snakemake.params.may_have_umap:
        from glmmcore.report.figures.umap import write_umap

        study = Path(snakemake.input.study[0]).parent
        write_umap(snakemake.params.settings, snakemake.input.files, snakemake.input.labelled, study, folder)
    write_text(drafted(snakemake.output[0]), "")
