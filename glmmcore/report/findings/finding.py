"""The record of one comparison of one cell type.

Shares add up to 1, so a type's share can fall only because another type grew. Two checks of that are kept
with the record. One is the fold change against the typical cell type, which assumes that most types do not
change. The other, in a tree of lineages or gates, is whether a sibling changed the opposite way.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from glmmcore.abundance.limits import BORDERLINE, LEAST_EXPLAINED
from glmmcore.abundance.testing.comparisons import Comparison

FOLD_CHANGES = "fold_changes"  # the table of the fold changes against the typical type


class OverturningRefit(NamedTuple):
    """A leave-one-out refit in which a finding is no longer significant, or has the opposite sign."""

    donor: str  # who was left out
    q_value: float


@dataclass(frozen=True)
class Finding:
    """One comparison of one outcome, whether or not it is significant."""

    # What was compared.
    outcome: str
    name: str  # of the outcome, in the author's words and without its parent
    parent: str  # the cells that it is a proportion of; empty for all cells, or if the name says which
    comparison: Comparison
    table: str  # the name of the analysis's table that holds its row

    # The test. An effect is a log ratio, and a numeric covariate's is for a round step, such as 10 years.
    estimate: float
    lower: float
    upper: float
    p_value: float
    q_value: float
    reason: str  # why there is no result, or a remark on it
    p_or_q: str  # what the text calls `q_value`: "q", or "p" where nothing else was tested
    fdr: float
    detectable: float = math.nan  # the log odds ratio for which the test had 80% power

    # The fitted shares: at the reference and the compared level, or one round step apart along a number.
    share_reference: float = math.nan
    share: float = math.nan
    curve_points: tuple[str, ...] = ()  # a curve's ends or turns, such as "5% at 20 years"
    # The range of the square roots of the shares, by which findings are ranked. On that scale a large ratio
    # in a rare type and a large difference in a common type both count.
    effect_size: float = 0.0
    absent_from: str | None = None  # the one of the two levels that has no such cells
    description: str = ""  # of a region of neighbourhoods
    subgroup: str = ""  # a level of the config's `by`; empty for the whole study
    p_heterogeneity: float = math.nan  # tests whether the effect differs between the subgroups

    # Whether changes in other types may explain it.
    fold_change: "Finding | None" = None  # the same comparison, against the typical type
    has_no_typical_type: bool = False  # too many types differ, so there is no `fold_change`
    explained_fraction: float = math.nan  # the typical type's change in log share, divided by this type's
    opposite_siblings: tuple[str, ...] = ()  # the nodes whose opposite change may explain this one
    mirrors_sibling: bool = False  # its parent has only one other child, so the two findings are the same

    # Whether it rests on one donor.
    refit_count: int = 0  # the number of donors that it was refitted without
    overturning_refits: tuple[OverturningRefit, ...] = ()  # the largest q-value first
    is_screened: bool = False  # an approximation showed that none of the other donors could change it

    @property
    def full_name(self) -> str:
        return f"{self.name} (within {self.parent})" if self.parent else self.name

    @property
    def is_tested(self) -> bool:
        return not math.isnan(self.q_value)

    @property
    def is_significant(self) -> bool:
        return self.q_value < self.fdr

    @property
    def is_borderline(self) -> bool:
        return self.fdr <= self.q_value < BORDERLINE * self.fdr

    @property
    def is_higher(self) -> bool:
        return self.estimate > 0

    @property
    def is_fold_change(self) -> bool:
        """Whether its ratio is a fold change against the typical type, and not an odds ratio."""
        return self.table == FOLD_CHANGES

    @property
    def holds_against_typical_type(self) -> bool:
        """Whether its fold change against the typical type is significant, and in the same direction."""
        fold_change = self.fold_change
        return bool(fold_change and fold_change.is_significant and fold_change.is_higher == self.is_higher)

    @property
    def may_reflect_others(self) -> bool:
        """Whether the typical type's change accounts for most of it, and its fold change does not hold."""
        if self.fold_change is None or self.holds_against_typical_type:
            return False
        return self.explained_fraction >= LEAST_EXPLAINED

    @property
    def is_of_levels(self) -> bool:
        """Whether it sets one level of a factor against another."""
        return self.comparison.is_of_levels

    @property
    def direction(self) -> str:
        """`higher` or `lower`. It is empty where there is no one estimate, as for a curve."""
        if math.isnan(self.estimate):
            return ""
        return "higher" if self.is_higher else "lower"
