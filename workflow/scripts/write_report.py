from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake, forks=True) as drafted:
    from glmmcore.abundance import store
    from glmmcore.abundance.analysis import Analysis
    from glmmcore.parallel import in_processes
    from glmmcore.report.export.tables import write_supplement
    from glmmcore.report.page.abundance import write_page_of
    from glmmcore.report.texts import write_texts
    from glmmcore.runner import layout, ownership

    # The folder of each saved step. `states` and `genes` are there only if the config asks for them.
    steps = {
        name: Path(snakemake.input[name][0]).parent
        for name in ("study", "fits", "states", "genes")
        if snakemake.input[name]
    }
    analysis = Analysis.load(steps["study"], steps["fits"], steps.get("states"), steps.get("genes"))
    analysis = analysis.with_config(snakemake.params.config)
    spread = store.load(Path(snakemake.input.seeds).parent)[0]["spread"]
    figures = Path(snakemake.input.figures[0]).parent

    page = drafted(snakemake.output[0])
    tasks = (
        lambda: write_page_of(analysis, figures, page, spread, snakemake.threads),
        lambda: write_supplement(analysis, spread, drafted(snakemake.output.supplement)),
    )
    in_processes(lambda task: task(), tasks, snakemake.threads)
    write_texts(analysis, page.parent)

    # What an earlier config asked for, and this one does not, is out of date.
    for name, rules in layout.OPTIONAL_RULES.items():
        if name not in steps:
            for rule in rules:
                ownership.remove(Path(snakemake.params.made_by["results"]), rule)
