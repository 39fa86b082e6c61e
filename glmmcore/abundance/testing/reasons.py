"""The reasons that the tables give where a number is missing, or needs care.

A `Reason` has a code, which logic reads and which never changes, and a text for people.
"""

from collections.abc import Sequence

import numpy as np

from glmmcore.errors import Reason

# The codes of an outcome that has no fit.
NOT_FITTED = "not-fitted"
TOO_FEW_CELLS = "too-few-cells"
# The code of an outcome that has a fit, but whose second fit, with one cell added, failed.
NO_ONE_CELL_TEST = "no-one-cell-test"

# Causes for `not_fitted`.
NO_CELL_COUNTS = "the input has sums of genes' counts, and no numbers of cells"
NO_FINITE_VARIANCE = "a variance has no finite estimate, as too few samples have a mix of types"
NO_FINITE_VARIANCE_OF_GENE = "a variance has no finite estimate, as too few samples have counts of it"

# Of an estimate and its test.
SEPARATED = Reason("separated", "no finite estimate, as the cell type is absent from a group or is all of it")
ABSENT_FROM_BOTH = Reason(
    "absent-from-both", "no estimate: the cell type is absent from both groups, or is all of both"
)
UNDETERMINED = Reason(
    "undetermined", "no estimate: the cell type is absent from so many samples that any value fits as well"
)
NO_ERROR = Reason("no-error", "too few donors have such cells for a standard error")
BY_ONE_CELL = Reason(
    "by-one-cell", "it is tested with one cell added to the group that lacks it, and by a stricter standard"
)
ABSENT_NEIGHBOURHOOD = Reason(BY_ONE_CELL.code, "absent from a group, and tested with one cell added")
NO_ROBUST_TEST = Reason(
    "no-wald-test", "the donors are too few, or agree too exactly, for a robust test of these terms"
)
NO_SPREAD = Reason(
    "no-spread", "the donors agree exactly, so the model's standard error replaces a robust one of zero"
)
TINY_GROUP = Reason(
    "tiny-group", "it rests on one or two donors, whose spread is taken to be that of the other donors"
)
AT_REFERENCE = Reason(
    "at-reference", "it is tested where the covariates that it interacts with are at their reference, or at 0"
)
PART_OF_CURVE = Reason("part-of-curve", "one part of a curve, which means nothing alone: read its joint test")
NO_HETEROGENEITY = Reason(
    "no-heterogeneity", "the subgroups are not compared, as one of them has no estimate"
)

# Of a variance or a correlation of the random effects.
ONE_SAMPLE_EACH = Reason(
    "one-sample-each", "each donor has one sample with such cells, so this variance is part of the donors'"
)
SLOPES_ARE_SAMPLES = Reason(
    "slopes-are-samples", "the donors' slopes already give each sample with such cells an effect of its own"
)
BATCH_REPEATS = Reason(
    "batch-repeats", "among the samples with such cells, these batches coincide with another grouping"
)
NO_CORRELATION = Reason("no-correlation", "one of the two effects does not vary, so they have no correlation")
PERFECT_CORRELATION = Reason(
    "perfect-correlation", "this is the end of its range, as is common with few donors"
)

# Of the three standard errors of Gao, Mo and Lyu's paper (docs/estimation.md).
NO_PAPER_ERRORS = Reason("no-paper-errors", "se_empirical, se_corrected and se_normal are then undefined")
SMALL_PAPER_ERRORS = Reason(
    "small-paper-errors",
    "se_empirical, se_corrected and se_normal are too small: a covariate of cells is not centred",
)

# Of a fold change.
ONE_CELL_ADDED = Reason(
    "one-cell-added",
    "the type is absent from a group, which was given one such cell to measure the change by; its test is "
    "the stricter for that",
)
TOO_FEW_TYPES = Reason("too-few-types", "no estimate: too few types have one to tell what is typical")
NO_MAJORITY = Reason("no-majority", "no clear majority of the types move together, so none is typical")

# Of the overall test of a composition.
NO_COMPOSITION = Reason("no-composition", "no test: fewer than two of its types could be fitted")
NO_TOTAL = Reason("no-total", "no test: the gates overlap, so they do not add up to a composition")

# The texts that some of these reasons have for a gene, by their codes.
OF_GENES = {
    TOO_FEW_CELLS: "not tested: fewer than three donors have any counts of it",
    SEPARATED.code: "one group has no counts of it, so the true change may be far larger",
    BY_ONE_CELL.code: "one count is added where it has none, and it is tested by a stricter standard",
    ABSENT_FROM_BOTH.code: "no estimate: neither group has any counts of it",
    UNDETERMINED.code: "no estimate: so many samples have no counts of it that any value fits as well",
    NO_ONE_CELL_TEST: "with one count added where it has none, its model could not be fitted",
    NO_ERROR.code: "too few donors have counts of it for a standard error",
}


def of_some_parts(used: int, total: int) -> Reason:
    """The reason of an overall test that used only some of a composition's parts."""
    return Reason("of-some-parts", f"from {used} of its {total} parts, as the others could not be fitted")


def not_fitted(cause: str) -> Reason:
    return Reason(NOT_FITTED, f"not fitted: {cause.rstrip('.')}")


def too_few_cells(cause: str) -> Reason:
    return Reason(TOO_FEW_CELLS, not_fitted(cause).text)


def have_failed(reasons_by_outcome: Sequence[Sequence[Reason]]) -> np.ndarray:
    """For each outcome, whether its reasons say that it has no fit."""
    failures = (NOT_FITTED, TOO_FEW_CELLS)
    has_failed = [any(reason.code in failures for reason in reasons) for reasons in reasons_by_outcome]
    return np.array(has_failed, dtype=bool)


def of_one_cell_fit(reason: Reason) -> Reason:
    """A reason of the fit with one cell added, reworded if that failed, as the first fit still stands."""
    if reason.code != NOT_FITTED:
        return reason
    return Reason(NO_ONE_CELL_TEST, f"with one cell added for a test, the model is {reason.text}")


def holds_only(where: str) -> Reason:
    """The reason of a term that holds only at the reference values of the covariates it interacts with."""
    return Reason("at-reference", f"it holds only where {where}, because of an interaction")


def made_room(leaders: str) -> Reason:
    """The reason of a share that may have changed only because these siblings did (followers.py)."""
    return Reason("made-room", f"it may only have made room for {leaders}")


def _group_in_plural(group: str) -> str:
    """A plural noun for a random effect. `group` is from its key, as `donor`, `batch0` or `donor: term1`."""
    if group.startswith("batch"):
        return "batches"
    return "donors' slopes" if ":" in group else f"{group}s"


def no_variance(group: str) -> Reason:
    """The reason of a variance that the data say nothing about."""
    clusters = _group_in_plural(group.partition(":")[0])
    return Reason("no-variance", f"too few {clusters} have both such cells and others to estimate this")


def zero_variance(group: str) -> Reason:
    return Reason("zero-variance", f"no variation between {_group_in_plural(group)} beyond chance was found")


def negative_variance(se_type: str) -> Reason:
    return Reason("negative-variance", f"se_{se_type} is undefined, as its estimated variance is negative")
