"""The genes within each cell type. A config without `genes` has none of these rules."""

# Their step's folder, and their tables and figures, for the report.
GENES = []
GENE_FIGURES = []

if "genes" in config:
    SUMMING = settings.without_presentation(settings.for_sums(config))
    TESTING = settings.for_genes(config)
    with launch.one_line_errors():
        if INVOCATION.is_main_process:
            inputs.require_raw_counts(SOURCES, config)
        SUMS_MADE_BY = recipe("sum_genes", SUMMING | {"files": stamps(USER_SOURCES, with_expression=True)}, after="code_covariates")
    GENES_MADE_BY = recipe("gather_genes", TESTING, after="sum_genes")
    # Named by their recipe, so that no piece of another analysis is ever gathered.
    GENE_PIECES = STEPS / "pieces" / records.recipe_digest(GENES_MADE_BY["recipe"])[:16]

    rule sum_genes:
        input:
            files=FILES,
            labelled=LABELLED,
            study=rules.subsample_cells.output,
            stale=if_stale("sum_genes"),
        output:
            step=step_record("8_sums"),
            sums=TABLES / "pseudobulk.h5ad",
        params:
            settings=SUMMING,
            made_by=SUMS_MADE_BY,
        log:
            LOGS / "sum_genes.log",
        priority: 2
        threads: 1
        resources:
            mem_mb=doubling(4000),
            runtime=doubling(120),
        conda:
            ENVIRONMENT
        message:
            "Summing the raw counts by sample and cell type"
        script:
            "../scripts/sum_genes.py"

    rule fit_genes:
        input:
            step=rules.sum_genes.output.step,
            sums=rules.sum_genes.output.sums,
        output:
            temp(multiext(str(GENE_PIECES / "{piece}_of_{pieces}"), ".rows", ".samples", ".points")),
        wildcard_constraints:
            piece=r"\d+",
            pieces=r"\d+",
        params:
            settings=TESTING,
        log:
            LOGS / "fit_genes/{piece}_of_{pieces}.log",
        threads: 1
        resources:
            mem_mb=doubling(4000),
            runtime=doubling(120),
        conda:
            ENVIRONMENT
        message:
            "Testing the genes of each cell type, piece {wildcards.piece} of {wildcards.pieces}"
        script:
            "../scripts/fit_genes.py"

    rule gather_genes:
        localrule: True
        input:
            sums=rules.sum_genes.output.step,
            pieces=gene_pieces,
            stale=if_stale("gather_genes"),
        output:
            step_record("9_genes"),
        params:
            settings=TESTING,
            made_by=GENES_MADE_BY,
        log:
            LOGS / "gather_genes.log",
        threads: 1
        resources:
            mem_mb=doubling(2000),
            runtime=doubling(30),
        conda:
            ENVIRONMENT
        message:
            "Gathering the genes of all types"
        script:
            "../scripts/gather_genes.py"

    rule report_genes:
        input:
            study=rules.subsample_cells.output,
            fits=rules.fit_models.output,
            genes=rules.gather_genes.output,
            stale=if_stale("report_genes"),
        output:
            [captioned(TABLES / f"{name}.csv", "genes", "Genes") for name in layout.GENE_TABLES],
        params:
            folder=str(FIGURES / "genes"),
            settings=settings.for_figures(config),
            made_by=recipe("report_genes", settings.for_figures(config), after="gather_genes"),
        log:
            LOGS / "report_genes.log",
        threads: 4
        resources:
            mem_mb=doubling(4000),
            runtime=doubling(30),
        conda:
            ENVIRONMENT
        message:
            "Writing and drawing the genes"
        script:
            "../scripts/report_genes.py"

    GENES = rules.gather_genes.output
    GENE_FIGURES = rules.report_genes.output
    FOLDERS["figures/genes"] = GENE_FIGURES
    ANALYSIS += [*rules.sum_genes.output, *GENE_FIGURES]
