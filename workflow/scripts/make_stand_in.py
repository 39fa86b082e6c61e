from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.abundance.prepare.stand_in import write_stand_in

    write_stand_in(drafted(snakemake.output[0]))
