from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.report.export.tables import write_tables

    analysis = Analysis.load(Path(snakemake.input.study[0]).parent, Path(snakemake.input.fits[0]).parent)
    write_tables(analysis.with_config(snakemake.params.settings), drafted(snakemake.output.record).parent)
