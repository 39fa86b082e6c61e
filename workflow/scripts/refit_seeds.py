from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.runner import steps

    study = Path(snakemake.input[0]).parent
    folder = drafted(snakemake.output.step).parent
    table = drafted(snakemake.output.table)
    steps.refit_seeds(snakemake.params.settings, study, folder, table, snakemake.threads)
