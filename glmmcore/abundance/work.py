"""Estimates how long a study's fits take, and from that how they are divided. The Snakefile reads this too.

The times are round figures for one core, and the limits are rules of thumb. They set only how much is done at
once and where, and how many donors a very large study is refitted without.
"""

import json
import math
from pathlib import Path
from typing import Any, NamedTuple

from glmmcore.abundance.config import Config

# A block is the outcomes that go through the library together. These are the times that one should take.
BLOCK_SECONDS = 0.5
GENE_BLOCK_SECONDS = 8.0  # blocks of genes are not shared among processes, and larger ones are faster
BLOCK_ENTRIES = 2**21  # the most outcomes × rows in a block, which bounds its memory

# A piece is the part of a step that one Snakemake job does.
PIECE_SECONDS = 30.0  # a job of less is not worth its start
MOST_PIECES = 100
MOST_GENE_PIECES = 24  # each is a new process, which takes about as long to start as one type to test

# Every donor is left out in turn if the fits are batched, and that takes no longer than this.
BATCHED_REFIT_SECONDS = 3600.0
# Otherwise, as many donors are left out as this allows.
REFIT_SECONDS = 300.0
# By `leave_one_out`, the fraction of those donors that jobs are planned for. How many are needed is known
# only inside a job.
PLANNED_FRACTION = {"all": 1.0, "needed": 0.25, "none": 0.0}
FITS_PER_REFIT = 2  # for each outcome: of its share, and of its log share


class Work(NamedTuple):
    """The size of one outcome's fit, from which its time, the size of a block and the jobs follow."""

    donors: int
    samples: int
    rows: int  # of the design
    is_batched: bool  # many outcomes can be fitted at once. With random slopes they cannot
    has_batches: bool = False  # the study has a column of technical batches, such as pools
    block_seconds: float = BLOCK_SECONDS

    @property
    def seconds(self) -> float:
        """About how long the fit takes, with its robust standard errors."""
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
        """The number of donors that there is time to leave out in turn, with this many outcomes."""
        seconds_per_donor = FITS_PER_REFIT * outcomes * self.seconds
        if self.is_batched and self.donors * seconds_per_donor <= BATCHED_REFIT_SECONDS:
            return self.donors
        return min(self.donors, max(1, int(REFIT_SECONDS / seconds_per_donor)))

    def pieces(self, outcomes: int, leave_one_out: str = "all") -> int:
        """The number of jobs that share out the leave-one-out refits."""
        seconds_per_donor = FITS_PER_REFIT * outcomes * self.seconds
        seconds = seconds_per_donor * self.donors_to_drop(outcomes) * PLANNED_FRACTION[leave_one_out]
        return min(max(1, math.floor(seconds / PIECE_SECONDS)), MOST_PIECES)


def count_pieces(study: str | Path, settings: Config) -> int:
    """The number of jobs for the refits of the study saved in this folder.

    It goes by the study's record, since reading the cells into a table would slow the Snakefile.
    """
    record = _read_record(study)
    final_stage = record["stages"][-1]
    rows = final_stage["samples"]
    if any(covariate["varies_by"] == "cell" for covariate in record["covariates"]):
        # A sample then has many design rows. Half of the lines of its table of cells is a rough guess.
        with Path(study, "cells.csv").open("rb") as cells:
            rows = max(rows, sum(1 for _ in cells) // 2)
    work = Work(
        donors=final_stage["donors"],
        samples=final_stage["samples"],
        rows=rows,
        is_batched=not settings["slopes"],
        has_batches=bool(record["names"].get("batch")),
    )
    # An entry of `outcomes` without `labels` stands for every label.
    outcome_count = sum(1 if "labels" in entry else _label_count(record) for entry in settings["outcomes"])
    return work.pieces(outcome_count + len(record.get("lineages", ())), settings["leave_one_out"])


def count_gene_pieces(study: str | Path, genes: Config) -> int:
    """The number of jobs that share out the types whose genes are tested: one for each, up to a limit."""
    type_count = _label_count(_read_record(study))
    if genes.get("cell_types"):
        type_count = min(type_count, len(genes["cell_types"]))
    return min(type_count, MOST_GENE_PIECES)


def _read_record(study: str | Path) -> dict[str, Any]:
    return json.loads(Path(study, "record.json").read_text(encoding="utf-8"))


def _label_count(record: dict[str, Any]) -> int:
    """The number of cell types. A record gives a categorical column's type as the list of its categories."""
    return len(record["tables"]["cells"]["[cell type]"])
