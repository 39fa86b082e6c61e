from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import gene_steps

    sums_folder = Path(snakemake.input.sums).parent
    folder = drafted(snakemake.output[0]).parent
    gene_steps.gather_pieces(snakemake.params.settings, sums_folder, snakemake.input.pieces, folder)
