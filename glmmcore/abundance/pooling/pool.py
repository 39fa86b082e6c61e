"""Everything that looks across the outcomes' records, one term at a time."""

from collections.abc import Sequence

from glmmcore.abundance.fitting import reasons
from glmmcore.abundance.fitting.model import Model
from glmmcore.abundance.fitting.outcomes import Outcome
from glmmcore.abundance.fitting.records import OutcomeFit
from glmmcore.abundance.pooling.errors import pool_estimates, pool_tests
from glmmcore.abundance.pooling.fold_changes import fold_changes
from glmmcore.abundance.pooling.q_values import add_q_values


def pool(
    model: Model, records: Sequence[OutcomeFit], partitions: list[list[Outcome]], errors: str
) -> list[str]:
    """Complete the records, and return the warnings."""
    donors, warnings = model.frame["donor"].nunique(), []
    for estimates in zip(*(record.estimates for record in records), strict=True):
        pool_estimates(estimates, errors, donors)
    for fellows in zip(*([*record.groups, *record.pairs] for record in records), strict=True):
        pool_estimates([each.row for each in fellows], errors, donors)
    for tests in zip(*(record.tests for record in records), strict=True):
        pool_tests(tests, len(model.factors[tests[0].term]), donors)

    of_outcome = {record.outcome: record for record in records}
    for outcomes in partitions:
        parts = [of_outcome[outcome.name] for outcome in outcomes]
        for scale, *effects in zip(model.scales, *(part.log_shares for part in parts), strict=True):
            rows = fold_changes(effects, scale)
            for part, row in zip(parts, rows, strict=True):
                part.fold_changes.append(row)
            if any(reasons.NO_MAJORITY in row.reasons for row in rows):
                warnings.append(
                    f"Fold changes assume that most cell types do not change. For {rows[0].term!r} among "
                    f"{outcomes[0].base}, the data speak against that: no clear majority of the types move "
                    "together. Read them only as changes of one type against another, or name a type that "
                    "you know to be stable as the `reference` of the `outcomes`."
                )

    for table in ("estimates", "tests", "fold_changes"):
        add_q_values(row for record in records for row in getattr(record, table))
    add_q_values(pair.row for record in records for pair in record.pairs)
    return warnings
