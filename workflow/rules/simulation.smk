"""The simulation study. Without a `simulation` key in the config, it is the paper's."""

from glmmcore.abundance.config import check_config
from glmmcore.simulation.settings import batches, fingerprint

SIMULATION = OUTPUT / "simulation"

with launch.one_line_errors():
    STUDY = config.get("simulation") or check_config({"simulation": {}})["simulation"]
    BATCHES = batches(STUDY)


rule simulate_batch:
    output:
        SIMULATION / "replicates" / fingerprint(STUDY) / "{batch}.parquet",
    params:
        study=STUDY,
        pieces=lambda wildcards: [list(piece) for piece in BATCHES[int(wildcards.batch) - 1]],
        version=__version__,
    wildcard_constraints:
        batch=r"\d+",
    log:
        LOGS / "simulation/batch_{batch}.log",
    threads: 1
    resources:
        mem_mb=doubling(1000),
        runtime=doubling(15),
    conda:
        ENVIRONMENT
    message:
        f"Simulating and fitting batch {{wildcards.batch}} of {len(BATCHES)}"
    script:
        "../scripts/simulate_batch.py"


rule summarise_simulation:
    input:
        batches=collect(rules.simulate_batch.output, batch=range(1, len(BATCHES) + 1)),
        stale=if_stale("summarise_simulation"),
    output:
        page=captioned(SIMULATION / "report.html", "simulation", "Simulation"),
    params:
        study=STUDY,
        made_by=recipe("summarise_simulation", STUDY),
    log:
        LOGS / "simulation/summary.log",
    threads: 1
    resources:
        mem_mb=doubling(2000),
        runtime=doubling(15),
    conda:
        ENVIRONMENT
    message:
        "Writing the simulation's tables, figures and report"
    script:
        "../scripts/summarise_simulation.py"


FOLDERS |= dict.fromkeys(["simulation/tables", "simulation/figures"], rules.summarise_simulation.output)


rule simulation:
    localrule: True
    input:
        rules.summarise_simulation.output,
        reported_folders("simulation/"),


rule paper:
    localrule: True
    input:
        ANALYSIS,
        reported_folders("figures/"),
        rules.simulation.input,
