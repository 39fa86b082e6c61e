from pathlib import Path

import pytest

from glmmcore.reading.r import convert, copies
from glmmcore.reading.sources import Source


@pytest.fixture
def r_file(monkeypatch):
    """A simulated file of files/make.R, converted in this process, which saves starting Python."""

    def make_copy(source, folder, with_expression):
        convert.convert(source, folder / copies.record_name(source), with_expression)

    monkeypatch.setattr(copies, "make_copy", make_copy)
    return lambda name, sheet=None: Source(str(Path(__file__).parent / "files" / name), sheet=sheet)
