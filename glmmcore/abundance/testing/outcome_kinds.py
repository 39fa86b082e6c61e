"""Everything that the test does differently for shares of cells and for counts of genes.

A new source of outcomes uses one of these kinds, or defines its own, and gives it to its `Model`.
"""

from collections.abc import Mapping
from typing import NamedTuple

from glmmcore.abundance.testing import reasons
from glmmcore.abundance.work import BLOCK_SECONDS, GENE_BLOCK_SECONDS

# A gene's convergence tolerance, in standard errors. It saves a third of the time, and moves p by about 0.1%.
GENE_PRECISION = 1e-3


class OutcomeKind(NamedTuple):
    """How outcomes of one kind are fitted, tested and described."""

    # "binomial" for events out of trials, or "poisson" for events with the log of the trials as an offset.
    family: str
    # Whether nothing can be fitted if the input does not say how many cells each row stands for.
    needs_cell_counts: bool
    # Whether the sandwich is averaged with the model's variance before moderation (variance.py). That takes
    # many outcomes, and the Poisson family.
    blends_model_variance: bool
    precision: float | None  # a fit's convergence tolerance, in standard errors. None is the library's
    block_seconds: float  # about how long the outcomes that are fitted together should take
    reason_texts: Mapping[str, str]  # by code, texts that replace those of reasons.py, which speak of cells
    unbounded_variance_text: str  # the cause that is given when a variance has no finite estimate


SHARES = OutcomeKind(
    family="binomial",
    needs_cell_counts=True,
    blends_model_variance=False,
    precision=None,
    block_seconds=BLOCK_SECONDS,
    reason_texts={},
    unbounded_variance_text=reasons.NO_FINITE_VARIANCE,
)
GENES = OutcomeKind(
    family="poisson",
    needs_cell_counts=False,
    blends_model_variance=True,
    precision=GENE_PRECISION,
    block_seconds=GENE_BLOCK_SECONDS,
    reason_texts=reasons.OF_GENES,
    unbounded_variance_text=reasons.NO_FINITE_VARIANCE_OF_GENE,
)
