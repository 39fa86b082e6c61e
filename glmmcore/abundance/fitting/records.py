"""What is kept of one outcome's fit. These are plain values, so they pass between processes."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np


class Reason(NamedTuple):
    """Why a number is missing, or a caution about it. Logic reads the code, and people the text."""

    code: str
    text: str


class Variance(NamedTuple):
    """Of an estimate: by the model, by the sandwich, and were cells drawn at one share throughout."""

    model: float
    model_df: float
    robust: float
    robust_df: float
    sampling: float
    is_lone: bool  # one donor alone fixes a part of it, so that part of `robust` is the model's


class JointVariance(NamedTuple):
    mean: Variance
    unevenness: float  # 1 over the number of directions that carry the variance


@dataclass
class TermEstimate:
    """Of a parameter or a contrast. What cannot be computed is NaN, with a reason."""

    term: str
    estimate: float = math.nan
    se: float = math.nan
    df: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    p_value: float = math.nan
    q_value: float = math.nan
    se_empirical: float = math.nan
    se_corrected: float = math.nan
    se_normal: float = math.nan
    reasons: list[Reason] = field(default_factory=list)
    variance: Variance | None = None  # where its error is to be pooled


@dataclass
class JointTest:
    """That all the terms of a factor are zero."""

    term: str
    test: str = ""
    statistic: float = math.nan
    df: float = math.nan
    df_denominator: float = math.nan
    p_value: float = math.nan
    q_value: float = math.nan
    reasons: list[Reason] = field(default_factory=list)
    variance: JointVariance | None = None


@dataclass
class Level:
    """Of a categorical covariate. Its row is the model's log odds there."""

    covariate: str
    level: str
    donors: int
    samples: int
    observed: float  # the mean share of its samples
    row: TermEstimate


@dataclass
class Pair:
    covariate: str
    level: str
    against: str
    row: TermEstimate


@dataclass
class LogShareEffect:
    term: str
    estimate: float = math.nan
    variance: Variance | None = None
    by_donor: np.ndarray | None = None  # each donor's part in the estimate's error, by CR2
    reasons: list[Reason] = field(default_factory=list)


@dataclass
class OutcomeFit:
    """Each list but `log_shares` holds rows of the table of its name. `curves` has those of numbers only."""

    outcome: str
    estimates: list[TermEstimate]
    tests: list[JointTest]
    effects: list[dict[str, Any]] = field(default_factory=list)
    influence: list[dict[str, Any]] = field(default_factory=list)
    curves: list[dict[str, Any]] = field(default_factory=list)
    log_shares: list[LogShareEffect] = field(default_factory=list)
    fold_changes: list[TermEstimate] = field(default_factory=list)
    groups: list[Level] = field(default_factory=list)
    pairs: list[Pair] = field(default_factory=list)
    uses_laplace: bool = False
    support: dict[str, np.ndarray] = field(default_factory=dict)  # by term, where it cost nothing more

    @property
    def rows(self) -> list[TermEstimate | JointTest]:
        return [*self.estimates, *self.tests, *(pair.row for pair in self.pairs)]
