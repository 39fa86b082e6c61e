"""Where the workflow's time and memory go.

    python -m benchmarks.workflow_time [--repeats 3] [--against CHECKOUT] [--simulation | CONFIG]
    python -m benchmarks.workflow_time --large POOLED_COHORT.yaml PELKA_FINE.csv

It runs the default workflow, the paper's simulation study, or a config whose paths are absolute, in scratch
folders on two cores. Another checkout's workflow is run in turn with it, so that the host's speed cancels.
`--large` times one run each of a large pooled study and of a study of many types.
"""

import argparse
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median
from typing import Any

import pandas as pd
import yaml

from benchmarks.timing import machine, markdown
from glmmcore.files import PIPELINE

DONE = re.compile(r"Done in ([\d.]+) s, with (\d+) MB")


def timed(arguments: list[str], folder: str, checkout: Path) -> float:
    environment = os.environ | {"PYTHONPATH": str(checkout), "PYTHONDONTWRITEBYTECODE": ""}
    started = time.perf_counter()
    done = subprocess.run(
        [sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - started


def run(checkout: Path, options: list[str], *keys: str) -> tuple[float, float, dict[str, tuple[str, str]]]:
    """The seconds of a whole run and of one import, and each rule's seconds and megabytes."""
    with tempfile.TemporaryDirectory() as folder:
        snakemake = ["-m", "snakemake", "-s", str(checkout / "Snakefile"), "--cores", "2"]
        seconds = timed([*snakemake, *options, "--config", "output=results", *keys], folder, checkout)
        imports = median(timed(["-c", "import pandas, formulaic"], folder, checkout) for _ in range(3))
        logs = sorted(Path(folder, "results/logs").glob("*.log"), key=lambda log: log.stat().st_mtime)
        return seconds, imports, {log.stem: DONE.findall(log.read_text())[-1] for log in logs}


def time_large_studies(pooled_config: Path, pelka_counts: Path) -> None:
    """Print each run's time. Processor time tells more where the cores are shared."""
    pooled = yaml.safe_load(pooled_config.read_text())
    pooled["input"] = str(pooled_config.resolve().parent / pooled["input"])
    needed = pooled | {"leave_one_out": "needed"}
    status, *others = pooled["covariates"]
    recoloured = needed | {"covariates": [status | {"colours": {status["reference"]: "teal"}}, *others]}
    pelka = {
        "input": str(pelka_counts.resolve()),
        **{role: role for role in ("donor", "sample", "cell_type", "count")},
        "covariates": ["age", "tissue"],
        "leave_one_out": "needed",
        "figures": {"each_type": "none"},
    }
    # Each is a name, a config, and the folder of its results.
    runs = [
        ("The pooled cohort, with `needed`", needed, "needed"),
        ("The same again, with another colour", recoloured, "needed"),
        ("The pooled cohort, with `all`", pooled | {"leave_one_out": "all"}, "all"),
        ("Pelka's 87 types, with `needed`", pelka, "pelka"),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for name, config in (("first", pooled), ("second", pelka)):  # to compile what the machine has not yet
            _run_config(config | {"leave_one_out": "none", "output": name}, folder, "--until", "fit_models")
        for name, config, output in runs:
            seconds, processor = _run_config(config | {"output": output}, folder)
            refitted = pd.read_csv(Path(folder, output, "tables/without_donor.csv"))["donor"].nunique()
            rows.append([name, str(refitted), f"{seconds:.1f}", f"{processor:.1f}"])
    print(markdown(["Run", "Donors refitted", "Seconds", "Processor seconds"], rows))
    print(machine())


def _run_config(config: dict[str, Any], folder: str, *options: str) -> tuple[float, float]:
    """The seconds that a run took, on the clock and on the processors."""
    Path(folder, "config.yaml").write_text(yaml.safe_dump(config))
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    snakemake = ["-m", "snakemake", "-s", str(PIPELINE / "Snakefile"), "--cores", "2"]
    seconds = timed([*snakemake, *options], folder, PIPELINE)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return seconds, after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    what = parser.add_mutually_exclusive_group()
    what.add_argument("config", nargs="?", type=Path)
    what.add_argument("--simulation", action="store_true")
    what.add_argument("--large", nargs=2, type=Path, metavar=("POOLED_CONFIG", "PELKA_COUNTS"))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--against", type=Path)
    arguments = parser.parse_args()
    if arguments.large:
        time_large_studies(*arguments.large)
        return
    options = ["--configfile", str(arguments.config.resolve())] if arguments.config else []
    checkouts = [PIPELINE, *([arguments.against.resolve()] if arguments.against else [])]
    options += ["simulation"] * arguments.simulation
    for checkout in checkouts:  # to compile whatever the machine has not yet
        if arguments.simulation:
            run(checkout, options, "simulation={replicates: 2}")
        else:
            run(checkout, [*options, "--until", "fit_models"])
    rounds = [[run(checkout, options) for checkout in checkouts] for _ in range(arguments.repeats)]

    usages, rows = [each[0][2] for each in rounds], []
    for rule in usages[0]:
        seconds, megabytes = zip(*(map(float, usage[rule]) for usage in usages), strict=True)
        rows.append([f"`{rule}`", f"{median(seconds):.1f}", f"{max(megabytes):.0f}"])
    if rows:
        print(markdown(["Rule", "Seconds", "Peak MB"], rows), end="\n\n")
    print(machine())
    for checkout, runs in zip(checkouts, zip(*rounds, strict=True), strict=True):
        seconds, imports = (median(each[at] for each in runs) for at in (0, 1))
        print(f"{checkout}: {seconds:.1f} s, or {seconds / imports:.1f} imports of pandas and formulaic.")
    if arguments.against:
        ratios = sorted(ours[0] / theirs[0] for ours, theirs in rounds)
        print(
            f"This checkout takes {median(ratios):.2f} times as long ({ratios[0]:.2f} to {ratios[-1]:.2f})."
        )


if __name__ == "__main__":
    main()
