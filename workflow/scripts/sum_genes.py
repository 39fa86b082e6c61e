from pathlib import Path

from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.runner import gene_steps

    study = Path(snakemake.input.study[0]).parent
    folder = drafted(snakemake.output.step).parent
    h5ad = drafted(snakemake.output.sums)
    gene_steps.sum_counts(snakemake.params.settings, study, snakemake.input.labelled, folder, h5ad)
