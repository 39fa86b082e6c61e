"""Adjusting each term's p-values for the number of outcomes."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable

from glmmcore.abundance.fitting.records import JointTest, TermEstimate


def add_q_values(rows: Iterable[TermEstimate | JointTest]) -> None:
    """Benjamini and Hochberg's, over the tests that were made: a missing p-value is not counted."""
    of_term = defaultdict(list)
    for row in rows:
        if not math.isnan(row.p_value):
            of_term[row.term].append(row)
    for tested in of_term.values():
        tested.sort(key=lambda row: -row.p_value)
        ranks = range(len(tested), 0, -1)
        scaled = (row.p_value * (len(tested) / rank) for row, rank in zip(tested, ranks, strict=True))
        q_values = itertools.accumulate(scaled, min)
        for row, q_value in zip(tested, q_values, strict=True):
            row.q_value = q_value
