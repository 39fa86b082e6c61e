"""Finds the significant changes within one parent that may only be a side effect of a sibling's change.

The shares of a parent's parts add up to one. If T cells double, the shares of the other lineages fall, though
nothing happened to them. Here the T cells are called a leader, and each of the others a follower. The tables
say of a follower that it "may only have made room". docs/outputs.md describes the rule, under Lineages.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from glmmcore.abundance.limits import LEAST_EXPLAINED, SIGNIFICANCE
from glmmcore.abundance.testing.fits import select_outcomes
from glmmcore.abundance.testing.log_shares import LogShareEffects
from glmmcore.abundance.testing.overall import deviations_from_mean, overall_test

# How many of the parts that deviate most are tried as the next leader. A rule of thumb: each costs a test.
MOST_CANDIDATES = 3


def find_followers(
    effects: Sequence[LogShareEffects], span: float, shares: np.ndarray, is_significant: np.ndarray
) -> dict[int, list[int]]:
    """For each part whose significant change its siblings can account for, those siblings. All by position.

    `effects` has one contrast, or a curve's slope and its differences between knots. `span` scales an effect
    to two standard deviations of each numeric covariate, and `shares` has each part's share of the parent.
    """
    parts = np.flatnonzero(~np.isnan(effects[0].values))
    if is_significant[parts].sum() < 2:
        return {}

    # These arrays are contrast × part. The shares before and after a change average to `shares`.
    changes = span * np.array([effect.values for effect in effects])
    variances = np.maximum([effect.robust_variance for effect in effects], 1e-300)
    z_scores = np.abs(changes) / np.sqrt(variances)
    shares_before = 2 * shares * special.expit(-changes)
    share_gains = 2 * shares * special.expit(changes) - shares_before

    # A curve is judged as a line is, by the contrast in which the composition differs most clearly.
    clearest = int(np.nansum(z_scores**2, axis=1).argmax())
    leaders = _find_leaders(effects[clearest], share_gains[clearest], parts, is_significant)
    rest = np.setdiff1d(parts, leaders)

    followers = {}
    for index in rest[is_significant[rest]].tolist():
        contrast = int(np.nanargmax(z_scores[:, index]))
        change = changes[contrast, index]
        gains = share_gains[contrast]
        # What the leaders gave up or took is spread over the rest, whose log shares all move by this much.
        common_change = np.log1p(np.nansum(gains[rest]) / np.nansum(shares_before[contrast, rest]))
        # The part's share must move the other way from the leaders' total, and by less than twice as much: a
        # rare type's change cannot account for a common one's.
        leaders_loss = -np.nansum(gains[leaders])
        are_leaders_large_enough = 0 < gains[index] * leaders_loss < 2 * leaders_loss**2
        if shares.size == 2:  # the two shares add up to one, so either change accounts for the other
            followers[index] = leaders
        elif common_change / change >= LEAST_EXPLAINED and are_leaders_large_enough:
            followers[index] = [leader for leader in leaders if gains[leader] * change < 0]
    return followers


def _find_leaders(
    effects: LogShareEffects, share_gains: np.ndarray, parts: np.ndarray, is_significant: np.ndarray
) -> list[int]:
    """The parts without which the rest do not differ among themselves. They are set aside one at a time."""

    def overall_p_value(subset: np.ndarray) -> float:
        _, p_value = overall_test([select_outcomes(effects, subset)])
        return p_value

    leaders: list[int] = []
    remaining = parts
    while remaining.size > 1 and is_significant[remaining].any():
        if leaders and overall_p_value(remaining) >= SIGNIFICANCE:
            break
        known = remaining[~np.isnan(effects.values[remaining])]
        p_values = deviations_from_mean(select_outcomes(effects, known)).p_values
        most_deviant_first = known[np.argsort(p_values, kind="stable")]
        candidates = most_deviant_first[is_significant[most_deviant_first]][:MOST_CANDIDATES]
        if not candidates.size:
            break
        if remaining.size > 2:  # the leader is the one whose removal leaves the rest most alike
            best = np.argmax([overall_p_value(remaining[remaining != index]) for index in candidates])
        else:  # no test can choose between two parts, so the one whose share grew more is the leader
            best = np.argmax(share_gains[candidates])
        leaders.append(int(candidates[best]))
        remaining = remaining[remaining != leaders[-1]]
    return leaders
