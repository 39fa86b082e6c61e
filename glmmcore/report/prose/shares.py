"""The percentages behind a finding, and the effect that a study could have detected."""

import math
from typing import Any

import numpy as np
from scipy import special

from glmmcore.abundance.analysis import SIGNIFICANCE, Analysis
from glmmcore.abundance.study import Covariate
from glmmcore.reading.text.spelling import counted
from glmmcore.report.prose import numbers

POWER = 0.8


def detectable(row: Any) -> float:
    """The log odds ratio that this test would find at p < 0.05 in four studies of five."""
    if not (math.isfinite(row.se) and row.df > 0):
        return math.nan
    cutoff = special.stdtrit(min(row.df, 1e6), 1 - SIGNIFICANCE / 2)
    return row.se * float(special.nctdtrinc(min(row.df, 1e6), 1 - POWER, cutoff))


def size_of(covariate: Covariate, group: Any) -> str:
    """Of a row of `groups`."""
    donors = counted(group.donors, "donor")
    is_repeated = group.samples > group.donors and covariate.varies_by != "donor"
    return f"{counted(group.samples, 'sample')} of {donors}" if is_repeated else donors


def in_level(covariate: Covariate, group: Any) -> str:
    if math.isnan(group.observed):
        return f"no cells to compare in {group.level}"
    if group.observed > 0:
        return f"{numbers.share(group.observed)} in {group.level}"
    count, unit = (group.donors, "donor") if covariate.varies_by == "donor" else (group.samples, "sample")
    which = {1: "the one", 2: "both"}.get(count, f"all {count}")
    return f"absent from {which} {group.level} {unit}{'s' * (count > 1)}"


def shares_behind(analysis: Analysis, outcome: str, term_name: str) -> str:
    """Mean shares over samples for a level; the model's, at the ends of its range, for a number."""
    term = analysis.term_of.get(term_name)
    if term is None or len(term.parts) > 1:
        events, others = analysis.regressors.count(analysis.outcome(outcome))
        return f"{numbers.share(events.sum() / max(events.sum() + others.sum(), 1))} of cells overall"
    [(covariate, level)] = term.parts
    if level is not None:
        groups = [
            analysis.group_of.get((outcome, covariate.column, each)) for each in (covariate.levels[0], level)
        ]
        text, (first, second) = ", ".join(in_level(covariate, each) for each in groups if each), groups
        # One extreme sample, or another covariate, can turn the means against the odds ratio.
        if first and second and (second.observed - first.observed) * (second.share - first.share) < 0:
            text += f", but {numbers.share(first.share)} and {numbers.share(second.share)} by the model"
        return text
    curve = analysis.curve(outcome, covariate)
    if curve.empty or not np.isfinite(curve["estimate"]).all():
        return ""
    ends = [
        f"{numbers.share(special.expit(row.estimate))} at {row.at:.4g}"
        for row in curve.iloc[[0, -1]].itertuples()
    ]
    return f"by the model, {' and '.join(ends)}"
