"""Submit and watch jobs on PBS and Grid Engine, for Snakemake's cluster-generic executor.

Sites differ in how long a finished job can be looked up, so the scheduler is only asked whether a job is
still there. The job records its own exit status, and one that has gone without doing so was killed.
"""

import getpass
import json
import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from glmmcore.files import write_text

FOLDER = Path(".snakemake/cluster")
# Seconds to wait: for a shared file system to show the exit status, and for a scheduler to answer again.
PATIENCE = {"gone": 30.0, "unreachable": 3600.0}


def submit(scheduler: str, jobscript: str) -> str:
    """Returns the job's id."""
    properties = re.search(r"^# properties = (.*)$", Path(jobscript).read_text(), re.MULTILINE)
    job = json.loads(properties[1]) if properties else {}
    FOLDER.mkdir(parents=True, exist_ok=True)
    outputs = job.get("output", [])
    _cancel_rivals(scheduler, set(outputs))
    record = shlex.quote(str(FOLDER.resolve()))
    script = (
        f"#!/bin/sh\nid=${'PBS_JOBID' if scheduler == 'pbs' else 'JOB_ID'}\nrecord={record}/${{id%%.*}}\n"
        f'/bin/sh {shlex.quote(jobscript)} >"$record.log" 2>&1\n'
        'echo $? >"$record.draft" && mv "$record.draft" "$record.exit"\n'
    )
    site = shlex.split(os.environ.get("GLMMCORE_QSUB", ""))
    command = ["qsub", *_request(scheduler, job), *site]
    answer = subprocess.run(command, input=script, stdout=subprocess.PIPE, text=True, check=True).stdout
    ids = re.findall(r"^\d+(?:\.\S+)?$", answer, re.MULTILINE)  # a site may print a greeting too
    if not ids:
        raise OSError(f"qsub gave no job id, but {answer!r}")
    write_text(FOLDER / f"{ids[-1].partition('.')[0]}.job", json.dumps({"id": ids[-1], "outputs": outputs}))
    return ids[-1]


def _cancel_rivals(scheduler: str, outputs: set[str]) -> None:
    """A run that was killed leaves its jobs behind, and two must never write one file."""
    for record in FOLDER.glob("*.job"):
        try:
            rival = json.loads(record.read_text())
        except FileNotFoundError:  # it has just finished
            continue
        if not outputs.intersection(rival["outputs"]):
            continue
        deadline = time.monotonic() + PATIENCE["gone"]
        while not record.with_suffix(".exit").exists() and _state(scheduler, rival["id"]) != "gone":
            if time.monotonic() > deadline:
                raise OSError(f"job {rival['id']} of an earlier run would write the same files. Delete it")
            subprocess.run(["qdel", rival["id"]], capture_output=True, check=False)
            time.sleep(1)
        _finish(record, "success")


def _request(scheduler: str, job: dict[str, Any]) -> list[str]:
    resources, threads = job.get("resources", {}), int(job.get("threads", 1))
    memory, minutes = int(resources.get("mem_mb", 2000)), int(resources.get("runtime", 60))
    runtime = f"{minutes // 60:02}:{minutes % 60:02}:00"
    name = re.sub(r"\W", "_", f"g_{job.get('rule') or job.get('groupid')}")[:15]
    common = ["-N", name, "-V", "-S", "/bin/sh", "-r", "n", "-o", "/dev/null", "-e", "/dev/null"]
    if scheduler == "pbs":
        return [*common, "-l", f"select=1:ncpus={threads}:mem={memory}mb", "-l", f"walltime={runtime}"]
    slots = ["-pe", os.environ.get("GLMMCORE_SGE_PE", "smp"), str(threads)] if threads > 1 else []
    return [*common, "-terse", *slots, "-l", f"h_rt={runtime},mem_free={-(-memory // threads)}M"]  # a slot


def status(scheduler: str, job: str) -> str:
    """One of running, success and failed."""
    record = FOLDER / job.partition(".")[0]
    if (exit_file := record.with_suffix(".exit")).exists():
        return _finish(record, "success" if exit_file.read_text().strip() == "0" else "failed")
    state = _state(scheduler, job)
    if state == "stuck":
        subprocess.run(["qdel", job], capture_output=True, check=False)
        return _finish(record, "failed")
    for other in set(PATIENCE) - {state}:
        record.with_suffix(f".{other}").unlink(missing_ok=True)
    if state in PATIENCE:
        since = record.with_suffix(f".{state}")
        if not since.exists():
            since.write_text(str(time.time()))
        if time.time() - float(since.read_text()) > PATIENCE[state]:
            return _finish(record, "failed")
    return "running"


def _finish(record: Path, outcome: str) -> str:
    for suffix in ("exit", "job", *PATIENCE, *(["log"] if outcome == "success" else [])):
        record.with_suffix(f".{suffix}").unlink(missing_ok=True)
    if outcome == "failed":
        print(f"Job {record.name} failed or was killed. Its log: {record}.log", file=sys.stderr)
    return outcome


def _state(scheduler: str, job: str) -> str:
    return _pbs_state(job) if scheduler == "pbs" else _sge_state(job)


def _pbs_state(job: str) -> str:
    answered, text = _qstat("-f", job)
    if state := re.search(r"job_state = (\w)", text):
        # Too many failed starts put a job on a system hold that only an administrator can lift.
        if state[1] == "H" and "too many failed attempts" in text:
            return "stuck"
        return "gone" if state[1] in "CF" else "queued"
    return "gone" if answered or re.search("Unknown Job Id|Job has finished", text, re.I) else "unreachable"


def _sge_state(job: str) -> str:
    answered, text = _qstat("-u", getpass.getuser())
    rows = [line.split() for line in text.splitlines()]
    # A site's defaults, such as -ext, add columns. One that is left blank moves the state to the left.
    column = next((row.index("state") for row in rows if "state" in row), 4)
    for fields in rows:
        if fields[:1] == [job]:
            # Eqw waits for ever after an error, and dr on a node that has died.
            is_stuck = re.fullmatch(r"E[hR]*qw|d[hRrtsST]+", "".join(fields[column : column + 1]))
            return "stuck" if is_stuck else "queued"
    return "gone" if answered else "unreachable"


def _qstat(*arguments: str) -> tuple[bool, str]:
    try:
        result = subprocess.run(
            ["qstat", *arguments], capture_output=True, text=True, timeout=60, check=False
        )
    except subprocess.TimeoutExpired:
        return False, ""
    return result.returncode == 0, result.stdout + result.stderr


def main() -> None:
    action, scheduler, argument = sys.argv[1:]
    try:
        print({"submit": submit, "status": status}[action](scheduler, argument))
    except (OSError, subprocess.CalledProcessError) as error:
        sys.exit(f"Cannot {'submit the' if action == 'submit' else 'ask about the'} job: {error}")
