from pathlib import Path

import pytest

from glmmcore.families import FAMILIES
from tests.new_families import NEW_FAMILIES

SHARED = Path(__file__).resolve().parents[2] / "shared"


@pytest.hookimpl(tryfirst=True)  # before `-m` selects
def pytest_collection_modifyitems(items):
    """Tests on other people's data belong to the slow tier."""
    for item in items:
        if "shared" in item.fixturenames:
            item.add_marker(pytest.mark.system)


@pytest.fixture(scope="session")
def shared():
    """The folder of other people's data beside the checkout, which a user's clone lacks."""
    if not (SHARED / "data").is_dir():
        pytest.skip("needs the reference data in ../shared")
    return SHARED


@pytest.fixture(autouse=True)
def new_families(monkeypatch, request):
    """A test that is given one of their names can fit it."""
    family = getattr(request.node, "callspec", None) and request.node.callspec.params.get("family")
    if family in NEW_FAMILIES:
        monkeypatch.setitem(FAMILIES, family, NEW_FAMILIES[family])
