"""About how long a study's fits take, and so how they are divided. The Snakefile reads this too.

The times are round figures for one core. They set only how much is done at once and where, and how many
donors a very large study is refitted without.
"""

import json
import math
from pathlib import Path
from typing import NamedTuple

from glmmcore.abundance.config import Config

BLOCK_SECONDS = 0.5  # of fits that go through the engine together
GENE_BLOCK_SECONDS = 8.0  # theirs are not shared among processes, and larger ones are faster
BLOCK_ENTRIES = 2**21  # their counts, at most
PIECE_SECONDS = 30.0  # a job of less is not worth its start
MOST_PIECES = 100
MOST_GENE_PIECES = 24  # each is a new process, which takes about as long to start as one type to test
# Every donor is dropped in turn if that takes no longer than this. Otherwise, as many as the shorter allows.
REFIT_SECONDS, BATCHED_REFIT_SECONDS = 300.0, 3600.0
# The part of those donors that jobs are planned for. How many are needed is known only inside a job.
REFITTED = {"all": 1.0, "needed": 0.25, "none": 0.0}


class Work(NamedTuple):
    donors: int
    samples: int
    rows: int  # of the design
    is_batched: bool  # or else it has slopes, and takes the general path
    has_batches: bool = False
    block_seconds: float = BLOCK_SECONDS

    @property
    def seconds(self) -> float:
        """Of one fit with its robust errors."""
        if not self.is_batched:
            return 0.03 + 3e-4 * self.samples + 2e-5 * self.rows
        if self.has_batches:
            return 5e-4 + 2.5e-5 * self.rows
        if self.samples > self.donors:
            return 4e-5 * self.samples + 3e-6 * self.rows
        return 4e-6 * self.donors + 3e-7 * self.rows

    @property
    def block(self) -> int:
        """The number of outcomes that are fitted together. The data alone set it, whatever the cores."""
        return max(1, min(int(self.block_seconds / self.seconds), BLOCK_ENTRIES // self.rows))

    def donors_to_drop(self, outcomes: int) -> int:
        each = 2 * outcomes * self.seconds  # of the shares and of the log shares
        is_affordable = self.is_batched and self.donors * each <= BATCHED_REFIT_SECONDS
        return self.donors if is_affordable else min(self.donors, max(1, int(REFIT_SECONDS / each)))

    def pieces(self, outcomes: int, leave_one_out: str = "all") -> int:
        """The number of jobs that share out the refits."""
        seconds = outcomes * self.seconds * 2 * self.donors_to_drop(outcomes) * REFITTED[leave_one_out]
        return min(max(1, math.floor(seconds / PIECE_SECONDS)), MOST_PIECES)


def count_pieces(study: str | Path, settings: Config) -> int:
    """From what a saved study says of itself, without reading its cells into a table."""
    record = json.loads(Path(study, "record.json").read_text(encoding="utf-8"))
    last, labels = record["stages"][-1], len(record["tables"]["cells"]["[cell type]"])
    rows = last["samples"]
    if any(each["varies_by"] == "cell" for each in record["covariates"]):
        with Path(study, "cells.csv").open("rb") as cells:
            rows = max(rows, sum(1 for _ in cells) // 2)
    work = Work(
        last["donors"], last["samples"], rows, not settings["slopes"], bool(record["names"].get("batch"))
    )
    outcomes = sum(1 if "labels" in each else labels for each in settings["outcomes"])
    return work.pieces(outcomes + len(record.get("lineages", ())), settings["leave_one_out"])


def count_gene_pieces(study: str | Path, genes: Config) -> int:
    """The number of jobs that share out the types whose genes are tested: one for each, up to a limit."""
    record = json.loads(Path(study, "record.json").read_text(encoding="utf-8"))
    types = min(len(record["tables"]["cells"]["[cell type]"]), len(genes.get("cell_types", ())) or math.inf)
    return int(min(types, MOST_GENE_PIECES))
