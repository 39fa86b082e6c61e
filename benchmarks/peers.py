"""Installs and runs the other tools, one thread each."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path
from typing import Any

from glmmcore.parallel import THREAD_VARIABLES

HERE = Path(__file__).resolve().parent
ENVIRONMENT = HERE.parent / ".venv-peers"
ONE_THREAD = dict.fromkeys((*THREAD_VARIABLES, "RAYON_NUM_THREADS"), "1")


def has_r_package(name: str) -> bool:
    if not shutil.which("Rscript"):
        return False
    return subprocess.run(["Rscript", "-e", f"library({name})"], capture_output=True).returncode == 0


def install() -> None:
    python = ENVIRONMENT / "bin/python"
    if not python.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
    subprocess.run([python, "-m", "pip", "install", "--quiet", "-r", HERE / "peers.txt"], check=True)


def available() -> list[str]:
    install()
    return ["glmm", "gpboost", *filter(has_r_package, ["lme4", "glmmTMB"])]


def run(name: str, formula: str, family: str, *tables: Path) -> dict[str, Any]:
    command: list[Any] = ["Rscript", HERE / "peer.R", name, formula, family, *tables]
    if name in ("glmm", "gpboost"):
        command = [ENVIRONMENT / "bin/python", "-m", "benchmarks.peer", name, *tables, formula, family]
    done = subprocess.run(
        command, env=os.environ | ONE_THREAD, cwd=HERE.parent, stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])
