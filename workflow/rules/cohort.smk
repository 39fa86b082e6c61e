"""From the cells as read to the cells that are modelled."""


rule select_cohort:
    localrule: True
    input:
        rules.read_cells.output,
    output:
        directory(STEPS / "2_cohort"),
    params:
        settings=settings.for_cohort(config),
        version=__version__,
    log:
        LOGS / "select_cohort.log",
    threads: 1
    resources:
        mem_mb=memory_for_cells,
        runtime=growing(10),
    conda:
        ENVIRONMENT
    message:
        "Leaving out filtered cells, and donors with an unknown covariate"
    script:
        "../scripts/select_cohort.py"


rule code_covariates:
    localrule: True
    input:
        rules.select_cohort.output,
    output:
        directory(STEPS / "3_covariates"),
    params:
        settings=settings.for_covariates(config),
        version=__version__,
    log:
        LOGS / "code_covariates.log",
    threads: 1
    resources:
        mem_mb=memory_for_cells,
        runtime=growing(10),
    conda:
        ENVIRONMENT
    message:
        "Standardising and recoding the covariates"
    script:
        "../scripts/code_covariates.py"


rule subsample_cells:
    localrule: True
    input:
        rules.code_covariates.output,
    output:
        directory(STEPS / "4_subsample"),
    params:
        settings=settings.for_subsample(config),
        version=__version__,
    log:
        LOGS / "subsample_cells.log",
    threads: 1
    resources:
        mem_mb=memory_for_cells,
        runtime=growing(10),
    conda:
        ENVIRONMENT
    message:
        "Subsampling each donor's cells, if the config asks for it"
    script:
        "../scripts/subsample_cells.py"
