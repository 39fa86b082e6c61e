"""Time and peak memory of reading ten million simulated cells: python -m benchmarks.reading [FOLDER].

Files already in FOLDER are used again. Each read is a new process, and includes its imports.
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
from anndata.io import write_elem

CELLS = 10_000_000
COLUMNS = ["donor", "sample", "cell_type", "age", "sex"]
CASES = {
    "h5ad, five columns": ("lean.h5ad", COLUMNS),
    "the same beside 40 unused columns, X and a layer": ("full.h5ad", COLUMNS),
    "the same columns as plain strings": ("strings.h5ad", COLUMNS),
    "with a continuous column too": ("lean.h5ad", [*COLUMNS, "depth"]),
    "barcodes given as a column (refused)": ("lean.h5ad", ["donor", "barcode"]),
    "Parquet": ("cells.parquet", COLUMNS),
    "CSV": ("cells.csv", COLUMNS),
}
READ = """
import re, sys
from glmmcore.reading.cells import read_cells
from glmmcore.reading.sources import resolve_inputs
from glmmcore.reading.text.values import TooManyValues
try:
    cells = read_cells(resolve_inputs(sys.argv[1]), sys.argv[2:]).counts.sum()
except TooManyValues:
    cells = 0
print(cells, re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_files(folder: Path) -> None:
    random = np.random.default_rng(0)
    sample = random.integers(2000, size=CELLS)

    def coded(codes: np.ndarray, prefix: str) -> pd.Categorical:
        return pd.Categorical.from_codes(codes, [f"{prefix}{i}" for i in range(codes.max() + 1)])

    obs = pd.DataFrame(
        {
            "donor": coded(sample // 2, "D"),
            "sample": coded(sample, "S"),
            "cell_type": coded(random.integers(50, size=CELLS), "type "),
            "age": 20.0 + sample // 2 % 60,
            "sex": coded(sample // 2 % 2, "sex "),
        }
    )
    obs.to_parquet(folder / "cells.parquet")
    barcodes = np.char.add(b"cell", np.arange(CELLS).astype("S8"))
    for name in ("lean", "full", "strings"):
        with h5py.File(folder / f"{name}.h5ad", "w") as file:
            group = file.create_group("obs")
            group["_index"] = group["barcode"] = barcodes
            group["depth"] = random.lognormal(size=CELLS)
            for column, values in obs.items():
                plain = name == "strings" and column != "age"
                write_elem(group, column, values.to_numpy(dtype=object) if plain else values.values)
            if name == "full":  # holes in a sparse file: 80 GB each, of which only the last row is on disk
                for key in ("X", "layers/counts"):
                    file.create_dataset(key, (CELLS, 2000), "f4")[-1] = 1
                for i in range(40):
                    group.create_dataset(f"unused{i}", (CELLS,), "f8")[-1] = 1
            group.attrs.update(
                {"_index": "_index", "column-order": [key for key in group if key != "_index"]}
            )
    obs.to_csv(folder / "cells.csv", index=False)


def main(folder: Path) -> None:
    if not (folder / "cells.csv").exists():
        write_files(folder)
    print("| Input | Cells read | Seconds | Peak MB |\n| --- | --- | --- | --- |")
    for title, (name, columns) in CASES.items():
        start = time.perf_counter()
        cells, kilobytes = subprocess.check_output(
            [sys.executable, "-c", READ, folder / name, *columns]
        ).split()
        print(
            f"| {title} | {int(cells):,} | {time.perf_counter() - start:.1f} | {int(kilobytes) / 1000:.0f} |"
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
