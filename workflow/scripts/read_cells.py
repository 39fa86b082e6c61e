from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import ownership, steps

    folder = drafted(snakemake.output[0]).parent
    steps.read_cells(snakemake.params.settings, snakemake.input.files, snakemake.input.labelled, folder)

    # What an earlier config needed, and this one does not, is out of date.
    results = Path(snakemake.params.made_by["results"])
    if not snakemake.input.labelled:
        ownership.remove(results, "label_cells")
    if not snakemake.input.converted:
        ownership.remove(results, "convert_r_files")
