from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.runner import steps

    folder = drafted(snakemake.output.step).parent
    tables = [drafted(table) for table in (*snakemake.output.tables, snakemake.output.cells)]
    study = Path(snakemake.input.study[0]).parent
    steps.fit_neighbourhoods(
        snakemake.params.settings, study, snakemake.input.labelled, folder, tables, snakemake.threads
    )
