from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import ownership, steps

    given = snakemake.input
    steps.read(snakemake.params.settings, given.files, given.labelled, drafted(snakemake.output[0]).parent)
    if not given.labelled:
        ownership.remove(Path(snakemake.params.made_by["results"]), "label_cells")
    if not given.converted:
        ownership.remove(Path(snakemake.params.made_by["results"]), "convert_r_files")
