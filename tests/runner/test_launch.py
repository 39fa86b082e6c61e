"""Snakemake does not document what `launch` relies on, so a release that moves any of it fails here."""

import ast
import subprocess
import sys

SNAKEFILE = """
from glmmcore.runner.launch import invocation

called = invocation(workflow)
with open("seen.txt", "a") as seen:
    files, typed = [str(each) for each in called.config_files], list(called.config_arguments)
    facts = called.is_module, called.deploys_software, called.is_main_process
    print((str(called.home), files, typed, *facts), file=seen)
"""
MAIN = """
module part:
    snakefile: "part/Snakefile"

use rule * from part as part_*

rule job:
    output: "done"
    run: open(output[0], "w").close()
"""


def test_what_is_read_of_snakemakes_insides(tmp_path):
    (tmp_path / "part").mkdir()
    (tmp_path / "part/Snakefile").write_text(SNAKEFILE)
    (tmp_path / "Snakefile").write_text(SNAKEFILE + MAIN)
    (tmp_path / "mine.yaml").write_text("a: 1\n")
    command = [
        sys.executable,
        "-m",
        "snakemake",
        "-c1",
        "--configfile",
        "mine.yaml",
        "--config",
        "label=1.10",
    ]
    subprocess.run(command, cwd=tmp_path, check=True, capture_output=True)
    main, module, job, _ = map(ast.literal_eval, (tmp_path / "seen.txt").read_text().splitlines())
    assert main == (str(tmp_path), [str(tmp_path / "mine.yaml")], ["label=1.10"], False, False, True)
    assert (module[0], module[3]) == (str(tmp_path / "part"), True)
    assert job == (*main[:5], False)
