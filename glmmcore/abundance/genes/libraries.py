"""The filter of lowly expressed genes and the TMM library sizes, after edgeR. Counts are gene × sample."""

import numpy as np
import pandas as pd

from glmmcore.abundance.limits import LEAST_GENE_COUNT

# The defaults of edgeR's filterByExpr (Chen, Lun and Smyth 2016).
MIN_TOTAL_COUNT = 15  # of a gene, over all samples
LARGE_GROUP = 10  # samples
MIN_SHARE_OF_LARGE_GROUP = 0.7  # of a group's samples beyond LARGE_GROUP, only this share need have the gene

# The shares of genes that TMM trims from each end (Robinson and Oshlack 2010).
LOG_RATIO_TRIM = 0.3  # of the M-values
LOG_MEAN_TRIM = 0.05  # of the A-values

TIE_DECIMALS = 10  # small counts often give equal logarithms, which rounding error must not set apart


def samples_needed(smallest_group: int) -> int:
    """The number of samples in which a gene must reach LEAST_GENE_COUNT, whichever groups they are in."""
    beyond_large = max(smallest_group - LARGE_GROUP, 0)
    needed_beyond = int(np.ceil(MIN_SHARE_OF_LARGE_GROUP * beyond_large - 1e-9))
    return max(2, smallest_group - beyond_large + needed_beyond)


def is_expressed(counts: np.ndarray, min_samples: int) -> np.ndarray:
    """For each gene, whether it has enough counts to be tested.

    It needs LEAST_GENE_COUNT in `min_samples` samples, once each sample is scaled to the median total count.
    It also needs MIN_TOTAL_COUNT over all samples.
    """
    depths = counts.sum(axis=0)
    has_enough = counts * np.median(depths) >= LEAST_GENE_COUNT * depths
    return (has_enough.sum(axis=1) >= min_samples) & (counts.sum(axis=1) >= MIN_TOTAL_COUNT)


def library_sizes(counts: np.ndarray) -> np.ndarray:
    """Each sample's effective library size: its total, corrected by the trimmed mean of M-values (TMM).

    A few dominant genes would make all others look lower. TMM takes most genes to be unchanged, and sets each
    sample against the one whose upper quartile is most typical.
    """
    depths = counts.sum(axis=0)
    upper_quartiles = np.quantile(counts / depths, 0.75, axis=0)
    distances = np.abs(upper_quartiles - upper_quartiles.mean())
    # Of those that tie, the deepest, so that the order of the samples does not matter.
    reference = counts[:, np.lexsort([-depths, distances.round(15)])[0]]
    log_factors = np.array([_log_tmm_factor(sample, reference) for sample in counts.T])
    return depths * np.exp(log_factors - log_factors.mean())


def _log_tmm_factor(sample: np.ndarray, reference: np.ndarray) -> float:
    """The trimmed, precision-weighted mean over genes of the log ratio of two samples' shares."""
    in_both = (sample > 0) & (reference > 0)
    shares = sample[in_both] / sample.sum()
    reference_shares = reference[in_both] / reference.sum()
    log_ratios = np.log(shares / reference_shares)  # the M-values
    log_means = np.log(shares * reference_shares) / 2  # the A-values
    variances = (1 - shares) / sample[in_both] + (1 - reference_shares) / reference[in_both]

    is_kept = _survives_trim(log_ratios, LOG_RATIO_TRIM) & _survives_trim(log_means, LOG_MEAN_TRIM)
    is_kept &= variances > 0
    if not is_kept.any():
        return 0.0
    return float(np.average(log_ratios[is_kept], weights=1 / variances[is_kept]))


def _survives_trim(values: np.ndarray, trim: float) -> np.ndarray:
    """Whether each value is left once that share is cut from each end. Ties have their mean rank."""
    cut = np.floor(trim * values.size)
    ranks = pd.Series(values).round(TIE_DECIMALS).rank().to_numpy()
    return (ranks >= cut + 1) & (ranks <= values.size - cut)
