from glmmcore.runner.jobs import job

with job(snakemake, forks=True):
    from glmmcore.runner import steps

    piece, pieces = int(snakemake.wildcards.piece), int(snakemake.wildcards.pieces)
    steps.fit_piece(
        snakemake.params.settings, snakemake.input[0], snakemake.output[0], piece, pieces, snakemake.threads
    )
