from glmmcore.runner.jobs import job

with job(snakemake):
    from pathlib import Path

    from glmmcore.abundance.analysis import Analysis
    from glmmcore.report.export.tables import write_tables

    analysis = Analysis.load(snakemake.input.study[0], snakemake.input.fits[0])
    write_tables(analysis, Path(snakemake.output.record).parent)
