"""Cell states, tested without their labels. A config without `neighbourhoods` has none of these rules."""

# Their step's folder and their figures, for the report.
STATES = []
STATE_FIGURES = []

if "neighbourhoods" in config:
    from glmmcore.abundance.neighbourhoods.cells import check_before_run

    STATE_SETTINGS = settings.without_presentation(settings.for_neighbourhoods(config))
    with launch.one_line_errors():
        if INVOCATION.is_main_process:
            check_before_run(SOURCES, STATE_SETTINGS)
        STATE_STAMPS = stamps(USER_SOURCES, with_expression=True)

    rule fit_neighbourhoods:
        localrule: NEEDS_NETWORK
        input:
            files=FILES,
            labelled=LABELLED,
            study=rules.subsample_cells.output,
            stale=if_stale("fit_neighbourhoods"),
        output:
            step=step_record("7_neighbourhoods"),
            tables=[
                captioned(TABLES / f"{name}.csv", "neighbourhoods", "Neighbourhoods")
                for name in ("neighbourhoods", "regions")
            ],
            cells=TABLES / "cell_effects.csv",
        params:
            settings=STATE_SETTINGS,
            made_by=recipe("fit_neighbourhoods", STATE_SETTINGS | {"files": STATE_STAMPS}, after="read_cells"),
        log:
            LOGS / "fit_neighbourhoods.log",
        priority: 2
        threads: 8
        resources:
            mem_mb=doubling(8000),
            runtime=doubling(120),
        conda:
            ENVIRONMENT
        message:
            "Testing neighbourhoods of cells"
        script:
            "../scripts/fit_neighbourhoods.py"

    rule draw_neighbourhoods:
        input:
            study=rules.subsample_cells.output,
            fits=rules.fit_models.output,
            states=rules.fit_neighbourhoods.output.step,
            stale=if_stale("draw_neighbourhoods"),
        output:
            STEPS / "draw_neighbourhoods.done",
        params:
            folder=str(FIGURES / "neighbourhoods"),
            settings=settings.for_figures(config),
            made_by=recipe("draw_neighbourhoods", settings.for_figures(config), after="fit_neighbourhoods"),
        log:
            LOGS / "draw_neighbourhoods.log",
        threads: 2
        resources:
            mem_mb=doubling(4000),
            runtime=doubling(30),
        conda:
            ENVIRONMENT
        message:
            "Drawing the neighbourhoods"
        script:
            "../scripts/draw_neighbourhoods.py"

    STATES = [rules.fit_neighbourhoods.output.step]
    STATE_FIGURES = rules.draw_neighbourhoods.output
    FOLDERS["figures/neighbourhoods"] = STATE_FIGURES
    ANALYSIS += rules.fit_neighbourhoods.output
