"""The models. One job fits every outcome: a fit takes far less time than starting a process."""

FIT_THREADS = 4 if settings.may_have_many_outcomes(config) else 1


rule fit_models:
    input:
        rules.subsample_cells.output,
        stale=if_stale("fit_models"),
    output:
        directory(STEPS / "5_fits"),
    params:
        settings=settings.for_fits(config),
        made_by=recipe("fit_models", settings.for_fits(config), after="subsample_cells"),
    log:
        LOGS / "fit_models.log",
    threads: FIT_THREADS
    resources:
        mem_mb=memory_for_cells,
        runtime=growing(30),
    conda:
        ENVIRONMENT
    message:
        "Fitting each outcome by REML"
    script:
        "../scripts/fit_models.py"


rule refit_seeds:
    # Without a subsample it only writes an empty table.
    localrule: "subsample" not in config
    input:
        rules.code_covariates.output,
        stale=if_stale("refit_seeds"),
    output:
        step=directory(STEPS / "6_seeds"),
        table=captioned(TABLES / "subsample.csv", "subsample", "Tables"),
    params:
        settings=settings.for_spread(config),
        made_by=recipe("refit_seeds", settings.for_spread(config), after="code_covariates"),
    log:
        LOGS / "refit_seeds.log",
    threads: FIT_THREADS if "subsample" in config else 1
    resources:
        mem_mb=memory_for_cells,
        runtime=growing(60),
    conda:
        ENVIRONMENT
    message:
        "Refitting to other subsamples, and to all cells"
    script:
        "../scripts/refit_seeds.py"
