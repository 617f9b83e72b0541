"""These tests judge the analyses themselves, so no check stands between them and a result."""

import pytest

from bridge_theory import vetting
from bridge_theory.checking import Finding


@pytest.fixture(autouse=True, scope="module")
def unchecked():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(vetting, "check", lambda _, name: Finding.not_checked(name, "it is a test"))
        yield
