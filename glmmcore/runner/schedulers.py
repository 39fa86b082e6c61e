"""Submits and watches jobs on PBS and Grid Engine, for Snakemake's cluster-generic executor.

Sites differ in how long a finished job can be looked up, so the scheduler is only asked whether a job is
still there. The job records its own exit status, and one that has gone without doing so was killed.

A job's files are in FOLDER, named by its number: `.job` has its id and outputs, `.log` what it printed, and
`.exit` its exit status. `.gone` and `.unreachable` hold the time at which it was first seen in that state.
"""

import getpass
import json
import math
import os
import re
import shlex
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal

from glmmcore.files import write_text

FOLDER = Path(".snakemake/cluster")
# The seconds for which a job may be in each state before it counts as failed. Both are rules of thumb.
GRACE_SECONDS = {
    "gone": 30.0,  # for a shared file system to show the exit status
    "unreachable": 3600.0,  # for the scheduler to answer again
}

# What the scheduler says of a job. "queued" includes running, and a job that is "stuck" will never finish.
State = Literal["queued", "stuck", "gone", "unreachable"]


def submit(scheduler: str, jobscript: str) -> str:
    """Submit Snakemake's job script with qsub, and return the job's id. `scheduler` is "pbs" or "sge"."""
    properties = re.search(r"^# properties = (.*)$", Path(jobscript).read_text(), re.MULTILINE)
    job = json.loads(properties[1]) if properties else {}
    FOLDER.mkdir(parents=True, exist_ok=True)
    outputs = job.get("output", [])
    _cancel_earlier_jobs(scheduler, set(outputs))

    script = _wrapper_script(scheduler, jobscript)
    site_options = shlex.split(os.environ.get("GLMMCORE_QSUB", ""))
    command = ["qsub", *_qsub_options(scheduler, job), *site_options]
    answer = subprocess.run(command, input=script, stdout=subprocess.PIPE, text=True, check=True).stdout
    ids = re.findall(r"^\d+(?:\.\S+)?$", answer, re.MULTILINE)  # a site may print a greeting too
    if not ids:
        raise OSError(f"qsub gave no job id, but {answer!r}")
    job_id = ids[-1]
    write_text(_file_stem(job_id).with_suffix(".job"), json.dumps({"id": job_id, "outputs": outputs}))
    return job_id


def _file_stem(job_id: str) -> Path:
    """The path of a job's files, without a suffix. PBS adds its server to an id, after a dot."""
    return FOLDER / job_id.partition(".")[0]


def _wrapper_script(scheduler: str, jobscript: str) -> str:
    """A shell script that runs Snakemake's job script, and writes the job's `.log` and `.exit` files."""
    id_variable = "PBS_JOBID" if scheduler == "pbs" else "JOB_ID"
    folder = shlex.quote(str(FOLDER.resolve()))
    return (
        "#!/bin/sh\n"
        f"id=${id_variable}\n"
        f"record={folder}/${{id%%.*}}\n"
        f'/bin/sh {shlex.quote(jobscript)} >"$record.log" 2>&1\n'
        'echo $? >"$record.draft" && mv "$record.draft" "$record.exit"\n'
    )


def _cancel_earlier_jobs(scheduler: str, outputs: set[str]) -> None:
    """Delete any job that would write one of these outputs, and wait until it has gone.

    A run that was killed leaves its jobs behind, and two jobs must never write one file. It raises OSError if
    such a job is still there after GRACE_SECONDS["gone"].
    """
    for job_file in FOLDER.glob("*.job"):
        try:
            job = json.loads(job_file.read_text())
        except FileNotFoundError:  # it has just finished
            continue
        if not outputs.intersection(job["outputs"]):
            continue
        deadline = time.monotonic() + GRACE_SECONDS["gone"]
        while not job_file.with_suffix(".exit").exists() and _state(scheduler, job["id"]) != "gone":
            if time.monotonic() > deadline:
                raise OSError(f"job {job['id']} of an earlier run would write the same files. Delete it")
            subprocess.run(["qdel", job["id"]], capture_output=True, check=False)
            time.sleep(1)
        _clean_up(job_file, "success")


def _qsub_options(scheduler: str, job: dict[str, Any]) -> list[str]:
    """The options that name a job and ask for its threads, memory and time."""
    resources = job.get("resources", {})
    threads = int(job.get("threads", 1))
    memory_mb = int(resources.get("mem_mb", 2000))
    hours, minutes = divmod(int(resources.get("runtime", 60)), 60)
    runtime = f"{hours:02}:{minutes:02}:00"
    name = re.sub(r"\W", "_", f"g_{job.get('rule') or job.get('groupid')}")[:15]
    # Pass on the environment, never rerun, and discard the output, of which the wrapper keeps a log.
    common = ["-N", name, "-V", "-S", "/bin/sh", "-r", "n", "-o", "/dev/null", "-e", "/dev/null"]
    if scheduler == "pbs":
        return [*common, "-l", f"select=1:ncpus={threads}:mem={memory_mb}mb", "-l", f"walltime={runtime}"]
    slots = ["-pe", os.environ.get("GLMMCORE_SGE_PE", "smp"), str(threads)] if threads > 1 else []
    memory_per_slot = math.ceil(memory_mb / threads)
    return [*common, "-terse", *slots, "-l", f"h_rt={runtime},mem_free={memory_per_slot}M"]


def status(scheduler: str, job_id: str) -> str:
    """The job's status as Snakemake wants it: "running", "success" or "failed".

    It deletes a stuck job from the queue, and cleans up the files of a job that has ended.
    """
    stem = _file_stem(job_id)
    exit_file = stem.with_suffix(".exit")
    if exit_file.exists():
        return _clean_up(stem, "success" if exit_file.read_text().strip() == "0" else "failed")
    state = _state(scheduler, job_id)
    if state == "stuck":
        subprocess.run(["qdel", job_id], capture_output=True, check=False)
        return _clean_up(stem, "failed")

    # Each call is a new process, so the time at which a state began is kept in a file.
    for ended_state in set(GRACE_SECONDS) - {state}:
        stem.with_suffix(f".{ended_state}").unlink(missing_ok=True)
    if state in GRACE_SECONDS:
        first_seen = stem.with_suffix(f".{state}")
        if not first_seen.exists():
            first_seen.write_text(str(time.time()))
        if time.time() - float(first_seen.read_text()) > GRACE_SECONDS[state]:
            if state == "unreachable":
                # The job may still be running. Its record stays, so that a later run can find and cancel it.
                print(f"The scheduler has long given no answer about job {job_id}.", file=sys.stderr)
                return "failed"
            return _clean_up(stem, "failed")
    return "running"


def _clean_up(stem: Path, outcome: str) -> str:
    """Delete the files of a job that has ended, except the log of a failed one. It returns `outcome`."""
    for suffix in ("exit", "job", *GRACE_SECONDS):
        stem.with_suffix(f".{suffix}").unlink(missing_ok=True)
    if outcome == "success":
        stem.with_suffix(".log").unlink(missing_ok=True)
    else:
        print(f"Job {stem.name} failed or was killed. Its log: {stem}.log", file=sys.stderr)
    return outcome


def _state(scheduler: str, job_id: str) -> State:
    return _pbs_state(job_id) if scheduler == "pbs" else _sge_state(job_id)


def _pbs_state(job_id: str) -> State:
    """The job's state, from PBS's full listing of it."""
    succeeded, text = _qstat("-f", job_id)
    if match := re.search(r"job_state = (\w)", text):
        letter = match[1]
        # Too many failed starts put a job on a system hold that only an administrator can lift.
        if letter == "H" and "too many failed attempts" in text:
            return "stuck"
        return "gone" if letter in "CF" else "queued"  # completed, or finished
    if succeeded or re.search("Unknown Job Id|Job has finished", text, re.IGNORECASE):
        return "gone"
    return "unreachable"


def _sge_state(job_id: str) -> State:
    """The job's state, from Grid Engine's table of the user's jobs."""
    succeeded, text = _qstat("-u", getpass.getuser())
    rows = [line.split() for line in text.splitlines()]
    # A site's defaults, such as -ext, add columns, so the header says where the state is. If a job leaves an
    # earlier column blank, another field is read in its place, and the job counts as queued.
    state_column = next((row.index("state") for row in rows if "state" in row), 4)
    for row in rows:
        if row and row[0] == job_id:
            letters = row[state_column] if state_column < len(row) else ""
            # Eqw waits for ever after an error, and dr on a node that has died.
            return "stuck" if re.fullmatch(r"E[hR]*qw|d[hRrtsST]+", letters) else "queued"
    return "gone" if succeeded else "unreachable"


def _qstat(*arguments: str) -> tuple[bool, str]:
    """Whether qstat succeeded, and all that it printed."""
    try:
        result = subprocess.run(
            ["qstat", *arguments], capture_output=True, text=True, timeout=60, check=False
        )
    except subprocess.TimeoutExpired:
        return False, ""
    return result.returncode == 0, result.stdout + result.stderr


def main() -> None:
    """The command line: `submit SCHEDULER JOBSCRIPT` or `status SCHEDULER JOB_ID`. It prints the answer."""
    action, scheduler, argument = sys.argv[1:]
    actions: dict[str, Callable[[str, str], str]] = {"submit": submit, "status": status}
    try:
        print(actions[action](scheduler, argument))
    except (OSError, subprocess.CalledProcessError) as error:
        verb = "submit" if action == "submit" else "ask about"
        sys.exit(f"Cannot {verb} the job: {error}")
