from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake):
    from glmmcore.runner import gene_steps

    sums_folder = Path(snakemake.input.step).parent
    piece = int(snakemake.wildcards.piece)
    pieces = int(snakemake.wildcards.pieces)
    gene_steps.fit_piece(
        snakemake.params.settings, sums_folder, snakemake.input.sums, piece, pieces, snakemake.output
    )
