"""Getting the cells: the stand-in, marker labelling, and reading."""

from glmmcore.abundance import sources

READING = settings.for_reading(config)
STAND_IN = STEPS / sources.STAND_IN

with launch.one_line_errors():
    SOURCES = sources.find_sources(READING, [str(STAND_IN)])
    TABLE = sources.find_donor_table(READING)
    if workflow.is_main_process:
        sources.check_sources(SOURCES, READING, OUTPUT)

FILES = launch.trackable([each.location for each in SOURCES if not each.is_remote])
# Size and time of each file, so that one replaced by an older file is noticed too.
STAMPS = {} if sources.is_demo(READING) else {each.name: each.stamp() for each in SOURCES}
# Compute nodes often have no network.
NEEDS_NETWORK = any(each.is_remote for each in SOURCES)
LABELLED = [STEPS / "labels.parquet", STEPS / "labels.json"] if "markers" in config else []


if sources.is_demo(READING):

    rule make_stand_in:
        localrule: True
        output:
            STAND_IN,
        params:
            version=__version__,
        log:
            LOGS / "make_stand_in.log",
        threads: 1
        resources:
            mem_mb=growing(1000),
            runtime=growing(5),
        conda:
            ENVIRONMENT
        message:
            "Making the stand-in for the breast atlas, with simulated cell labels"
        script:
            "../scripts/make_stand_in.py"


if LABELLED:

    rule label_cells:
        localrule: NEEDS_NETWORK
        input:
            FILES,
        output:
            LABELLED,
        params:
            settings=settings.for_labelling(config),
            stamps=STAMPS,
            version=__version__,
        log:
            LOGS / "label_cells.log",
        threads: 1
        resources:
            mem_mb=growing(2000),
            runtime=growing(120),
        conda:
            ENVIRONMENT
        message:
            "Labelling cells by their marker genes"
        script:
            "../scripts/label_cells.py"


rule read_cells:
    localrule: NEEDS_NETWORK
    input:
        files=FILES,
        labelled=LABELLED,
        table=launch.trackable([each.location for each in TABLE]),
    output:
        directory(STEPS / "1_cells"),
    params:
        settings=READING,
        stamps=STAMPS | {each.name: each.stamp() for each in TABLE},
        version=__version__,
    log:
        LOGS / "read_cells.log",
    threads: 1
    resources:
        mem_mb=growing(2000),
        runtime=growing(30),
    conda:
        ENVIRONMENT
    message:
        "Reading the cells' metadata"
    script:
        "../scripts/read_cells.py"
