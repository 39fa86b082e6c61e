"""Tables, figures and the page."""

REPORTED = {key: value for key, value in config.items() if key != "simulation"}


rule write_tables:
    localrule: True
    input:
        study=rules.subsample_cells.output,
        fits=rules.fit_models.output,
        stale=if_stale("write_tables"),
    output:
        [
            captioned(TABLES / f"{name}.csv", name, "Tables")
            for name in layout.TABLES
        ],
        [TABLES / f"{name}.tex" for name in layout.LATEX_TABLES],
        record=TABLES / "record.json",
    params:
        settings=settings.for_tables(config),
        made_by=recipe("write_tables", settings.for_tables(config), after="fit_models"),
    log:
        LOGS / "write_tables.log",
    threads: 1
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(10),
    conda:
        ENVIRONMENT
    message:
        "Writing the tables"
    script:
        "../scripts/write_tables.py"


rule draw_figures:
    input:
        study=rules.subsample_cells.output,
        fits=rules.fit_models.output,
        stale=if_stale("draw_figures"),
    output:
        [captioned(FIGURES / f"{name}.png", name, "Figures") for name in layout.FIGURES],
        [FIGURES / f"{name}.{suffix}" for name in layout.FIGURES for suffix in ("pdf", "svg")],
    params:
        settings=settings.for_figures(config),
        made_by=recipe("draw_figures", settings.for_figures(config), after="fit_models"),
    log:
        LOGS / "draw_figures.log",
    priority: 1  # the report waits for these, and the tables can be written beside it
    threads: 4
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(60),
    conda:
        ENVIRONMENT
    message:
        "Drawing the figures"
    script:
        "../scripts/draw_figures.py"


rule draw_umap:
    localrule: True
    input:
        study=rules.subsample_cells.output,
        files=FILES,
        labelled=LABELLED,
        stale=if_stale("draw_umap"),
    output:
        STEPS / "draw_umap.done",
    params:
        folder=str(FIGURES / "umap"),
        settings=READING | settings.for_umap(config),
        may_have_umap=inputs.may_have_umap(READING, SOURCES),
        made_by=recipe("draw_umap", settings.for_umap(config), after="subsample_cells"),
    log:
        LOGS / "draw_umap.log",
    threads: 1
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(10),
    conda:
        ENVIRONMENT
    message:
        "Drawing the input's UMAP, if it has one"
    script:
        "../scripts/draw_umap.py"


rule write_report:
    localrule: True
    input:
        study=rules.subsample_cells.output,
        fits=rules.fit_models.output,
        seeds=rules.refit_seeds.output.step,
        figures=rules.draw_figures.output,
        umap=rules.draw_umap.output,
        states=STATES,
        state_figures=STATE_FIGURES,
        genes=GENES,
        gene_figures=GENE_FIGURES,
        stale=if_stale("write_report"),
    output:
        captioned(OUTPUT / "report.html", "report", "Report"),
        supplement=TABLES / "supplement.xlsx",
        summary=OUTPUT / "summary.txt",
        paragraphs=[OUTPUT / "results.txt", OUTPUT / "methods.txt"],
    params:
        config=REPORTED,
        made_by=recipe("write_report", REPORTED, after="fit_models"),
    log:
        LOGS / "write_report.log",
    threads: FIT_THREADS
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(10),
    conda:
        ENVIRONMENT
    message:
        "Writing the report"
    script:
        "../scripts/write_report.py"


FOLDERS |= dict.fromkeys(["figures/outcomes", "figures/more_groups", "figures/lineages"], rules.draw_figures.output)
FOLDERS["figures/umap"] = rules.draw_umap.output
ANALYSIS += [*rules.write_report.output, *rules.write_tables.output, rules.refit_seeds.output.table, *rules.draw_figures.output]
