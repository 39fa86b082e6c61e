"""The rule that gives a cell its label. It looks at that cell alone, so chunks and files do not matter.

Its two thresholds are rules of thumb: raising either leaves more cells unassigned, and mislabels fewer.
docs/markers.md compares the labels with those of a study's authors.
"""

import numpy as np

MIN_MOLECULES = 2  # the least total count of the best set's markers; one molecule is too often ambient RNA
MIN_SCORE_RATIO = 2.0  # the least ratio of the best set's score to the runner-up's
TARGET_SUM = 1e4  # each cell's counts are scaled to this total, as is usual with scanpy and Seurat


def best_set(counts: np.ndarray, totals: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """The index of each cell's best marker set, or −1 where it has too few molecules or no clear lead.

    `counts` is cell × marker, `totals` has each cell's counts of all genes, and `membership` is marker × set.
    A set's score is the mean, over its markers, of log(1 + counts per 10,000).
    """
    log_normalised = np.log1p(TARGET_SUM * counts / np.maximum(totals, 1)[:, None])
    scores = log_normalised @ membership / membership.sum(axis=0)
    best = scores.argmax(axis=1)
    # A column of zeros is the runner-up where there is only one set.
    ranked = np.sort(np.column_stack([np.zeros(len(scores)), scores]), axis=1)
    has_clear_lead = ranked[:, -1] >= MIN_SCORE_RATIO * ranked[:, -2]
    molecules = (counts @ membership)[np.arange(len(best)), best]
    return np.where((molecules >= MIN_MOLECULES) & has_clear_lead, best, -1)
