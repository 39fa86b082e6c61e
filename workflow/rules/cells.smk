"""Getting the cells: the stand-in, R's files, marker labelling, and reading."""

from glmmcore.abundance.prepare import inputs
from glmmcore.reading.formats.detection import is_r_file
from glmmcore.reading.stamps import stamps

READING = settings.for_reading(config)
STAND_IN = STEPS / inputs.STAND_IN

with launch.one_line_errors():
    SOURCES = inputs.find_sources(READING, [str(STAND_IN)])
    DONOR_TABLE = inputs.find_donor_table(READING)
    USER_SOURCES = [] if inputs.is_demo(READING) else SOURCES  # the stand-in is a result, and not an input
    if INVOCATION.is_main_process:
        ownership.check_inputs(OUTPUT, [source.location for source in USER_SOURCES + DONOR_TABLE if not source.is_remote])
        inputs.require_columns(SOURCES, READING)
    # A stamp identifies a file's content in a recipe.
    # A wide table in an AnnData has its counts where expression would be.
    STAMPS = stamps(USER_SOURCES, with_expression=bool(READING["markers"] or READING["cell_types"]))
    DONOR_TABLE_STAMPS = stamps(DONOR_TABLE)
    R_FILES = [source for source in USER_SOURCES + DONOR_TABLE if is_r_file(source)]

FILES = launch.trackable([source.location for source in SOURCES if not source.is_remote])
# Compute nodes often have no network.
NEEDS_NETWORK = any(source.is_remote for source in SOURCES)
LABELLED = [STEPS / "labels.parquet", STEPS / "labels.json"] if "markers" in config else []
CONVERTED = [STEPS / "convert_r_files.done"] if R_FILES else []


if inputs.is_demo(READING):

    rule make_stand_in:
        localrule: True
        input:
            stale=if_stale("make_stand_in"),
        output:
            STAND_IN,
        params:
            made_by=recipe("make_stand_in"),
        log:
            LOGS / "make_stand_in.log",
        threads: 1
        resources:
            mem_mb=doubling(1000),
            runtime=doubling(5),
        conda:
            ENVIRONMENT
        message:
            "Making the stand-in for the breast atlas, with simulated cell labels"
        script:
            "../scripts/make_stand_in.py"


if CONVERTED:
    CONVERTING = {
        "objects": [[source.location, source.sheet] for source in R_FILES],
        "with_expression": any(key in config for key in ("markers", "neighbourhoods", "cell_types", "genes")),
    }
    # A file unpacks to about five times its size, and parsing takes four times that.
    LARGEST_MB = max(Path(source.location).stat().st_size for source in R_FILES) // 10**6

    rule convert_r_files:
        input:
            files=launch.trackable([source.location for source in R_FILES]),
            stale=if_stale("convert_r_files"),
        output:
            CONVERTED,
        params:
            settings=CONVERTING,
            folder=str(OUTPUT / layout.R_COPIES),
            made_by=recipe("convert_r_files", CONVERTING | {"files": STAMPS | DONOR_TABLE_STAMPS}),
        log:
            LOGS / "convert_r_files.log",
        threads: 1
        resources:
            mem_mb=doubling(min(4000 + 25 * LARGEST_MB, 44000)),
            runtime=doubling(60),
        conda:
            ENVIRONMENT
        message:
            "Reading R's files"
        script:
            "../scripts/convert_r_files.py"


if LABELLED:

    rule label_cells:
        localrule: NEEDS_NETWORK
        input:
            files=FILES,
            converted=CONVERTED,
            stale=if_stale("label_cells"),
        output:
            LABELLED,
        params:
            settings=settings.for_labelling(config),
            made_by=recipe("label_cells", settings.for_labelling(config) | {"files": STAMPS}),
        log:
            LOGS / "label_cells.log",
        threads: 1
        resources:
            mem_mb=doubling(2000),
            runtime=doubling(120),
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
        converted=CONVERTED,
        labelled=LABELLED,
        table=launch.trackable([source.location for source in DONOR_TABLE]),
        stale=if_stale("read_cells"),
    output:
        step_record("1_cells"),
    params:
        settings=READING,
        made_by=recipe("read_cells", READING | {"files": STAMPS | DONOR_TABLE_STAMPS}),
    log:
        LOGS / "read_cells.log",
    threads: 1
    resources:
        mem_mb=doubling(2000),
        runtime=doubling(30),
    conda:
        ENVIRONMENT
    message:
        "Reading the cells' metadata"
    script:
        "../scripts/read_cells.py"
