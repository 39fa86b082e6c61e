"""Where the workflow's time and memory go.

    python benchmarks/workflow_time.py [--repeats 3] [CONFIG]

Runs the default workflow, or a config whose paths are absolute, in scratch folders on two cores.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

from glmmcore.files import PIPELINE

DONE = re.compile(r"Done in ([\d.]+) s, with (\d+) MB")
IMPORT = re.compile(r"^import time:\s+(\d+) \|", re.MULTILINE)
FINISHED = re.compile(r"Finished jobid: \d+ \(Rule: (\w+)\)")


def run(options: list[str], **environment: str) -> tuple[float, dict[str, tuple[float, float]], str]:
    """The seconds that a whole run took, each rule's seconds and megabytes, and all that was printed."""
    command = [sys.executable, "-m", "snakemake", "-s", str(PIPELINE / "Snakefile"), *options]
    with tempfile.TemporaryDirectory() as folder:
        started = time.perf_counter()
        done = subprocess.run(
            [*command, "--config", "output=results"],
            cwd=folder,
            env=os.environ | environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        seconds = time.perf_counter() - started
        if done.returncode:
            sys.exit(done.stdout)
        logs = sorted(Path(folder, "results/logs").glob("*.log"), key=lambda log: log.stat().st_mtime)
        usage = {log.stem: DONE.findall(log.read_text())[-1] for log in logs}
    return seconds, {rule: (float(took), float(peak)) for rule, (took, peak) in usage.items()}, done.stdout


def import_seconds(options: list[str]) -> dict[str, float]:
    """From Python's own import profile, in a run of one job at a time."""
    printed = run([*options, "--cores", "1"], PYTHONPROFILEIMPORTTIME="1")[2]
    before, _, after = printed.partition("Job stats:")
    parts = FINISHED.split(after)
    sections = {"snakemake": before} | dict(zip(parts[1::2], parts[::2], strict=False))
    return {name: sum(map(int, IMPORT.findall(text))) / 1e6 for name, text in sections.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("config", nargs="?", type=Path)
    parser.add_argument("--repeats", type=int, default=3)
    arguments = parser.parse_args()
    options = ["--configfile", str(arguments.config.resolve())] if arguments.config else []
    # This run also compiles whatever the machine has not compiled yet.
    imports = import_seconds(options)
    runs = [run([*options, "--cores", "2"]) for _ in range(arguments.repeats)]

    print("| Rule | Seconds in its script | Seconds of imports | Peak MB |\n| --- | --- | --- | --- |")
    for rule in runs[0][1]:
        seconds, megabytes = zip(*(usage[rule] for _, usage, _ in runs), strict=True)
        print(f"| `{rule}` | {median(seconds):.1f} | {imports[rule]:.1f} | {max(megabytes):.0f} |")
    walls = [seconds for seconds, _, _ in runs]
    print(f"\nWhole run: median {median(walls):.1f} s ({min(walls):.1f} to {max(walls):.1f}).")
    print(f"Imports: {sum(imports.values()):.1f} s in all, {imports['snakemake']:.1f} s of them Snakemake's.")


if __name__ == "__main__":
    main()
