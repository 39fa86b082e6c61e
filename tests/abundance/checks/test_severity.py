"""One place decides whether a doubt stops the run, gives a warning, or is only noted."""

import pytest

from glmmcore.abundance.checks import kinds
from glmmcore.abundance.checks.severity import triage
from glmmcore.abundance.study import Doubt
from glmmcore.errors import DataError


def doubt(kind, text, **fields):
    return Doubt(kind, "age", text, "", **fields)


def test_notes_and_warnings_keep_their_order():
    doubts = [doubt(kinds.OUTLIER, "A."), doubt(kinds.REDUNDANT_BATCH, "B."), doubt(kinds.SPELLING, "C.")]
    assert triage(doubts) == (["B."], ["A.", "C."])


def test_the_first_doubt_that_stops_the_run_is_raised():
    doubts = [doubt(kinds.OUTLIER, "A."), doubt(kinds.PERCENTAGES, "B."), doubt(kinds.TOO_FEW_DONORS, "C.")]
    with pytest.raises(DataError, match=r"^B\.$"):
        triage(doubts)


def test_cells_counted_twice_stop_only_a_run_that_adds_them():
    doubts = [doubt(kinds.NESTED_GATES, "A.", is_sure=True)]
    assert triage(doubts, adds_all_types=False).warnings == ["A."]
    with pytest.raises(DataError):
        triage(doubts)


def test_a_declared_loss_of_donors_is_only_noted():
    doubts = [doubt(kinds.LOST_DONORS, "A.")]
    assert triage(doubts) == ([], ["A."])
    assert triage(doubts, declared_missing={"age"}) == (["A."], [])
