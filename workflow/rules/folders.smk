"""A folder of results as a target, which Snakemake's own report needs. An ordinary run does without."""

import re


rule folder:
    localrule: True
    input:
        lambda wildcards: FOLDERS[wildcards.folder],
    output:
        # Without `update`, Snakemake would first delete the folder with all that it holds.
        captioned(update(directory(OUTPUT / "{folder}")), "folder", reports.category, patterns=["{name}.png"]),
    wildcard_constraints:
        folder="|".join(map(re.escape, FOLDERS)),
    log:
        LOGS / "folder/{folder}.log",
    run:
        Path(output[0]).mkdir(exist_ok=True)
