"""Stand-ins for qsub, qstat and qdel that run jobs on this machine, and answer as PBS or SGE does.

Usage: stand_in_scheduler.py pbs|sge FOLDER qsub|qstat|qdel ARGUMENTS. FOLDER gets a record of each job.
"""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path

import psutil

scheduler, folder, command, *arguments = sys.argv[1:]
records = {path.stem: json.loads(path.read_text()) for path in Path(folder).glob("*.json")}

Path(folder, f"{command}.called").touch()


def is_running(job):
    try:
        return psutil.Process(records[job]["pid"]).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


if command == "qsub":
    number = str(100 + len(records))
    name, job = ("PBS_JOBID", f"{number}.server") if scheduler == "pbs" else ("JOB_ID", number)
    (script := Path(folder, f"{number}.sh")).write_text(sys.stdin.read())
    quiet = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.DEVNULL)
    # Jobs do not start in the folder that they were submitted from.
    process = subprocess.Popen(
        ["sh", script], cwd="/", env=os.environ | {name: job}, start_new_session=True, **quiet
    )
    Path(folder, f"{number}.json").write_text(json.dumps({"pid": process.pid, "arguments": arguments}))
    print(job if scheduler == "pbs" or "-terse" in arguments else f"Your job {job} has been submitted")
elif command == "qdel":
    for job in arguments:
        os.killpg(records[job.partition(".")[0]]["pid"], signal.SIGKILL)
elif scheduler == "pbs":
    if not is_running(arguments[-1].partition(".")[0]):
        sys.exit(f"qstat: Unknown Job Id {arguments[-1]}")
    print(f"Job Id: {arguments[-1]}\n    job_state = R")
else:
    print("job-ID prior name user state submit/start at queue slots\n" + "-" * 60)
    for job in filter(is_running, records):
        print(f"  {job} 0.55500 g_step me r 01/01/2026 12:00:00 all.q@node 1")
