from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True):
    from glmmcore.runner import steps

    study = Path(snakemake.input[0]).parent
    piece = int(snakemake.wildcards.piece)
    pieces = int(snakemake.wildcards.pieces)
    steps.fit_piece(snakemake.params.settings, study, snakemake.output[0], piece, pieces, snakemake.threads)
