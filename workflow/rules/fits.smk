"""The models. One job fits every outcome: a fit takes far less time than starting a process."""

FIT_THREADS = 4 if settings.may_have_many_outcomes(config) else 1


rule fit_models:
    input:
        rules.subsample_cells.output,
    output:
        directory(STEPS / "5_fits"),
    params:
        settings=settings.for_fits(config),
        version=__version__,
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
    output:
        step=directory(STEPS / "6_seeds"),
        table=captioned(TABLES / "subsample.csv", "subsample", "Tables"),
    params:
        settings=settings.for_spread(config),
        version=__version__,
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
