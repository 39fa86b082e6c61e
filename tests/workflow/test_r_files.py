import os
import shutil
from pathlib import Path

import pandas as pd
import pytest

FILES = Path(__file__).parents[1] / "reading/r/files"
# Python runs this as it starts, so it sees every process of a run.
WATCH = """import sys
if "glmmcore.reading.r.convert" in sys.orig_argv:
    open({!r}, "a").write("parsed\\n")
"""


@pytest.mark.system
def test_a_file_is_parsed_once_however_many_rules_read_it(project, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(WATCH.format(str(tmp_path / "parses")))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=os.pathsep)
    shutil.copy(FILES / "seurat_split.rds", project.folder)
    markers = {"min_counts": 1, "min_genes": 1, "max_mitochondrial": 1}
    project.configure(input="seurat_split.rds", donor="donor", cell_type="label", markers=markers)
    project.run("read_cells")
    assert (tmp_path / "parses").read_text() == "parsed\n"
    assert set(pd.read_csv(project.folder / "results/steps/1_cells/cells.csv")["donor"]) == {"D1", "D2", "D3"}
