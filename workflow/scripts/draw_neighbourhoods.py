from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.files import write_text
    from glmmcore.report.figures.folder import write_state_figures

    study = Path(snakemake.input.study[0]).parent
    fits = Path(snakemake.input.fits[0]).parent
    states = Path(snakemake.input.states).parent
    analysis = Analysis.load(study, fits, states).with_config(snakemake.params.settings)
    write_state_figures(analysis, drafted(snakemake.params.folder), snakemake.threads)
    write_text(drafted(snakemake.output[0]), "")
