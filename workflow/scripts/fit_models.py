from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.runner import steps

    study = Path(snakemake.input.study[0]).parent
    fits = drafted(snakemake.output[0]).parent
    steps.fit(snakemake.params.settings, study, snakemake.input.pieces, fits, snakemake.threads)
