"""What is kept of the fits: arrays by outcome, which can be joined, and passed between processes."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from glmmcore.errors import Reason

# Of an estimate: by the model, by the sandwich, and were cells drawn at one share throughout. Where one donor
# alone fixes a part of it, that part of `robust` is the model's.
VARIANCES = ("model", "model_df", "robust", "robust_df", "is_lone", "sampling")
# `tested` is the estimate, or else that of the fit with one more cell, to which the variances then belong.
EFFECT = np.dtype([(name, float) for name in ("estimate", "tested", "has_one_cell", *VARIANCES)])
# That all the terms of a factor are zero. Its variances are means over the directions of those terms, and
# `unevenness` is 1 over the number of directions that carry them.
JOINT = np.dtype(
    [(name, float) for name in ("statistic", "denominator", "unevenness", "has_one_cell", *VARIANCES)]
)


def blank(kind: np.dtype, *shape: int) -> np.ndarray:
    return np.full((*shape, len(kind.names or ())), np.nan).view(kind)[..., 0]


def is_reversal(tested: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """Whether a group had so few cells that one makes the type commoner there. That is no evidence."""
    return np.isinf(limits) & (np.sign(limits) * tested < 0)


def as_text(reasons: Sequence[Sequence[Reason]]) -> np.ndarray:
    return np.array([json.dumps(each) for each in reasons], dtype=str)


def from_text(texts: np.ndarray) -> list[list[Reason]]:
    return [[Reason(*each) for each in json.loads(text)] for text in texts.tolist()]


@dataclass
class Records:
    """What cannot be computed is NaN."""

    is_fitted: np.ndarray
    cautions: np.ndarray  # or why there is no fit; see `as_text`
    effects: np.ndarray  # × the combinations of `Curves.matrix`
    is_absent_from_both: np.ndarray  # likewise: it compares two levels, and neither has a mix of cells
    tests: np.ndarray  # × factor
    observed: np.ndarray  # × level × its donors, its samples and their mean share
    spreads: np.ndarray  # × variance or correlation × estimate, error, df and limits
    paper_variances: np.ndarray  # × kind × parameter
    has_paper_errors: np.ndarray
    has_small_paper_errors: np.ndarray
    uses_laplace: np.ndarray
    is_widened: np.ndarray  # its errors, by Kenward and Roger's term
    donor_effects: np.ndarray  # × donor × mode and variance
    influential: np.ndarray  # × term × a few donors × its code, and the change without it
    log_cautions: np.ndarray
    log_shares: np.ndarray  # × the rows of `Curves.of_logs`: the effects on the log share
    by_donor: np.ndarray  # × the same × donor and batch: each one's part in the error of those

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        return cls(*(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(cls)))

    def of(self, outcomes: np.ndarray) -> Self:
        return type(self)(*(getattr(self, each.name)[outcomes] for each in fields(self)))
