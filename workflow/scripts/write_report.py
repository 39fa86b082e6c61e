from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.abundance import store
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.parallel import in_processes
    from glmmcore.report.export.tables import write_supplement
    from glmmcore.report.page.abundance import write_page_of
    from glmmcore.report.texts import write_texts
    from glmmcore.runner import ownership

    given = snakemake.input
    analysis = Analysis.load(*(Path(step).parent for step in (*given.study, *given.fits, *given.states)))
    analysis = analysis.with_config(snakemake.params.config)
    spread = store.load(Path(given.seeds).parent)[0]["spread"]
    figures = Path(given.figures[0]).parent
    page = drafted(snakemake.output[0])
    tasks = (
        lambda: write_page_of(analysis, figures, page, spread, snakemake.threads),
        lambda: write_supplement(analysis, spread, drafted(snakemake.output.supplement)),
    )
    in_processes(lambda task: task(), tasks, snakemake.threads)
    write_texts(analysis, page.parent)
    if not given.states:
        for rule in ("draw_neighbourhoods", "fit_neighbourhoods"):
            ownership.remove(Path(snakemake.params.made_by["results"]), rule)
