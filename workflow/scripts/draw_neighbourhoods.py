from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.files import write_text
    from glmmcore.report.figures.folder import write_state_figures

    given = snakemake.input
    analysis = Analysis.load(*(Path(step).parent for step in (given.study[0], given.fits[0], given.states)))
    analysis = analysis.with_config(snakemake.params.settings)
    write_state_figures(analysis, drafted(snakemake.params.folder), snakemake.threads)
    write_text(drafted(snakemake.output[0]), "")
