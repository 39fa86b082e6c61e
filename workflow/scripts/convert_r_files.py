from glmmcore.runner.jobs import job

with job(snakemake) as drafted:
    from glmmcore.files import write_text
    from glmmcore.reading.r.copies import make_copy
    from glmmcore.reading.sources import Source

    settings = snakemake.params.settings
    folder = drafted(snakemake.params.folder)
    folder.mkdir(parents=True)
    for location, sheet in settings["objects"]:
        make_copy(Source(location, sheet=sheet), folder, settings["with_expression"])
    write_text(drafted(snakemake.output[0]), "")
