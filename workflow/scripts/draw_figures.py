from glmmcore.runner.jobs import job

with job(snakemake, forks=True):
    from pathlib import Path

    from glmmcore.abundance.analysis import Analysis
    from glmmcore.report.figures.folder import write_figures

    analysis = Analysis.load(snakemake.input.study[0], snakemake.input.fits[0])
    write_figures(
        analysis, Path(snakemake.output.outcomes).parent, snakemake.threads, **snakemake.params.settings
    )
