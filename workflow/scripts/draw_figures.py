from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.report.figures.folder import write_figures

    analysis = Analysis.load(Path(snakemake.input.study[0]).parent, Path(snakemake.input.fits[0]).parent)
    folder = drafted(snakemake.output[0]).parent
    write_figures(analysis.with_config(snakemake.params.settings), folder, snakemake.threads)
