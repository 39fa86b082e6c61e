"""The rule that gives a cell its label. It looks at that cell alone, so chunks and files do not matter."""

import numpy as np

LEAST_MOLECULES = 2  # a single one is too often ambient RNA
LEAD = 2.0  # times the runner-up's score


def best_set(counts: np.ndarray, totals: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each cell's set, or -1 where that is unclear.

    `counts` is cells by markers, and `members` markers by sets. A set's score is the mean, over its
    markers, of log(1 + counts per 10,000).
    """
    scores = np.log1p(1e4 * counts / np.maximum(totals, 1)[:, None]) @ members / members.sum(axis=0)
    best = scores.argmax(axis=1)
    runner_up, top = np.sort(np.c_[np.zeros(len(scores)), scores], axis=1)[:, -2:].T
    molecules = (counts @ members)[np.arange(len(best)), best]
    return np.where((molecules >= LEAST_MOLECULES) & (top >= LEAD * runner_up), best, -1)
