"""The models. One job fits every outcome of a small study. A large one's refits are made in pieces."""

FIT_THREADS = 4 if settings.may_have_many_outcomes(config) else 1
FITTING = settings.for_fits(config)
FITS_MADE_BY = recipe("fit_models", FITTING, after="subsample_cells")


rule fit_piece:
    input:
        rules.subsample_cells.output,
    output:
        # Named by their recipe, so that no piece of another analysis is ever gathered.
        temp(STEPS / "pieces" / records.recipe_digest(FITS_MADE_BY["recipe"])[:16] / "{piece}_of_{pieces}.parquet"),
    wildcard_constraints:
        piece=r"\d+",
        pieces=r"\d+",
    params:
        settings=FITTING,
    log:
        LOGS / "fit_piece/{piece}_of_{pieces}.log",
    threads: FIT_THREADS
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(30),
    conda:
        ENVIRONMENT
    message:
        "Refitting without single donors, piece {wildcards.piece} of {wildcards.pieces}"
    script:
        "../scripts/fit_piece.py"


rule fit_models:
    input:
        study=rules.subsample_cells.output,
        pieces=refit_pieces,
        stale=if_stale("fit_models"),
    output:
        step_record("5_fits"),
    params:
        settings=FITTING,
        made_by=FITS_MADE_BY,
    log:
        LOGS / "fit_models.log",
    threads: FIT_THREADS
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(30),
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
        after=rules.subsample_cells.output,  # which removes the results of an earlier study
        stale=if_stale("refit_seeds"),
    output:
        step=step_record("6_seeds"),
        table=captioned(TABLES / "subsample.csv", "subsample", "Tables"),
    params:
        settings=settings.for_seed_refits(config),
        made_by=recipe("refit_seeds", settings.for_seed_refits(config), after="subsample_cells"),
    log:
        LOGS / "refit_seeds.log",
    threads: FIT_THREADS if "subsample" in config else 1
    resources:
        mem_mb=memory_for_cells,
        runtime=doubling(60),
    conda:
        ENVIRONMENT
    message:
        "Refitting to other subsamples, and to all cells"
    script:
        "../scripts/refit_seeds.py"
