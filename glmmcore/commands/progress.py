"""Cuts Snakemake's output down to a line for each job. Any message not known to be routine passes through.

tqdm would not do this job. The work is to filter another program's messages, which tqdm does not do. And a
bar redraws one line, whereas each job's line should stay, at a terminal and in a scheduler's log alike.
"""

import re
from typing import Any, TextIO

# The starts of Snakemake's routine messages, after any timestamp.
_ROUTINE = re.compile(
    r"(\[[\w :]+\]\s*)?(SNAKEMAKE\n|Assuming unrestricted|Building DAG|host: |Select jobs|Execute \d+ jobs"
    r"|Using (shell|(workflow.specific )?profile)|Provided (cores|remote nodes|resources)|Rules claiming"
    r"|Finished job|\d+ of \d+ steps|Complete log|Conda environments: ignored|Config file .* is extended"
    r"|DAG of jobs will be updated|Updating checkpoint dependencies"
    r"|Activating conda environment|Elapsed time|localrule (all|mark_stale)|Touching output file"
    r"|Removing temporary output|$)"
)
_JOB_STATS = re.compile(r"Job stats:.*^total\s+(\d+)", re.DOTALL | re.MULTILINE)
_SILENT_RULE = re.compile(r"^(?:all|mark_stale)\s", re.MULTILINE)  # a row of those stats that gets no line
_JOB_MESSAGE = re.compile(r"^Job \d+: (.*)", re.MULTILINE)
_COLOUR_CODE = re.compile(r"\x1b\[[\d;]*m")


class Progress:
    """Stands in for a stream, to which Snakemake writes each message whole."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream
        self._n_started = 0
        self._n_jobs = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)

    def write(self, text: str) -> int:
        """Show a job's message as "[2/9] message", drop a routine one, and pass on any other."""
        message = _COLOUR_CODE.sub("", text).strip()
        if stats := _JOB_STATS.match(message):
            self._n_jobs = int(stats[1]) - len(_SILENT_RULE.findall(message))
        elif job := _JOB_MESSAGE.search(message):
            self._n_started += 1
            self._stream.write(f"[{self._n_started}/{max(self._n_jobs, self._n_started)}] {job[1]}\n")
        elif message and not _ROUTINE.match(message):
            self._stream.write(text if text.endswith("\n") else f"{text}\n")
        return len(text)
