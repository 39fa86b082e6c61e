"""The README's table and the manual's pictures, from its simulated studies.

python -m benchmarks.pictures
"""

import contextlib
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from PIL import Image

from benchmarks.timing import DOCS
from glmmcore.abundance import analyse, load
from glmmcore.examples import write_simulated_trial
from glmmcore.report.figures.folder import write_figures
from tests.recipes import recipes

PICTURES = {
    "subgroups and several cohorts": "figures/subgroups.png",
    "batches": "figures/forest.png",
    "lineages": "figures/lineages/tree_*.png",
    "neighbourhoods": "figures/neighbourhoods/map_*.png",
    "genes": "figures/genes/volcano_*.png",
    "planning": "plan/plan.png",
}


def main() -> None:
    code = re.findall(r"```python\n(.*?)```", (DOCS / "own-study.md").read_text(), re.DOTALL)[0]
    names: dict[str, Any] = {}
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code, names)
        counts = names["cells"].groupby(["patient", "tissue", "age", "label"], sort=False).size()
        counts.unstack()[names["types"]].to_csv(DOCS / "simulated_counts.csv")
        covariates = [
            {"column": "tissue", "reference": "normal"},
            {"column": "age", "type": "standardised", "unit": "years"},
        ]
        result = analyse(
            "simulated.h5ad",
            donor="patient",
            sample="biopsy",
            cell_type="label",
            covariates=covariates,
            question="tissue",
        )
        write_figures(result, ".")
        keep("groups.png", "groups")

        write_simulated_trial()
        shutil.copy(DOCS / "simulated_seurat.rds", ".")
        for name, (config, commands) in recipes().items():
            if config:
                Path("config.yaml").write_text(config)
            subprocess.run(commands, shell=True, check=True)
            picture = next(Path("results").glob(PICTURES.get(name, "figures/groups.png")))
            if name != "planning" and not (result := load("results")).study.simulated:
                # Only an h5ad file can say that it is simulated.
                write_figures(replace(result, study=replace(result.study, simulated=True)), ".")
                picture = Path(picture.name)
            keep(picture, f"recipe_{name.replace(' ', '_')}")


def keep(path: str | Path, name: str) -> None:
    with Image.open(path) as picture:
        picture.convert("RGB").reduce(2).save(DOCS / "figures" / f"{name}.png", optimize=True)


if __name__ == "__main__":
    main()
