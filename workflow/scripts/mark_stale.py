from pathlib import Path

from glmmcore.runner.jobs import job
from glmmcore.runner.records import renew

with job(snakemake):
    renew(Path(snakemake.output[0]), Path(snakemake.input[0]))
